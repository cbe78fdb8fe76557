//! The threads of a running node: one acceptor, the workers, and one that frees expired items.
//!
//! Imports run one way: `accept`, `connection`, `session`, and from there the node and its store.

mod accept;
mod connection;
mod embedded;
mod session;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use cistern_process::admin;
use rustix::mm::{MlockAllFlags, mlockall};
use tracing::{info, warn};

use crate::config::Config;
use crate::node::Node;
use crate::report;
use crate::security::Security;
use crate::store::{ColdStart, Settings, Store, Time};
pub use accept::Sockets;
use accept::{Acceptor, Places};
use connection::Worker;
pub use embedded::{Conversation, Embedded};

const LINGER_POLL: Duration = Duration::from_millis(20);

pub struct Server {
    node: Arc<Node>,
    wakers: Vec<Arc<mio::Waker>>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    pub fn start(config: Config, mut sockets: Sockets) -> Result<Self> {
        // Before the store, so that a bad file does not cost the cache in the memory file.
        let security = Security::load(&config)?;
        sockets.make_files(&config)?;
        let store = open_store(&config, config.store_settings()?)?;
        // Later mappings are left out, since one that went over the limit on locked memory would fail.
        if let Some(Err(error)) = config.lock_memory.then(|| mlockall(MlockAllFlags::CURRENT | MlockAllFlags::ONFAULT))
        {
            warn!(%error, "-k has no effect: raise the limit on locked memory above -m");
        }
        let node = Arc::new(Node::new(config, security, store));
        let mut server = Self { node: node.clone(), wakers: Vec::new(), threads: Vec::new() };
        let addresses = sockets.tcp_addresses();

        let mut inboxes = Vec::new();
        for (number, udp) in sockets.udp.into_iter().enumerate() {
            let (worker, inbox) = Worker::new(node.clone(), number, udp)?;
            server.wakers.push(inbox.waker.clone());
            inboxes.push(inbox);
            server.spawn(format!("worker-{number}"), move || worker.run())?;
        }
        let (acceptor, waker) = Acceptor::new(node.clone(), sockets.listeners, inboxes, Places::of(&node.config))?;
        server.wakers.push(waker);
        server.spawn("acceptor".into(), move || acceptor.run())?;
        if let Some(listener) = sockets.admin {
            admin::spawn(listener, report::routes(Arc::downgrade(&node)))?;
        }
        server.spawn("expiry".into(), move || sweep_every_second(&node))?;
        info!(?addresses, "serving");
        Ok(server)
    }

    /// A thread that fails takes the process with it: a node with a dead worker would look healthy to its probes.
    fn spawn(&mut self, name: String, run: impl FnOnce() -> std::io::Result<()> + Send + 'static) -> Result<()> {
        self.threads.push(thread::Builder::new().name(name).spawn(|| {
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(run));
            if !matches!(result, Ok(Ok(()))) {
                tracing::error!(error = ?result.ok(), "a thread has failed");
                std::process::abort();
            }
        })?);
        Ok(())
    }

    /// Goes on serving until the operator has had the items copied, the time is up, or it is `interrupted`.
    pub fn linger(&self, mut interrupted: impl FnMut() -> bool) {
        let (limit, began) = (self.node.config.linger(), Instant::now());
        if !limit.is_zero() {
            info!(?limit, "told to stop; serving until the items have been handed over");
            self.node.lingering.store(true, Relaxed);
        }
        while self.node.lingering.load(Relaxed) && began.elapsed() < limit && !interrupted() {
            thread::sleep(LINGER_POLL);
        }
    }

    /// Closes every connection, and saves the cache if there is a memory file.
    pub fn stop(self) -> Result<()> {
        self.node.stopping.store(true, Relaxed);
        self.wakers.iter().try_for_each(|waker| waker.wake())?;
        for thread in self.threads {
            thread.thread().unpark();
            thread.join().map_err(|_| anyhow!("a thread panicked"))?;
        }
        let mut shared = self.node;
        // A scrape holds the node for the moment that it takes to read the counters.
        let node = loop {
            match Arc::try_unwrap(shared) {
                Ok(node) => break node,
                Err(still_shared) => shared = still_shared,
            }
            thread::yield_now();
        };
        node.store.close().context("cannot save the cache in the memory file")?;
        info!("stopped");
        Ok(())
    }
}

fn open_store(config: &Config, settings: Settings) -> Result<Store> {
    let Some(path) = &config.memory_file else {
        return Store::new(settings, Time::wall()).with_context(|| format!("cannot map {} MiB", settings.memory >> 20));
    };
    let (store, cold) = Store::open(path, settings, Time::wall())
        .with_context(|| format!("cannot use the memory file {}", path.display()))?;
    match cold {
        None => {
            info!(items = store.report(store.opened(), false).usage().items, "adopted the cache in the memory file")
        }
        Some(ColdStart::New) => info!("starting empty: {}", ColdStart::New),
        Some(reason) => warn!("starting empty: {reason}"),
    }
    Ok(store)
}

fn sweep_every_second(node: &Node) -> std::io::Result<()> {
    while !node.stopping.load(Relaxed) {
        node.store.sweep(node.clock.now());
        thread::park_timeout(Duration::from_millis(1001 - node.clock.now().0 % 1000));
    }
    Ok(())
}
