//! Control with no etcd. This is the only router, so a debt is on record as soon as its own threads know of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cistern_servermap::{Live, Outage, Presence, ServerMap, SlotId};
use tokio::sync::watch;

use crate::shared::{OutageView, Shared, Stage};

/// How often the counters in [`Standalone::live`] are refreshed.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// Stands where etcd would, between a router and whoever makes its maps in the same process.
#[derive(Clone)]
pub struct Standalone {
    map: watch::Sender<Arc<ServerMap>>,
    live: watch::Sender<Live>,
}

impl Standalone {
    pub fn new(map: ServerMap) -> Self {
        Self { map: watch::Sender::new(Arc::new(map)), live: watch::Sender::default() }
    }

    pub fn publish(&self, map: ServerMap) {
        self.map.send_replace(Arc::new(map));
    }

    /// What the router would have written to etcd.
    pub fn live(&self) -> watch::Receiver<Live> {
        self.live.subscribe()
    }

    pub(super) fn prepare(&self, shared: &Shared) {
        [&shared.map_trusted, &shared.outages_trusted, &shared.debts_trusted]
            .iter()
            .for_each(|trust| trust.extend_forever());
        shared.update(|world| world.map = Some(self.map.borrow().clone()));
    }

    pub(super) async fn run(self, shared: &Shared) {
        let (mut maps, mut worlds) = (self.map.subscribe(), shared.world.subscribe());
        // Each outage's name, and the generation of the first world that shows it.
        let mut outages = BTreeMap::<SlotId, (u64, u64)>::new();
        while worlds.borrow_and_update().stage != Stage::Stopped {
            let (owed, applied) = (shared.ledger.slots(), shared.slowest(|worker| &worker.generation));
            outages.retain(|slot, _| owed.contains(slot));
            shared.update(|world| {
                for slot in owed {
                    outages.entry(slot).or_insert((fastrand::u64(..), world.generation + 1));
                }
                let view = |(name, first): &(u64, u64)| OutageView { name: *name, settled: applied >= *first };
                world.outages = outages.iter().map(|(slot, outage)| (slot.clone(), view(outage))).collect();
                world.map = Some(maps.borrow_and_update().clone());
                world.prefills_for.clone_from(&shared.clusters);
            });
            let generation = shared.world.borrow().generation;
            if shared.ledger.note_records(generation, |slot| outages.contains_key(slot)) {
                shared.nudge();
            }
            self.report(shared, &outages);
            tokio::select! {
                () = shared.attention.notified() => {}
                _ = maps.changed() => {}
                _ = worlds.changed() => {}
                () = tokio::time::sleep(REPORT_INTERVAL), if self.live.receiver_count() > 0 => {}
            }
        }
    }

    fn report(&self, shared: &Shared, outages: &BTreeMap<SlotId, (u64, u64)>) {
        let presence = Presence {
            cluster: shared.clusters[0].clone(),
            epoch: shared.slowest(|worker| &worker.epoch),
            prefilled: shared.prefilled.lock().clone(),
            reads: Some(shared.reads()),
            ..Presence::default()
        };
        let live = Live {
            routers: [(shared.incarnation, presence)].into(),
            outages: outages
                .iter()
                .map(|(slot, (name, _))| (slot.clone(), Outage { name: *name, revision: 0 }))
                .collect(),
            debts: outages.keys().map(|slot| (slot.clone(), [shared.incarnation].into())).collect(),
        };
        self.live.send_if_modified(|old| std::mem::replace(old, live) != *old);
    }
}
