//! Each client has one member. A client that balanced over all of them would send every third call to a frozen one.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Error, Mirror, names, timed};
use crate::timing::SPARE_AFTER;

/// How to reach etcd. The files are read at each connection, so rotated ones need no restart.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Options {
    /// etcd's client URLs, separated by commas
    #[arg(long = "etcd", value_name = "URL", value_delimiter = ',', value_parser = check_url)]
    pub endpoints: Vec<String>,
    /// The certificates that vouch for an https endpoint, in PEM
    #[arg(long, value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// A client certificate for etcd, in PEM
    #[arg(long, value_name = "FILE", requires = "etcd_key")]
    pub etcd_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "etcd_cert")]
    pub etcd_key: Option<PathBuf>,
    /// The etcd user
    #[arg(long, value_name = "NAME", requires = "etcd_password_file")]
    pub etcd_user: Option<String>,
    /// A file that holds the user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user")]
    pub etcd_password_file: Option<PathBuf>,
}

fn check_url(url: &str) -> Result<String, String> {
    let port = |authority: &str| authority.rsplit_once(':').and_then(|(_, port)| port.parse::<u16>().ok());
    match url.trim_end_matches('/').split_once("://") {
        Some(("http" | "https", authority)) if port(authority).is_some() => Ok(url.trim_end_matches('/').to_owned()),
        _ => Err("expected http://HOST:PORT or https://HOST:PORT".to_owned()),
    }
}

#[derive(Clone)]
pub struct Connector {
    options: Options,
    next: usize,
}

impl Connector {
    pub fn new(options: Options) -> Self {
        let count = options.endpoints.len();
        Self { options, next: fastrand::usize(..count.max(1)) }
    }

    /// Follows a namespace at the next member in turn. If that is silent for [`SPARE_AFTER`] or fails, the one after it
    /// is tried too, and so on, once round. The first to answer is kept.
    pub async fn open(&mut self, namespace: &str) -> Result<Mirror, Error> {
        let (count, mut attempts) = (self.options.endpoints.len(), JoinSet::new());
        let (mut tried, mut failures) = (0, BTreeMap::new());
        loop {
            if tried < count {
                let (mut own, namespace) = (Self { next: self.next + tried, ..self.clone() }, namespace.to_owned());
                attempts.spawn(async move {
                    let opened = async { Mirror::open(own.connect().await?, &namespace).await }.await;
                    (own.next, opened)
                });
                tried += 1;
            }
            let Ok(ended) = timeout(SPARE_AFTER, attempts.join_next()).await else { continue };
            match ended.map(|attempt| attempt.expect("an attempt does not panic")) {
                Some((member, Ok(mirror))) => {
                    self.next = member;
                    return Ok(mirror);
                }
                Some((member, Err(error))) => drop(failures.insert(member, error)),
                None => return Err(self.sum_up(&failures)),
            }
        }
    }

    /// Gives every member's error, so that a silent one does not hide what the others have said.
    fn sum_up(&self, failures: &BTreeMap<usize, Error>) -> Error {
        if failures.values().all(|error| matches!(error, Error::Timeout)) {
            return Error::Timeout;
        }
        let each = failures.iter().map(|(member, error)| format!("{}: {error}", self.options.endpoints[*member]));
        Error::Setup(Vec::from_iter(each).join("; "))
    }

    /// A client for the next member in turn.
    pub async fn connect(&mut self) -> Result<Client, Error> {
        let credentials = match (&self.options.etcd_user, &self.options.etcd_password_file) {
            (Some(user), Some(file)) => Some((user.clone(), read(file)?.trim_end().to_owned())),
            _ => None,
        };
        self.connect_as(credentials).await
    }

    /// The same, with this user and password or with none.
    pub async fn connect_as(&mut self, credentials: Option<(String, String)>) -> Result<Client, Error> {
        self.next = (self.next + 1) % self.options.endpoints.len();
        let url = &self.options.endpoints[self.next];
        let address = names::resolve(url, &self.options.endpoints, names::look_up).await;
        let address = address.ok_or_else(|| Error::Setup(format!("cannot resolve {url}")))?;
        let (scheme, authority) = url.split_once("://").unwrap_or_default();
        let mut options = ConnectOptions::new().with_require_leader(true).with_auto_token_refresh(true);
        if scheme == "https" {
            options = options.with_tls(self.tls(authority)?);
        }
        if let Some((user, password)) = credentials {
            options = options.with_user(user, password);
        }
        timed(Client::connect([format!("{scheme}://{address}")], Some(options))).await
    }

    fn tls(&self, authority: &str) -> Result<TlsOptions, Error> {
        let host = authority.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
        let ca =
            self.options.etcd_ca.as_deref().ok_or_else(|| Error::Setup("an https endpoint needs --etcd-ca".into()))?;
        let mut tls = TlsOptions::new().domain_name(host).ca_certificate(Certificate::from_pem(read(ca)?));
        if let (Some(cert), Some(key)) = (&self.options.etcd_cert, &self.options.etcd_key) {
            tls = tls.identity(Identity::from_pem(read(cert)?, read(key)?));
        }
        Ok(tls)
    }
}

fn read(path: &Path) -> Result<String, Error> {
    std::fs::read_to_string(path).map_err(|error| Error::Setup(format!("cannot read {}: {error}", path.display())))
}
