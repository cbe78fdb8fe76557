//! One thread's share of the protocol: its routes and slots, kept in step with the world.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cistern_servermap::timing::{PROMPT, SETTLE, THAW, WITNESS_TIMEOUT};
use cistern_servermap::{Phase, ServerMap, SlotId};
use futures::future::join_all;
use tokio::sync::{Notify, mpsc};

use super::misses::AllMisses;
use super::route::{Gate, Routes, Slot};
use super::state::{Board, Lane, Stage, World};
use crate::budget::Budget;
use crate::counters::Counters;
use crate::host::{Host, Moment};
use crate::link::{Abandoned, Command, Network, OldServer, Terms, Tidings};
use crate::testing::{self, Flaw};

/// How often to look whether the requests on an old map have finished.
const RETIRE_POLL: Duration = Duration::from_millis(2);
/// What all of an engine's links may keep between requests, in each direction, and the bounds for one link.
const LINKS_RESTING: usize = 4 << 20;
const LINK_RESTING: [usize; 2] = [4 << 10, 128 << 10];
/// The budget always has room for this many of the largest items.
const LEAST_ITEMS: usize = 8;
/// The most connections to old servers that are watched after they were given up, and the most that wait for that.
pub(super) const ABANDONED: usize = 256;

pub struct Engine {
    pub board: Arc<Board>,
    pub host: Rc<dyn Host>,
    /// For requests and replies.
    pub budget: Rc<Budget>,
    pub(super) network: Rc<Network>,
    pub(super) number: usize,
    /// Wakes the tasks that wait for the world or a slot to change.
    pub(super) changed: Notify,
    /// Bytes in all of its spools.
    pub(super) spooled: Cell<usize>,
    pub(super) misses: Rc<AllMisses>,
    /// Until then, deletes do not wait for the other clusters, since one has just been slow.
    pub(super) impatient_until: Cell<Moment>,
    /// For the task that sees them to their ends.
    pub(super) abandoned: Cell<Option<mpsc::Receiver<Abandoned>>>,
    seen: Cell<u64>,
    world: RefCell<Arc<World>>,
    routes: RefCell<Rc<Routes>>,
    /// Earlier routes that requests may still be using, oldest first.
    retiring: RefCell<Vec<Weak<Routes>>>,
    slots: RefCell<BTreeMap<SlotId, Rc<Slot>>>,
    rank_changes: Cell<u64>,
}

/// The pools and clusters whose keys are being copied.
fn copying(map: &ServerMap) -> impl Iterator<Item = (&'static str, &str)> {
    let pools = map.pools.iter().filter(|pool| pool.change.as_ref().is_some_and(|it| it.phase == Phase::Copying));
    let clusters = map.clusters.iter().filter(|it| it.handover.as_ref().is_some_and(|it| it.phase == Phase::Copying));
    let adoptions = map.pools.iter().filter_map(|pool| {
        let adoption = pool.adoption.as_ref().filter(|it| it.phase == Phase::Copying)?;
        Some((if adoption.returning { "return" } else { "adoption" }, &*pool.name))
    });
    pools.map(|pool| ("change", &*pool.name)).chain(clusters.map(|it| ("warm-up", &*it.name))).chain(adoptions)
}

impl Engine {
    pub fn new(board: Arc<Board>, number: usize, host: Rc<dyn Host>) -> Rc<Self> {
        let budget = Rc::<Budget>::default();
        budget.set_limit(board.settings.buffer_size);
        let (abandoning, abandoned) = mpsc::channel(ABANDONED);
        let network = Rc::new(Network {
            abandoned: abandoning,
            only_invalidates_fleets: Cell::new(false),
            host: host.clone(),
            budget: budget.clone(),
            counters: board.lanes[number].counters.clone(),
            timeout: board.settings.timeout,
            deadline: board.settings.deadline,
            tidings: Cell::default(),
            side_keys: Cell::default(),
            resting_bytes: Cell::new(LINK_RESTING[1]),
        });
        Rc::new(Self {
            board,
            host,
            budget,
            network,
            number,
            changed: Notify::new(),
            spooled: Cell::new(0),
            misses: Rc::default(),
            impatient_until: Cell::default(),
            abandoned: Cell::new(Some(abandoned)),
            seen: Cell::new(0),
            world: RefCell::default(),
            routes: RefCell::new(Rc::new(Routes::new(Arc::default(), &BTreeMap::new()))),
            retiring: RefCell::default(),
            slots: RefCell::default(),
            rank_changes: Cell::new(0),
        })
    }

    /// Applies each world, and reports the oldest map in use, until the router has stopped.
    pub(super) async fn follow(&self) {
        while self.stage() != Stage::Stopped {
            let changes = self.board.changes();
            self.catch_up();
            if self.report_epoch() {
                self.host.within(RETIRE_POLL, self.board.changed_since(changes)).await;
            } else {
                self.board.changed_since(changes).await;
            }
        }
    }

    pub(super) fn lane(&self) -> &Lane {
        &self.board.lanes[self.number]
    }

    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        &self.network.counters
    }

    /// The map's epoch is acknowledged only once every earlier result of this has been dropped.
    #[inline]
    pub(crate) fn routes(&self) -> Rc<Routes> {
        self.routes.borrow().clone()
    }

    pub(super) fn world(&self) -> Arc<World> {
        self.world.borrow().clone()
    }

    pub(crate) fn stage(&self) -> Stage {
        self.world.borrow().stage
    }

    pub(super) fn slot(&self, id: &SlotId) -> Option<Rc<Slot>> {
        self.slots.borrow().get(id).cloned()
    }

    /// The slot in the map that it has spooled the most for.
    pub(super) fn most_owed(&self) -> Option<Rc<Slot>> {
        self.slots.borrow().values().max_by_key(|slot| slot.spool.borrow().bytes()).cloned()
    }

    pub fn spooled_bytes(&self) -> usize {
        self.spooled.get()
    }

    /// When a request that began then must have its answer.
    #[inline]
    pub(crate) fn deadline(&self, began: Moment) -> Moment {
        began + self.network.longest_wait()
    }

    #[inline]
    pub(crate) fn terms(&self, routes: &Routes, expires: Moment) -> Terms {
        Terms { epoch: if self.board.settings.managed { routes.map.epoch } else { Terms::ANY_MAP }, expires }
    }

    pub(super) fn write_grace(&self) -> Duration {
        cistern_servermap::timing::write_grace(self.board.settings.deadline)
    }

    pub(super) fn last_set_wins_on_stock(&self) -> bool {
        self.network.side_keys.get() == Some(true)
    }

    /// For what is right under any map.
    pub(super) fn open_terms(&self) -> Terms {
        Terms { epoch: Terms::ANY_MAP, expires: self.deadline(self.host.now()) }
    }

    /// Whether the map may be used at `now`. If so, it is the latest.
    #[inline]
    pub(crate) fn trusts_map(&self, now: Moment) -> bool {
        // In this order, since the control loop publishes what it has learned before it vouches for it.
        let trusted = now < self.board.trust.map();
        self.catch_up();
        trusted
    }

    /// Waits for the map to be trusted, as a router that has been frozen must. A verdict of isolation is final only once
    /// the map has gone untrusted for `grace`.
    pub(super) async fn await_trust(&self, grace: Duration, deadline: Moment) -> bool {
        let trusted = || self.trusts_map(self.host.now());
        let verdict = || (self.host.now() + THAW + PROMPT + WITNESS_TIMEOUT * 3).min(deadline);
        self.wait_until((self.board.trust.map() + grace).min(deadline), trusted).await
            || (self.wait_until(verdict(), || trusted() || self.world.borrow().isolated).await && trusted())
    }

    /// Only a fault keeps a gate shut for long, and a request that is short of time then goes on before its deadline.
    pub(super) async fn pass_gate(&self, gate: &Gate, deadline: Moment) {
        // A later map may have brought a gate of its own, and only that one is opened with the world.
        let is_open = || gate.open.get() || self.world.borrow().floor >= gate.epoch;
        if !is_open() && !testing::has(Flaw::NoGate) {
            testing::reached("a request waits for every router to know that its key moves");
            let now = self.host.now();
            // The same fault may yet cost it a time-out at a node, and then the time to record a debt.
            let spare = (deadline - now).saturating_sub(self.board.settings.timeout).min((deadline - now) / 2);
            let opened = self.wait_until(gate.opens_by.min(now + spare), is_open).await;
            gate.open.set(opened || self.host.now() >= gate.opens_by);
        }
    }

    /// Returns whether `condition` came to hold in time. It is looked at whenever the world or a slot's trouble changes.
    pub(crate) async fn wait_until(&self, limit: Moment, condition: impl Fn() -> bool) -> bool {
        condition() || self.host.until(limit, self.wait_for(&condition)).await.is_some() || condition()
    }

    pub(crate) async fn wait_for(&self, condition: impl Fn() -> bool) {
        while !condition() {
            self.changed.notified().await;
        }
    }

    /// Applies the latest world, if it has not been.
    #[inline]
    pub(crate) fn catch_up(&self) {
        let changes = self.board.changes();
        if self.seen.replace(changes) != changes {
            self.apply(self.board.world());
        }
    }

    #[cold]
    fn apply(&self, world: Arc<World>) {
        if world.generation != self.world.borrow().generation {
            let origin = if world.following { world.origin } else { 0 };
            let floor = if self.board.settings.managed { world.floor } else { 0 };
            self.network.tidings.set(Tidings { floor, origin, news: world.news });
            let new_map = world.map.as_ref().filter(|map| **map != self.routes.borrow().map);
            if let Some(map) = new_map {
                self.reroute(map, world.lapses);
            }
            if new_map.is_some() || world.zone != self.world.borrow().zone {
                for (id, entry) in world.map.iter().flat_map(|map| map.slots()) {
                    self.slots.borrow()[&id].locate(entry.zone.as_deref(), world.zone.as_deref());
                }
            }
            for (id, slot) in self.slots.borrow().iter() {
                slot.outage.set(world.outages.get(id).copied());
            }
            let gate = &self.routes().gate;
            gate.open.set(gate.open.get() || world.floor >= gate.epoch);
            self.lane().generation.store(world.generation, SeqCst);
            self.board.attention.notify_one();
            self.world.replace(world);
        }
        self.changed.notify_waiters();
    }

    fn reroute(&self, map: &Arc<ServerMap>, lapses: u64) {
        let (old, mut gone, mut slots) = (self.routes(), self.slots.take(), BTreeMap::new());
        for pool in &map.pools {
            for (id, entry) in pool.slots() {
                self.rank_changes
                    .update(|count| count + u64::from(gone.get(&id).is_some_and(|it| it.order().0 != entry.rank)));
                let slot = slots
                    .entry(id)
                    .or_insert_with_key(|id| gone.remove(id).unwrap_or_else(|| Rc::new(Slot::new(id.clone(), pool))));
                let old_server = pool.fleet.as_ref().map(|fleet| OldServer::of(fleet, &self.board.fleet_connections));
                slot.follow(Some(entry), old_server, &self.network);
            }
        }
        gone.values().for_each(|slot| slot.follow(None, None, &self.network));
        let mut routes = Routes::new(map.clone(), &slots);
        (routes.era, routes.gate) = (lapses + self.rank_changes.get(), old.gate.clone());
        if copying(map).any(|moving| !copying(&old.map).any(|known| known == moving)) {
            routes.gate =
                Rc::new(Gate { epoch: map.epoch, opens_by: self.host.now() + SETTLE, open: Cell::new(false) });
            self.raise_floors(slots.values(), old.clone());
        }
        let leased = || map.pools.iter().filter(|pool| pool.lease_wait_ms.is_some());
        self.network.side_keys.set(leased().next().map(|_| leased().all(|pool| pool.last_set_wins)));
        let fleets = || map.pools.iter().filter(|pool| pool.fleet.is_some()).flat_map(|pool| pool.slots());
        self.board.fleet_connections.retain(|address| fleets().any(|(_, it)| it.address.as_deref() == Some(address)));
        self.network.only_invalidates_fleets.set(map.only_invalidates_fleets());
        self.budget.set_limit(self.board.settings.buffer_size.max(routes.item_limit * LEAST_ITEMS));
        self.network.resting_bytes.set((LINKS_RESTING / slots.len().max(1)).clamp(LINK_RESTING[0], LINK_RESTING[1]));
        self.retiring.borrow_mut().push(Rc::downgrade(&old));
        self.routes.replace(Rc::new(routes));
        self.slots.replace(slots);
    }

    /// Tells the nodes of the floor before a map in which keys move is acknowledged. In the phase after that one, a key's
    /// new owner is filled with no word to the old, which must by then refuse the routers that know of no new owner.
    fn raise_floors<'a>(&self, slots: impl Iterator<Item = &'a Rc<Slot>>, unacknowledged: Rc<Routes>) {
        if self.number == 0 && self.board.settings.managed {
            let nodes = slots.filter(|slot| !slot.id.is_adopted());
            let (links, terms): (Vec<_>, _) = (nodes.filter_map(|slot| slot.reachable()).collect(), self.open_terms());
            self.host.spawn(Box::pin(async move {
                join_all(links.iter().map(|link| link.call(terms, Command::Ping, false))).await;
                drop(unacknowledged);
            }));
        }
    }

    /// Tells the control loop of the oldest map in use. Returns whether that is not yet the latest.
    fn report_epoch(&self) -> bool {
        let mut retiring = self.retiring.borrow_mut();
        retiring.retain(|routes| routes.strong_count() > 0);
        let epoch = retiring.first().and_then(Weak::upgrade).unwrap_or_else(|| self.routes()).map.epoch;
        if self.lane().epoch.swap(epoch, SeqCst) != epoch {
            self.board.attention.notify_one();
        }
        !retiring.is_empty()
    }
}
