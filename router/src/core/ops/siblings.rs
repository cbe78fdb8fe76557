//! Sends a delete on to the region's other clusters. That never fails it, and delays it by a few milliseconds at most.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use cistern_protocol::{Op, Status};
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::{SIBLING_TIMEOUT, SIBLING_WAIT};
use futures::future::join_all;
use tokio::sync::Notify;

use super::{Call, Effort, Origin};
use crate::core::engine::Engine;
use crate::core::recovery::{self, Unfinished};
use crate::core::route::{Owed, Routes, Slot};
use crate::testing::{self, Flaw};

/// The most deletes that one engine has on their way. Further ones go to the slots' spools, which are bounded too.
const UNDER_WAY: u64 = 2048;

/// One connection's deletes that the other clusters have yet to answer.
#[derive(Clone, Default)]
pub struct Siblings(Rc<(Cell<usize>, Notify)>);

impl Siblings {
    #[inline]
    pub fn are_told(&self) -> bool {
        self.0.0.get() == 0
    }

    /// Gives them a moment, so that with nothing failing a delete is done everywhere even if its router then dies.
    pub async fn await_briefly(&self, engine: &Engine) {
        let (now, answered) = (engine.host.now(), self.0.1.notified());
        if now >= engine.impatient_until.get() && engine.host.until(now + SIBLING_WAIT, answered).await.is_none() {
            testing::reached("a delete does not wait for a slow sibling");
            engine.impatient_until.set(now + SIBLING_TIMEOUT);
        }
    }
}

impl Origin<'_> {
    /// Call it once the client's own cluster has run `op` by these routes. A key with a routing prefix goes no further.
    #[inline]
    pub fn tell_siblings(&self, routes: &Rc<Routes>, key: &[u8], op: &Op, status: Status) {
        if let Op::Delete(delete) = op
            && (status == Status::Done || (status == Status::Miss && delete.compare.is_none()))
            && let Some(home) =
                routes.cluster_named(self.cluster).filter(|home| !routes.clusters[*home].siblings.is_empty())
            && !routes.has_prefix(home, key)
            && !testing::has(Flaw::LocalDeletes)
        {
            self.spread_delete(routes, home, key, op);
        }
    }

    fn spread_delete(&self, routes: &Rc<Routes>, home: usize, key: &[u8], op: &Op) {
        let (engine, hash) = (self.engine, routing_hash(key));
        let done: Vec<Rc<Slot>> = routes.path(home, key, hash).chain().into_iter().cloned().collect();
        // A value that is only marked stale stays of use there, as it does here.
        let owed = Owed::of(op, &*engine.host);
        engine.counters().sibling_deletes.add(1);
        if engine.lane().unfinished.load(SeqCst) >= UNDER_WAY {
            let chains: Vec<_> =
                routes.clusters[home].siblings.iter().map(|at| rest(routes, *at, key, &done)).collect();
            // A spool keeps no order between slots, and has no gutter, so it will do only for a key in one place.
            if chains.iter().all(|chain| chain.len() <= 1 && chain.iter().all(|slot| slot.outage.get().is_none())) {
                for slot in chains.iter().flatten() {
                    recovery::owe(engine, slot, |spool| spool.add_acknowledged(key, owed, engine.host.now()));
                }
                return;
            }
        }
        let (unfinished, waiting) = (Unfinished::new(engine), self.siblings.0.clone());
        let (cluster, key, used) = (self.cluster.to_owned(), key.to_vec(), routes.clone());
        waiting.0.update(|count| count + 1);
        let task = async move {
            deliver(&unfinished.0, &cluster, &key, &done, owed).await;
            drop(used);
            waiting.0.update(|count| count - 1);
            if waiting.0.get() == 0 {
                waiting.1.notify_waiters();
            }
        };
        // It counts against the budget, so that clients slow down before their deletes pile up without bound.
        let hold = engine.budget.hold(size_of_val(&task));
        engine.host.spawn(Box::pin(async move {
            task.await;
            drop(hold);
        }));
    }
}

/// A cluster's chain for the key, without the slots that are `done`.
fn rest<'a>(routes: &'a Routes, cluster: usize, key: &[u8], done: &[Rc<Slot>]) -> Vec<&'a Rc<Slot>> {
    let chain = routes.path(cluster, key, routing_hash(key)).chain();
    chain.into_iter().filter(|slot| !done.iter().any(|done| done.is_same_place(slot))).collect()
}

async fn deliver(engine: &Rc<Engine>, home: &str, key: &[u8], done: &[Rc<Slot>], owed: Owed) {
    let mut effort = Effort::background(engine);
    effort.patience = Some(SIBLING_TIMEOUT);
    let siblings = |routes: &Routes| routes.cluster_named(home).map(|home| routes.clusters[home].siblings.clone());
    let attempt = async |routes: &Rc<Routes>| {
        let tell = async |cluster| {
            let call = Call { effort: &effort, routes, cluster, key, client: None };
            let (chain, mut missed) = (rest(routes, cluster, key, done), false);
            // The client has its answer, so no slot can wait until an earlier one's outage has settled. What could not
            // be secured is still owed, and is delivered when it can be.
            for slot in &chain {
                let _ = call.invalidate_all(&[slot], owed, false).await;
                missed |= slot.trouble.get().is_some();
            }
            // A router that had not heard of that outage may have copied the old value down the chain since.
            if missed && chain.len() > 1 {
                let _ = call.invalidate_all(&chain, owed, false).await;
            }
        };
        join_all(siblings(routes).into_iter().flatten().map(tell)).await;
    };
    let spool = || {
        let routes = engine.routes();
        for slot in siblings(&routes).into_iter().flatten().flat_map(|cluster| rest(&routes, cluster, key, done)) {
            recovery::owe(engine, slot, |spool| spool.add_acknowledged(key, owed, engine.host.now()));
        }
    };
    // The client has its answer, so if trust in the map has ended since, the delete cannot wait for it to return.
    if !engine.trusts_map(engine.host.now()) {
        spool();
    }
    if effort.run(engine.write_grace(), attempt).await.is_err() {
        spool();
    }
}
