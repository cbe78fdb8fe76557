//! What a router's threads share. The control loop publishes a [`World`], and each engine reports through its [`Lane`],
//! the [`Ledger`] and the [`Reports`].

mod ledger;
mod reports;
mod trust;
mod world;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cistern_servermap::{Incarnation, Reads};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use crate::counters::{Counter, Counters};
use crate::link::Connections;
use ledger::Ledger;
pub use reports::{Plea, Reports};
use trust::Trust;
pub use world::{OutageView, Stage, World};

/// The most dumps of keys that a router runs at once. Each keeps a node busy, and has a connection to it.
const DUMPS: usize = 4;

#[derive(Clone, Debug)]
pub struct Settings {
    pub threads: usize,
    pub timeout: Duration,
    pub deadline: Duration,
    pub max_connections: u64,
    pub max_window: usize,
    /// For each thread, as is `buffer_size`.
    pub spool_size: usize,
    pub buffer_size: usize,
    pub disable_flush_all: bool,
    /// It follows etcd, with other routers.
    pub managed: bool,
    /// It asks its peers to run errands, and runs theirs.
    pub errands: bool,
}

pub struct Board {
    pub settings: Settings,
    pub incarnation: Incarnation,
    /// The clusters that the listeners serve.
    pub clusters: Vec<String>,
    pub connections: AtomicU64,
    /// Clients that were turned away, since there was no place for them.
    pub(crate) rejected_connections: AtomicU64,
    pub(crate) dumps: Semaphore,
    /// Held while a dump lists a stock memcached. Asked for a second list, that would stall one of its workers until
    /// the first had been read.
    pub(crate) crawler: Semaphore,
    pub(crate) fleet_connections: Connections,
    pub(crate) lanes: Vec<Lane>,
    pub(crate) ledger: Ledger,
    pub(crate) reports: Mutex<Reports>,
    pub(crate) trust: Trust,
    /// Tells the control loop that there is something to report.
    pub(crate) attention: Notify,
    world: Mutex<Arc<World>>,
    /// Counts new worlds and nudges.
    changes: AtomicU64,
    changed: Notify,
}

/// How far one engine has got.
#[derive(Default)]
#[repr(align(128))]
pub struct Lane {
    /// The generation of the last world that it applied.
    pub generation: AtomicU64,
    /// The epoch of the oldest map that any of its requests uses.
    pub epoch: AtomicU64,
    /// Its tasks that may still have invalidations to deliver.
    pub unfinished: AtomicU64,
    pub counters: Arc<Counters>,
}

impl Board {
    pub fn new(settings: Settings, clusters: Vec<String>) -> Arc<Self> {
        Arc::new(Self {
            incarnation: Incarnation(fastrand::u64(..)),
            clusters,
            connections: AtomicU64::new(0),
            rejected_connections: AtomicU64::new(0),
            dumps: Semaphore::new(DUMPS),
            crawler: Semaphore::new(1),
            fleet_connections: Connections::default(),
            lanes: (0..settings.threads).map(|_| Lane::default()).collect(),
            ledger: Ledger::default(),
            reports: Mutex::default(),
            trust: Trust::new(settings.managed),
            attention: Notify::new(),
            world: Mutex::default(),
            changes: AtomicU64::new(1),
            changed: Notify::new(),
            settings,
        })
    }

    pub(crate) fn world(&self) -> Arc<World> {
        self.world.lock().clone()
    }

    /// Publishes a change to the world, if it is one. Returns the generation of the world that has it.
    pub(crate) fn update(&self, change: impl FnOnce(&mut World)) -> u64 {
        let mut published = self.world.lock();
        let mut world = World::clone(&published);
        change(&mut world);
        if world != **published {
            world.generation += 1;
            *published = Arc::new(world);
            self.nudge();
        }
        published.generation
    }

    /// Wakes the engines' waiting requests for something that is not in the world.
    pub(crate) fn nudge(&self) {
        self.changes.fetch_add(1, SeqCst);
        self.changed.notify_waiters();
    }

    #[inline]
    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    pub(crate) async fn changed_since(&self, changes: u64) {
        let changed = self.changed.notified();
        if self.changes() == changes {
            changed.await;
        }
    }

    pub(crate) fn report(&self, change: impl FnOnce(&mut Reports)) {
        change(&mut self.reports.lock());
        self.attention.notify_one();
    }

    pub fn set_stage(&self, stage: Stage) {
        self.update(|world| world.stage = stage);
        self.attention.notify_one();
    }

    pub fn set_zone(&self, zone: &str) {
        self.update(|world| world.zone = Some(zone.to_owned()));
    }

    pub async fn reached_stage(&self, stage: Stage) {
        while let changes = self.changes()
            && self.world().stage < stage
        {
            self.changed_since(changes).await;
        }
    }

    /// Whether no client is connected, and nothing is owed.
    pub fn is_drained(&self) -> bool {
        self.connections.load(SeqCst) == 0 && self.lanes.iter().all(|lane| lane.unfinished.load(SeqCst) == 0)
    }

    pub(crate) fn slowest(&self, progress: impl Fn(&Lane) -> &AtomicU64) -> u64 {
        self.lanes.iter().map(|lane| progress(lane).load(SeqCst)).min().unwrap_or(0)
    }

    pub(crate) fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.lanes.iter().map(|lane| counter(&lane.counters).get()).sum()
    }

    pub(crate) fn reads(&self) -> Reads {
        Reads { total: self.total(|c| &c.gets), hits: self.total(|c| &c.hits), borrowed: self.total(|c| &c.borrowed) }
    }
}
