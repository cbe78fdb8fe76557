//! A look-aside workload that checks every read against the promise that an invalidated value stays gone.
//!
//! Each `client` thread reads through a router over its own `wire`, fills its misses under leases from a versioned
//! source of `truth`, and now and then updates that source and deletes the key. The source remembers when each
//! invalidation was acknowledged, so it can tell how stale any value read is. Clients also keep a `tally` of counters and locks.
//! The counts gather in a [`Report`].
//!
//! It shares no code with the product.
#![forbid(unsafe_code)]

mod client;
mod report;
mod tally;
mod truth;
mod wire;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use report::Report;
use truth::Truth;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    /// `HOST:PORT`, resolved at each connection. They must serve one cluster. Clients are dealt to them in turn, and
    /// use the others while their own fails.
    pub routers: Vec<String>,
    pub clients: usize,
    /// Look-aside keys, shared by all clients. A stale value is caught only if it is read before the key's next write.
    pub keys: usize,
    /// No earlier run may have used it on the same cache, since versions start again.
    pub key_prefix: String,
    pub seed: u64,
    /// The share of operations that update a look-aside key and delete it.
    pub write_share: f64,
    /// The share of operations that set or read the keys that have one writer each. Their misses are never filled, so
    /// make this 0 to measure a hit rate.
    pub set_share: f64,
    /// The share of operations on counters and locks.
    pub tally_share: f64,
    /// Clients send only `get`, `set` and `delete`, as an application with no leases does. A key is then filled and
    /// updated under a lock, so that an old value can only be the cache's doing.
    pub plain: bool,
    /// Each client's rest between two operations.
    pub pause: Duration,
    /// For a connection, and for an answer.
    pub timeout: Duration,
    /// How long after an acknowledged invalidation an old value may be read: 1 s with faults, and 0 with none.
    pub allowed_staleness: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            routers: Vec::new(),
            clients: 4,
            keys: 500,
            key_prefix: "history:".into(),
            seed: 1,
            write_share: 0.05,
            set_share: 0.1,
            tally_share: 0.0,
            plain: false,
            pause: Duration::from_millis(2),
            timeout: Duration::from_secs(10),
            allowed_staleness: Duration::from_secs(1),
        }
    }
}

/// What the clients share.
struct Run {
    config: Config,
    truth: Truth,
    report: Mutex<Report>,
    stopping: AtomicBool,
}

impl Run {
    fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Running clients. They stop when it is dropped.
pub struct Workload {
    run: Arc<Run>,
    clients: Vec<JoinHandle<()>>,
}

impl Workload {
    /// Panics if there are no routers or no keys.
    pub fn start(config: Config) -> Self {
        assert!(!config.routers.is_empty() && config.keys > 0, "a workload needs at least one router and one key");
        // A new Service refuses connections until kube-proxy on this machine has heard of its pods.
        let deadline = std::time::Instant::now() + config.timeout;
        let accepts = |router: &String| std::net::TcpStream::connect(router).is_ok();
        while !config.routers.iter().any(accepts) && std::time::Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(50));
        }
        let truth = Truth::new(&config);
        let run = Arc::new(Run { config, truth, report: Mutex::default(), stopping: AtomicBool::new(false) });
        let start = |number| {
            let run = run.clone();
            std::thread::spawn(move || client::Client::new(&run, number).work())
        };
        Self { clients: (0..run.config.clients).map(start).collect(), run }
    }

    /// The counts since the start.
    pub fn report(&self) -> Report {
        self.run.report().clone()
    }

    /// Waits for the operations under way, and gives the final counts.
    pub fn stop(mut self) -> Report {
        self.run.stopping.store(true, Relaxed);
        self.clients.drain(..).for_each(|client| client.join().expect("a client does not panic"));
        self.report()
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        self.run.stopping.store(true, Relaxed);
    }
}
