//! Control with no etcd. All the routers are in this process, so a debt is on record as soon as they are told of it.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cistern_servermap::{Dials, Incarnation, Live, Outage, Presence, ServerMap, SlotId};
use futures::future::select;
use tokio::sync::watch;

use crate::core::state::{Board, OutageView, Stage};
use crate::host::Host;

/// How often the counters in [`Standalone::live`] are refreshed.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// What the routers of one process know together.
#[derive(Clone, Default, PartialEq)]
struct Debts {
    routers: usize,
    outages: BTreeMap<SlotId, Owing>,
    /// Each router's connections to old servers, by address.
    connections: BTreeMap<Incarnation, BTreeMap<String, Dials>>,
}

#[derive(Clone, PartialEq)]
struct Owing {
    name: u64,
    debtors: BTreeSet<Incarnation>,
    /// The routers whose threads have all applied it.
    seen_by: BTreeSet<Incarnation>,
}

impl Debts {
    /// Records what one router owes, and which outages it has seen. Returns whether that is news.
    fn note(&mut self, router: Incarnation, owed: Vec<SlotId>, has_seen: impl Fn(u64) -> bool) -> bool {
        let before = self.clone();
        self.outages.values_mut().for_each(|outage| _ = outage.debtors.remove(&router));
        for slot in owed {
            let new = || Owing { name: fastrand::u64(..), debtors: BTreeSet::new(), seen_by: BTreeSet::new() };
            self.outages.entry(slot).or_insert_with(new).debtors.insert(router);
        }
        self.outages.retain(|_, outage| !outage.debtors.is_empty());
        for outage in self.outages.values_mut().filter(|outage| has_seen(outage.name)) {
            outage.seen_by.insert(router);
        }
        *self != before
    }
}

/// Stands where etcd would, between a router and whoever makes its maps in the same process.
#[derive(Clone)]
pub struct Standalone {
    map: watch::Sender<Arc<ServerMap>>,
    debts: watch::Sender<Debts>,
    live: watch::Sender<Live>,
}

impl Standalone {
    pub fn new(map: ServerMap) -> Self {
        Self { map: watch::Sender::new(Arc::new(map)), debts: Default::default(), live: Default::default() }
    }

    /// For a further router, which shares this one's maps and outages.
    pub fn sibling(&self) -> Self {
        Self { live: Default::default(), ..self.clone() }
    }

    pub fn publish(&self, map: ServerMap) {
        self.map.send_replace(Arc::new(map));
    }

    /// What the router would have written to etcd.
    pub fn live(&self) -> watch::Receiver<Live> {
        self.live.subscribe()
    }

    /// Publishes the map before any thread starts, so that the first client finds it.
    pub fn prepare(&self, board: &Board) {
        self.debts.send_modify(|debts| debts.routers += 1);
        board.update(|world| world.map = Some(self.map.borrow().clone()));
    }

    /// Runs until the router has stopped.
    pub async fn run(self, board: &Board, host: &Rc<dyn Host>) {
        let (mut maps, mut shared) = (self.map.subscribe(), self.debts.subscribe());
        // By each outage's name, the generation of the first world that shows it.
        let mut shown = BTreeMap::<u64, u64>::new();
        while board.world().stage != Stage::Stopped {
            let (owed, applied) = (board.ledger.slots(), board.slowest(|lane| &lane.generation));
            let has_seen = |name| shown.get(&name).is_some_and(|first| applied >= *first);
            self.debts.send_if_modified(|debts| debts.note(board.incarnation, owed, has_seen));
            let own = board.fleet_connections.by_address();
            self.debts.send_if_modified(|debts| debts.connections.insert(board.incarnation, own.clone()) != Some(own));
            let Debts { routers, outages, connections } = shared.borrow_and_update().clone();
            let generation = board.update(|world| {
                let first = |name| (name, shown.get(&name).copied().unwrap_or(world.generation + 1));
                shown = outages.values().map(|outage| first(outage.name)).collect();
                let view = |outage: &Owing| OutageView { name: outage.name, settled: outage.seen_by.len() >= routers };
                world.outages = outages.iter().map(|(slot, outage)| (slot.clone(), view(outage))).collect();
                world.map = Some(maps.borrow_and_update().clone());
                world.floor = board.slowest(|lane| &lane.epoch);
                world.count_connections(
                    connections.iter().filter(|(id, _)| **id != board.incarnation).map(|(_, it)| it),
                );
                world.copiers = vec![board.incarnation];
            });
            let is_recorded = |slot: &_| outages.get(slot).is_some_and(|it| it.debtors.contains(&board.incarnation));
            if board.ledger.note_records(generation, is_recorded) {
                board.nudge();
            }
            self.report(board, &outages);
            let pause = if self.live.receiver_count() > 0 { REPORT_INTERVAL } else { Duration::from_secs(3600) };
            let (map, debt) = (pin!(maps.changed()), pin!(shared.changed()));
            host.within(pause, select(pin!(board.attention.notified()), select(map, debt))).await;
        }
    }

    fn report(&self, board: &Board, outages: &BTreeMap<SlotId, Owing>) {
        let reports = board.reports.lock();
        let presence = Presence {
            cluster: board.clusters[0].clone(),
            epoch: board.slowest(|lane| &lane.epoch),
            prefilled: reports.finished_jobs(&Default::default()),
            progress: reports.progress_by_job(),
            reads: Some(board.reads()),
            adopts: true,
            sightings: reports.sightings.clone(),
            ..Presence::default()
        };
        let live = Live {
            routers: [(board.incarnation, presence)].into(),
            outages: outages
                .iter()
                .map(|(slot, outage)| (slot.clone(), Outage { name: outage.name, revision: 0 }))
                .collect(),
            debts: outages.iter().map(|(slot, outage)| (slot.clone(), outage.debtors.clone())).collect(),
        };
        self.live.send_if_modified(|old| std::mem::replace(old, live) != *old);
    }
}
