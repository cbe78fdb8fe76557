//! The map and the live records in etcd. A [`Connector`] finds a member that answers, and a [`Mirror`] follows one
//! namespace there and writes to it.

mod connect;
pub mod invalidator;
mod keys;
mod mirror;
mod write;

use std::time::Duration;

pub use connect::{Connector, Options};
pub use etcd_client::Client;
pub use keys::Keys;
pub use mirror::Mirror;
pub use write::{LEASE_TTL, Lease};

/// A member that takes longer than this over a call is given up on.
const CALL_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", describe(.0))]
    Etcd(Box<etcd_client::Error>),
    #[error("etcd did not answer in time")]
    Timeout,
    #[error("etcd ended the watch")]
    WatchEnded,
    #[error("the router's lease in etcd has expired")]
    LeaseExpired,
    #[error("{0}")]
    Setup(String),
}

impl From<etcd_client::Error> for Error {
    fn from(error: etcd_client::Error) -> Self {
        Self::Etcd(error.into())
    }
}

fn describe(error: &etcd_client::Error) -> String {
    match error {
        etcd_client::Error::GRpcStatus(status) => format!("{} ({:?})", status.message(), status.code()),
        other => other.to_string(),
    }
}

/// Gives an etcd call a deadline. The client has none of its own.
pub async fn timed<T, E: Into<Error>>(call: impl Future<Output = Result<T, E>>) -> Result<T, Error> {
    tokio::time::timeout(CALL_TIMEOUT, call).await.map_err(|_| Error::Timeout)?.map_err(Into::into)
}
