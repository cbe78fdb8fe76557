use std::sync::Arc;
use std::time::{Duration, SystemTime};

use cistern_protocol::Ttl;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use crate::claim::MAX_RETURNS;
use crate::round::Rounds;
use crate::window::Window;
use crate::wire::{Item, Reply, Routers};
use crate::{Config, Error, Role, key, marker, value};

/// A handle on one frontend cluster. Clones share connections and the sliding window.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub config: Config,
    pub routers: Routers,
    pub rounds: Rounds,
    pub window: Window,
    /// Places for the tasks that give back the leases of cancelled reads.
    pub returns: Arc<Semaphore>,
    #[cfg(feature = "udp")]
    pub nodes: Option<crate::udp::Nodes>,
    role: Mutex<Role>,
    stats: Mutex<Stats>,
}

/// What a client has done since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Look-aside reads that the cache answered with a current value.
    pub hits: u64,
    /// Those that it answered with a stale one.
    pub stale_hits: u64,
    /// Those that ran their loader.
    pub loads: u64,
    /// Loaded values that the cache took.
    pub fills: u64,
    /// Pauses for another reader's fill.
    pub waits: u64,
    /// Cache errors that a look-aside read hid from its caller, and leases that there was no room to give back.
    pub errors: u64,
    /// Gets that a node answered over UDP.
    pub udp_answers: u64,
    /// Gets whose datagrams were lost, late or out of order.
    pub udp_losses: u64,
    /// Batches sent and waited for.
    pub round_trips: u64,
    /// The size of the sliding window now.
    pub window: usize,
}

impl Inner {
    pub fn count(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut self.stats.lock());
    }
}

/// A TTL as the wire has it, rounded up to a second. Zero means never, and over 30 days it must be a Unix time.
pub(crate) fn exptime(ttl: Duration) -> u32 {
    let seconds = u32::try_from(ttl.as_nanos().div_ceil(1_000_000_000)).unwrap_or(u32::MAX);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    Ttl::from_remaining((seconds > 0).then_some(seconds), now).0.min(i32::MAX as u32)
}

/// A storage command, from its words up to the flags.
pub(crate) fn store_command(head: &str, item: &Item, ttl: Duration) -> Vec<u8> {
    let line = format!("{head} {} {} {}\r\n", item.flags, exptime(ttl), item.data.len());
    [line.as_bytes(), &item.data, b"\r\n"].concat()
}

impl Client {
    /// Checks the settings. Connections are made when they are needed, so this succeeds while the cache is down.
    /// With UDP, it must be called inside a Tokio runtime.
    pub fn new(config: Config) -> Result<Self, Error> {
        config.security.check()?;
        marker::check(&config)?;
        if config.max_window == 0 || config.timeout.is_zero() {
            return Err(Error::Config("max_window and timeout must be above zero".to_owned()));
        }
        Ok(Self(Arc::new(Inner {
            routers: Routers::new(&config.routers, config.security.clone(), config.timeout)?,
            rounds: Rounds::default(),
            window: Window::new(config.max_window),
            returns: Arc::new(Semaphore::new(MAX_RETURNS)),
            #[cfg(feature = "udp")]
            nodes: config.udp.clone().map(crate::udp::Nodes::follow).transpose()?,
            role: Mutex::new(config.role),
            stats: Mutex::default(),
            config,
        })))
    }

    /// The role of this client's region.
    pub fn role(&self) -> Role {
        *self.0.role.lock()
    }

    /// Follows a change of primary region.
    pub fn set_role(&self, role: Role) {
        *self.0.role.lock() = role;
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        Stats { window: self.0.window.size(), ..*self.0.stats.lock() }
    }

    /// Reads a key, and takes no lease.
    pub async fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Error> {
        key::check(key)?;
        let reply = match self.get_direct(key).await {
            Direct::Answered(reply) => reply,
            Direct::Lost => Reply::Miss,
            Direct::Unavailable => self.0.ask(format!("get {key}\r\n")).await?,
        };
        match reply {
            Reply::Hit(item) => value::decode(&item).map(Some),
            Reply::Miss => Ok(None),
            other => Err(other.unexpected()),
        }
    }

    /// Stores a value, for ever if `ttl` is zero. For a copy of database rows use [`get_or_fill`](Self::get_or_fill):
    /// only a lease can know that a value is late.
    pub async fn set<T: Serialize + ?Sized>(&self, key: &str, value: &T, ttl: Duration) -> Result<(), Error> {
        key::check(key)?;
        let item = value::encode(value, self.0.config.compress_from)?;
        self.0.ask(store_command(&format!("set {key}"), &item, ttl)).await?.code(&["STORED"]).map(drop)
    }

    /// Invalidates a key in this cluster, and says whether it had a value.
    pub async fn delete(&self, key: &str) -> Result<bool, Error> {
        key::check(key)?;
        Ok(self.0.ask(format!("delete {key}\r\n")).await?.code(&["DELETED", "NOT_FOUND"])? == "DELETED")
    }

    #[cfg(not(feature = "udp"))]
    pub(crate) async fn get_direct(&self, _: &str) -> Direct {
        Direct::Unavailable
    }
}

/// What came of asking a node itself.
#[cfg_attr(not(feature = "udp"), expect(dead_code))]
pub(crate) enum Direct {
    Answered(Reply),
    Lost,
    /// Only a router can answer for this key now.
    Unavailable,
}
