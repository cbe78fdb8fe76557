use std::time::Duration;

use cistern_servermap::timing::{CLIENT_LEASE_WAIT, CLIENT_TIMEOUT};

use crate::wire::Security;

/// What this client's region is to the database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// Its database takes the writes. No remote markers are needed.
    #[default]
    Primary,
    /// Its database is a replica, which may lag. Writes set remote markers, and misses look for them.
    Replica,
}

/// A client's settings. Start from [`Config::new`].
#[derive(Clone, Debug)]
pub struct Config {
    /// The routers of this frontend cluster, as `HOST:PORT` separated by commas.
    pub routers: String,
    /// The routers' password and certificate authority.
    pub security: Security,
    /// The role at the start. [`Client::set_role`](crate::Client::set_role) changes it.
    pub role: Role,
    /// The limit on making a connection, and on the wait for each reply. Keep it at twice the router's deadline.
    pub timeout: Duration,
    /// How long a reader waits for another's fill before it loads the value itself. Keep it at the router's
    /// deadline or above, or readers give up while a node fails over.
    pub lease_wait: Duration,
    /// The most requests outstanding at once. The sliding window moves below this.
    pub max_window: usize,
    /// Values of at least this many bytes are compressed.
    pub compress_from: usize,
    /// What marker keys start with. Give this prefix to a Regional pool.
    pub marker_prefix: String,
    /// How long a marker lasts if the log does not clear it. Keep it above the worst replication lag.
    pub marker_ttl: Duration,
    /// Sends gets straight to the nodes. UDP has no authentication or encryption, so this is `None` by default.
    #[cfg(feature = "udp")]
    pub udp: Option<crate::Udp>,
}

impl Config {
    /// The defaults, for these routers.
    pub fn new(routers: impl Into<String>) -> Self {
        Self {
            routers: routers.into(),
            security: Security::default(),
            role: Role::Primary,
            timeout: CLIENT_TIMEOUT,
            lease_wait: CLIENT_LEASE_WAIT,
            max_window: 512,
            compress_from: 1024,
            marker_prefix: "marker:".to_owned(),
            marker_ttl: Duration::from_secs(60),
            #[cfg(feature = "udp")]
            udp: None,
        }
    }
}
