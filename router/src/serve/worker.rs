//! One worker thread's view of the world.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use cistern_servermap::{ServerMap, SlotId};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{sleep, timeout};

use super::accept::Arrival;
use super::connection::{self, Doorbell};
use crate::metrics::Counters;
use crate::ops::{Prefills, Spool};
use crate::route::{Routes, Slot};
use crate::shared::{Shared, Stage, World};

/// How long a request waits for the control thread to vouch for the map, or to give up on it.
const VERDICT_WAIT: Duration = Duration::from_millis(1500);
/// An overloaded machine can be late to hear from etcd and from every node at once. Misses would only add to its load.
const STALL_WAIT: Duration = Duration::from_secs(1);
/// A machine that fails can take half of the nodes and etcd's leader with it. Another leader is found within this time.
const ELECTION_WAIT: Duration = Duration::from_secs(4);
/// How often to look whether the requests on an old map have finished.
const RETIRE_POLL: Duration = Duration::from_millis(2);

pub struct Worker {
    pub shared: Arc<Shared>,
    /// Wakes the requests that wait for the world or a debt to change.
    pub changed: Notify,
    /// Bytes in all of this thread's spools.
    pub spooled: Cell<usize>,
    pub(super) doorbells: RefCell<HashMap<u64, Rc<Doorbell>>>,
    number: usize,
    sequence: Cell<u64>,
    worlds: RefCell<watch::Receiver<World>>,
    world: RefCell<World>,
    routes: RefCell<Rc<Routes>>,
    /// Earlier routes that requests may still be using, oldest first.
    retiring: RefCell<Vec<Weak<Routes>>>,
    slots: RefCell<HashMap<SlotId, Rc<Slot>>>,
    prefills: RefCell<Prefills>,
}

/// A worker thread's main task.
pub async fn work(shared: Arc<Shared>, number: usize, mut arrivals: mpsc::Receiver<Arrival>) {
    let mut worlds = shared.world.subscribe();
    let worker = Rc::new(Worker::new(shared, number));
    while worker.stage() != Stage::Stopped {
        worlds.mark_unchanged();
        worker.catch_up();
        let retiring = worker.report_epoch();
        tokio::select! {
            _ = worlds.changed() => {}
            () = sleep(RETIRE_POLL), if retiring => {}
            Some(arrival) = arrivals.recv() => drop(tokio::task::spawn_local(connection::serve(worker.clone(), arrival))),
        }
    }
}

impl Worker {
    fn new(shared: Arc<Shared>, number: usize) -> Self {
        let mut worlds = shared.world.subscribe();
        worlds.mark_changed();
        Self {
            shared,
            changed: Notify::new(),
            spooled: Cell::new(0),
            doorbells: RefCell::default(),
            number,
            sequence: Cell::new(0),
            worlds: RefCell::new(worlds),
            world: RefCell::default(),
            routes: RefCell::new(Rc::new(Routes::new(Arc::default(), &HashMap::new()))),
            retiring: RefCell::default(),
            slots: RefCell::default(),
            prefills: RefCell::default(),
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.shared.workers[self.number].counters
    }

    /// A number that this thread has not used before.
    pub fn next_sequence(&self) -> u64 {
        self.sequence.update(|sequence| sequence + 1);
        self.sequence.get()
    }

    /// The map's epoch is acknowledged only once every earlier result of this has been dropped.
    pub fn routes(&self) -> Rc<Routes> {
        self.routes.borrow().clone()
    }

    /// The slot in the map that this thread has spooled the most for, if it has spooled anything.
    pub fn most_owed(&self) -> Option<Rc<Slot>> {
        let bytes = |slot: &&Rc<Slot>| slot.spool.borrow().as_ref().map_or(0, Spool::bytes);
        self.slots.borrow().values().filter(|slot| bytes(slot) > 0).max_by_key(bytes).cloned()
    }

    pub fn slot_at(&self, address: &str) -> Option<Rc<Slot>> {
        let routes = self.routes();
        let (id, _) = routes.map.slots().find(|(_, slot)| slot.address.as_deref() == Some(address))?;
        self.slots.borrow().get(&id).cloned()
    }

    pub fn generation(&self) -> u64 {
        self.world.borrow().generation
    }

    pub fn stage(&self) -> Stage {
        self.world.borrow().stage
    }

    /// Whether the map may be used at `now`. If so, it is the latest.
    #[inline]
    pub fn trusts_map(self: &Rc<Self>, now: Instant) -> bool {
        // In this order, since the control thread publishes what it has learned before it vouches for it.
        let trusted = self.shared.map_trusted.holds(now);
        self.catch_up();
        trusted
    }

    /// The same, but waits for the control thread's verdict, as a router that has been frozen must.
    pub async fn may_serve(self: &Rc<Self>) -> bool {
        self.await_trust(STALL_WAIT).await
    }

    /// The same for a write, which has no miss to fall back on, and so waits longer.
    pub async fn may_write(self: &Rc<Self>) -> bool {
        self.await_trust(ELECTION_WAIT).await
    }

    /// Takes a verdict of isolation as final only once the map has gone untrusted for `grace`.
    async fn await_trust(self: &Rc<Self>, grace: Duration) -> bool {
        let trusted = || self.trusts_map(Instant::now());
        let patience = self.shared.map_trusted.left_with_grace(Instant::now(), grace).min(grace);
        self.wait_until(patience, trusted).await
            || (self.wait_until(VERDICT_WAIT, || trusted() || self.world.borrow().isolated).await && trusted())
    }

    /// Returns whether `condition` came to hold within `limit`.
    pub async fn wait_until(&self, limit: Duration, condition: impl Fn() -> bool) -> bool {
        let holds = async {
            while !condition() {
                self.changed.notified().await;
            }
        };
        condition() || timeout(limit, holds).await.is_ok() || condition()
    }

    /// Applies the latest world, if it has not been.
    #[inline]
    pub fn catch_up(self: &Rc<Self>) {
        if self.worlds.borrow().has_changed().unwrap_or(false) {
            let world = self.worlds.borrow_mut().borrow_and_update().clone();
            self.apply(world);
        }
    }

    #[cold]
    fn apply(self: &Rc<Self>, world: World) {
        let old = self.routes().map.clone();
        if let Some(map) = world.map.as_ref().filter(|map| !Arc::ptr_eq(map, &old)) {
            self.reroute(map);
        }
        for (id, slot) in self.slots.borrow().iter() {
            slot.outage.set(world.outages.get(id).copied());
        }
        let guests =
            |map: &ServerMap, host: &str| map.cluster(host).map(|host| host.guests.clone()).unwrap_or_default();
        let map = self.routes().map.clone();
        let some_left = |host: &str| guests(&old, host).iter().any(|guest| !guests(&map, host).contains(guest));
        for doorbell in self.doorbells.borrow().values() {
            if world.stage >= Stage::Draining || doorbell.host.as_deref().is_some_and(some_left) {
                doorbell.dismiss();
            }
        }
        if self.number == 0 {
            self.prefills.borrow_mut().follow(self, &world);
        }
        if self.shared.workers[self.number].generation.swap(world.generation, SeqCst) != world.generation {
            self.shared.attention.notify_one();
        }
        self.world.replace(world);
        self.changed.notify_waiters();
    }

    fn reroute(self: &Rc<Self>, map: &Arc<ServerMap>) {
        let mut gone = self.slots.take();
        let mut slots = HashMap::new();
        for pool in &map.pools {
            for (id, entry) in pool.slots() {
                let slot = slots
                    .entry(id)
                    .or_insert_with_key(|id| gone.remove(id).unwrap_or_else(|| Rc::new(Slot::new(id.clone(), pool))));
                slot.follow(Some(entry), self);
            }
        }
        gone.values().for_each(|slot| slot.follow(None, self));
        let old = self.routes.replace(Rc::new(Routes::new(map.clone(), &slots)));
        self.retiring.borrow_mut().push(Rc::downgrade(&old));
        self.slots.replace(slots);
    }

    /// Tells the control thread of the oldest map in use. Returns whether that is not yet the latest.
    fn report_epoch(&self) -> bool {
        let mut retiring = self.retiring.borrow_mut();
        retiring.retain(|routes| routes.strong_count() > 0);
        let epoch = retiring.first().and_then(Weak::upgrade).unwrap_or_else(|| self.routes()).map.epoch;
        if self.shared.workers[self.number].epoch.swap(epoch, SeqCst) != epoch {
            self.shared.attention.notify_one();
        }
        !retiring.is_empty()
    }
}
