//! What the control thread and the workers share.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use cistern_servermap::{Incarnation, ServerMap, SlotId};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::config::Tuning;
use crate::metrics::Counters;
use crate::security::Security;

/// What the control thread knows. Workers apply each one whole.
#[derive(Clone, Default, PartialEq)]
pub struct World {
    pub map: Option<Arc<ServerMap>>,
    pub outages: BTreeMap<SlotId, OutageView>,
    /// The clusters for which this router does the prefilling.
    pub prefills_for: Vec<String>,
    pub isolated: bool,
    pub stage: Stage,
    /// Counts the changes to the rest.
    pub generation: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutageView {
    pub name: u64,
    /// Every router knows of the outage, or has had its second to learn of it.
    pub settled: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    Serving,
    /// Unready, and still accepting.
    Leaving,
    /// Closing connections and paying debts.
    Draining,
    Stopped,
}

pub struct Shared {
    pub tuning: Tuning,
    pub security: Security,
    pub incarnation: Incarnation,
    pub started: Instant,
    /// The clusters that the listeners serve.
    pub clusters: Vec<String>,
    pub world: watch::Sender<World>,
    pub ledger: Ledger,
    pub workers: Vec<Progress>,
    pub connections: AtomicU64,
    pub prefilled: Mutex<Vec<u64>>,
    /// Tells the control thread that the ledger or a worker's progress has changed.
    pub attention: Notify,
    /// Until when the map may be used: a second after etcd, or most nodes, last answered.
    pub map_trusted: Deadline,
    /// Until when the list of outages may be taken as complete.
    pub outages_trusted: Deadline,
    /// Until when the operator cannot think this router gone, and clear its debts.
    pub debts_trusted: Deadline,
}

/// How far one worker has got.
#[derive(Default)]
#[repr(align(128))]
pub struct Progress {
    /// The generation of the last world that it applied.
    pub generation: AtomicU64,
    /// The epoch of the oldest map that any of its requests uses.
    pub epoch: AtomicU64,
    pub counters: Counters,
}

impl Shared {
    pub fn new(tuning: Tuning, security: Security, clusters: Vec<String>) -> Self {
        Self {
            incarnation: Incarnation(fastrand::u64(..)),
            started: Instant::now(),
            clusters,
            world: watch::Sender::default(),
            ledger: Ledger::default(),
            workers: (0..tuning.threads).map(|_| Progress::default()).collect(),
            connections: AtomicU64::new(0),
            prefilled: Mutex::default(),
            attention: Notify::new(),
            map_trusted: Deadline::new(),
            outages_trusted: Deadline::new(),
            debts_trusted: Deadline::new(),
            tuning,
            security,
        }
    }

    /// Publishes a change to the world, if it is one.
    pub fn update(&self, change: impl FnOnce(&mut World)) {
        self.world.send_if_modified(|world| {
            let before = world.clone();
            change(world);
            let changed = *world != before;
            world.generation += u64::from(changed);
            changed
        });
    }

    /// Wakes the workers' waiting requests for something that is not in the world.
    pub fn nudge(&self) {
        self.world.send_modify(|_| {});
    }

    pub fn slowest(&self, progress: impl Fn(&Progress) -> &AtomicU64) -> u64 {
        self.workers.iter().map(|worker| progress(worker).load(SeqCst)).min().unwrap_or(0)
    }
}

/// A moment that one thread moves on and others check against.
pub struct Deadline {
    origin: Instant,
    millis: AtomicU64,
    forever: AtomicBool,
}

impl Deadline {
    fn new() -> Self {
        Self { origin: Instant::now(), millis: AtomicU64::new(0), forever: AtomicBool::new(false) }
    }

    pub fn extend_to(&self, moment: Instant) {
        self.millis.fetch_max(moment.saturating_duration_since(self.origin).as_millis() as u64, SeqCst);
    }

    pub fn extend_forever(&self) {
        self.forever.store(true, SeqCst);
    }

    pub fn left(&self, now: Instant) -> Duration {
        self.left_with_grace(now, Duration::ZERO)
    }

    pub fn left_with_grace(&self, now: Instant, grace: Duration) -> Duration {
        if self.forever.load(SeqCst) {
            return Duration::MAX;
        }
        (self.origin + Duration::from_millis(self.millis.load(SeqCst)) + grace).saturating_duration_since(now)
    }

    pub fn holds(&self, now: Instant) -> bool {
        !self.left(now).is_zero()
    }
}

/// The slots that this router owes. Workers add and remove themselves, and the control thread makes etcd agree.
#[derive(Default)]
pub struct Ledger(Mutex<HashMap<SlotId, Debt>>);

#[derive(Default)]
struct Debt {
    threads: usize,
    /// The first world that shows the debt, once it is on record.
    recorded_in: Option<u64>,
}

impl Ledger {
    pub fn join(&self, slot: &SlotId) {
        self.0.lock().entry(slot.clone()).or_default().threads += 1;
    }

    /// When the last thread leaves, the debt stops counting as recorded, before its record is cleared.
    pub fn leave(&self, slot: &SlotId) {
        let mut debts = self.0.lock();
        if let Some(debt) = debts.get_mut(slot) {
            debt.threads -= 1;
            if debt.threads == 0 {
                debts.remove(slot);
            }
        }
    }

    /// Whether the debt is on record, as seen by a worker that has applied the world of this generation.
    pub fn is_recorded(&self, slot: &SlotId, generation: u64) -> bool {
        self.0.lock().get(slot).and_then(|debt| debt.recorded_in).is_some_and(|first| first <= generation)
    }

    pub fn slots(&self) -> Vec<SlotId> {
        self.0.lock().keys().cloned().collect()
    }

    /// Notes which debts the world of this generation has on record. Returns whether that is news.
    pub fn note_records(&self, generation: u64, on_record: impl Fn(&SlotId) -> bool) -> bool {
        let mut news = false;
        for (slot, debt) in self.0.lock().iter_mut() {
            let recorded_in = on_record(slot).then(|| debt.recorded_in.unwrap_or(generation));
            news |= std::mem::replace(&mut debt.recorded_in, recorded_in) != recorded_in;
        }
        news
    }
}
