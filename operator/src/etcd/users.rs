//! etcd's users, when the operator manages them.

use std::time::Duration;

use cistern_servermap::etcd::{Client, Connector, Error, Keys, Options, timed};
use etcd_client::Permission;
use tokio::time::sleep;
use tracing::{debug, info};

use crate::credentials::{self, Credentials};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Treats "it is so already" as success, which makes every step safe to repeat.
async fn ensure<T>(step: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<(), Error> {
    match timed(step).await {
        Err(error) if !["already exists", "not found"].iter().any(|text| error.to_string().contains(text)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

/// Turns authentication on whenever it is off, as it is in a new or wiped etcd.
pub async fn keep_authentication_on(options: Options) {
    let mut connector = Connector::new(options.clone());
    loop {
        if let Err(error) = watch_member(&mut connector, &options).await {
            debug!(%error, "cannot check etcd's authentication");
        }
        sleep(CHECK_INTERVAL).await;
    }
}

async fn watch_member(connector: &mut Connector, options: &Options) -> Result<(), Error> {
    let mut stranger = connector.connect_as(None).await?;
    loop {
        match timed(stranger.get(Keys::ALL, None)).await {
            Err(error) if error.to_string().contains("user name is empty") => sleep(CHECK_INTERVAL).await,
            Err(error) => return Err(error),
            Ok(_) => enable(&mut stranger, options).await?,
        }
    }
}

async fn enable(client: &mut Client, options: &Options) -> Result<(), Error> {
    let Some((user, file)) = options.etcd_user.as_ref().zip(options.etcd_password_file.as_ref()) else { return Ok(()) };
    let password = credentials::read(file).map_err(|error| Error::Setup(format!("{error:#}")))?;
    ensure(client.role_add("root")).await?;
    // etcd insists on a user named root.
    for name in ["root", user] {
        ensure(client.user_add(name, password.trim_end(), None)).await?;
        timed(client.user_change_password(name, password.trim_end())).await?;
        timed(client.user_grant_role(name, "root")).await?;
    }
    timed(client.auth_enable()).await?;
    info!("turned on etcd's authentication");
    Ok(())
}

/// Makes the user that reads a namespace's keys, and writes only its live records.
pub async fn add(client: &mut Client, namespace: &str, credentials: &Credentials) -> Result<(), Error> {
    let ((name, password), keys) = (credentials.managed_user(), Keys::new(namespace));
    if timed(client.user_get(&name)).await.is_ok_and(|user| user.roles().contains(&name)) {
        return match timed(client.auth_client().authenticate(name.clone(), password.clone())).await {
            // The seed has been changed.
            Err(error) if error.to_string().contains("authentication failed") => {
                timed(client.user_change_password(&name, password)).await.map(drop)
            }
            other => other.map(drop),
        };
    }
    ensure(client.role_add(&name)).await?;
    timed(client.role_grant_permission(&name, Permission::read(keys.root()).with_prefix())).await?;
    timed(client.role_grant_permission(&name, Permission::read_write(keys.live()).with_prefix())).await?;
    ensure(client.user_add(&name, password, None)).await?;
    timed(client.user_grant_role(&name, &name)).await.map(drop)
}

pub async fn remove(client: &mut Client, credentials: &Credentials) -> Result<(), Error> {
    let name = credentials.managed_user().0;
    ensure(client.user_delete(&name)).await?;
    ensure(client.role_delete(&name)).await
}
