//! A client's request, from its arrival to its answer.

use std::rc::Rc;

use cistern_protocol::{Fault, Mode, Op, Request, Status};
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::{PROMPT, READ_GRACE};
use futures::future::join_all;

use super::exchange::takes_steps;
use super::kinds::{is_fill, is_news, is_repeatable, is_simple, refusal};
use super::{Call, Effort, Leases, Siblings};
use crate::core::engine::Engine;
use crate::core::recovery;
use crate::core::route::{Audience, Client, Owed, Routes, Slot};
use crate::host::Moment;
use crate::link::{Link, Reply};
use crate::testing::{self, Flaw};

/// The client connection behind a request.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub engine: &'a Rc<Engine>,
    pub cluster: &'a str,
    pub client: Client,
    pub leases: &'a Leases,
    pub siblings: &'a Siblings,
    /// When the request was read.
    pub began: Moment,
    pub hung_up: &'a dyn Fn() -> bool,
}

/// Where a request can be sent with nothing else to do first.
pub struct Direct<'a> {
    pub link: Rc<Link>,
    pub slot: &'a Rc<Slot>,
    pub key: &'a [u8],
    /// A miss there is not the answer.
    pub miss_goes_on: bool,
}

impl<'a> Origin<'a> {
    /// `home` is the place of the client's cluster in `routes`, and `hash` that of the key without its routing prefix.
    #[inline(always)]
    pub fn direct<'r>(
        &self,
        routes: &'r Routes,
        home: Option<usize>,
        request: &'r Request<'_>,
        hash: u64,
    ) -> Option<Direct<'r>> {
        let Ok((Audience::One(cluster), key)) = routes.address(home, &request.key) else { return None };
        let (pool, slot, miss_goes_on) = match (routes.sole_slot(cluster, key, hash), &request.op) {
            (Some((pool, slot)), _) => (pool, slot, false),
            (None, Op::Get(get)) if !request.op.is_write() && is_simple(get) => {
                let path = routes.path(cluster, key, hash);
                let share = path.serving.filter(|_| !path.is_copying() || routes.gate.open.get())?;
                let slot = share.copy_for(self.client);
                let more = path.is_copying() || !Rc::ptr_eq(slot, share.primary());
                (!(more && get.leases())).then_some((share.pool, slot, more))?
            }
            (None, _) => return None,
        };
        let link = slot.serving()?;
        let is_too_large = matches!(request.op, Op::Store(_)) && !pool.fits(key, request.value);
        (!is_too_large && !takes_steps(routes, &link, &request.op)).then_some(Direct { link, slot, key, miss_goes_on })
    }

    pub(super) fn effort(&self) -> Effort<'a> {
        Effort::new(self.engine, self.began, self.hung_up)
    }

    /// Carries out any request, whatever state the slots are in. `unanswered` is the slot that it was sent to directly,
    /// if it is a write that may have run there.
    pub async fn run(self, key: &[u8], op: &Op, value: &[u8], unanswered: Option<&Rc<Slot>>) -> Reply {
        let effort = self.effort();
        if let Some(slot) = unanswered.filter(|_| is_news(op)) {
            let (owed, routes) = (Owed::of(op, &*self.engine.host), self.engine.routes());
            let stored = routes.without_prefix(routes.cluster_named(self.cluster), key);
            recovery::owe(self.engine, slot, |spool| spool.add(stored, owed));
            effort.sent.set(!is_repeatable(op) && !testing::has(Flaw::RetryUnanswered));
        }
        self.perform(&effort, key, op, value).await
    }

    /// Reads again a value of this size, for which there was no room the first time.
    pub async fn fetch_deferred(self, key: &[u8], op: &Op, size: usize) -> Reply {
        let effort = self.effort();
        effort.make_room(size).await;
        self.perform(&effort, key, op, &[]).await
    }

    async fn perform(self, effort: &Effort<'_>, key: &[u8], op: &Op, value: &[u8]) -> Reply {
        let writes = is_news(op);
        let attempt = async |routes: &Rc<Routes>| {
            if !writes && !is_fill(op) && effort.is_abandoned() {
                return (refusal(op, Fault::Late), None);
            }
            (self.attempt(effort, routes, key, op, value).await, Some(routes.clone()))
        };
        match effort.run(if writes { self.engine.write_grace() } else { READ_GRACE }, attempt).await {
            Ok((reply, Some(routes))) if writes && !matches!(reply.outcome.status, Status::Failed(_)) => {
                self.make_good(routes, key).await.map_or_else(Reply::from, |()| reply)
            }
            Ok((reply, _)) => reply,
            Err(fault) if writes => {
                if effort.sent.get() {
                    self.leave_nothing(key);
                }
                fault.into()
            }
            Err(fault) => refusal(op, fault),
        }
    }

    async fn attempt(self, effort: &Effort<'_>, routes: &Rc<Routes>, asked: &[u8], op: &Op, value: &[u8]) -> Reply {
        let call = |cluster, key| Call { effort, routes, cluster, key, client: Some(self.client) };
        let (call, op, value) = match (routes.address(routes.cluster_named(self.cluster), asked), op) {
            (Err(fault @ Fault::UnknownRoute), _) => return fault.into(),
            (Err(fault), _) => return refusal(op, fault),
            (Ok((Audience::One(cluster), key)), Op::Store(store)) if !call(cluster, key).fits(value) => {
                let removes = store.mode == Mode::Set && store.compare.is_none();
                (call(cluster, key), &Op::Oversized { removes }, &[][..])
            }
            (Ok((Audience::One(cluster), key)), _) => (call(cluster, key), op, value),
            (Ok((Audience::Many(clusters), key)), Op::Delete(delete)) if delete.compare.is_none() => {
                let deletes = clusters.into_iter().map(async |cluster| {
                    let call = call(cluster, key);
                    call.run_on(&call.path(), op, value).await.outcome.status
                });
                // A cluster with no pool for the key has nothing to delete.
                let weight = |status: &Status| match status {
                    Status::Failed(Fault::NoPool) => 0,
                    Status::Failed(_) => 3,
                    Status::Done => 2,
                    _ => 1,
                };
                return Box::pin(join_all(deletes)).await.into_iter().max_by_key(weight).unwrap_or_default().into();
            }
            (Ok((Audience::Many(_), _)), _) => return Fault::NotBroadcastable.into(),
        };
        let path = call.path();
        let reply = match effort.sent.get() {
            true => call.abandon(&path, op).await.unwrap_or_else(Reply::from),
            false => call.run_on(&path, op, value).await,
        };
        self.tell_siblings(routes, asked, op, reply.outcome.status);
        reply
    }

    /// Has a write whose outcome is unknown removed in the background, wherever it may have landed.
    fn leave_nothing(self, key: &[u8]) {
        let routes = self.engine.routes();
        if let Ok((Audience::One(cluster), key)) = routes.address(routes.cluster_named(self.cluster), key) {
            for slot in routes.path(cluster, key, routing_hash(key)).chain() {
                recovery::owe(self.engine, slot, |spool| spool.add(key, Owed::default()));
            }
        }
    }

    /// Whether the request has taken so long that the map may have moved on without its router.
    #[inline]
    pub fn is_slow(&self) -> bool {
        self.engine.host.now() > self.began + PROMPT
    }

    /// Makes a slow write good under the latest map. While a router is frozen, the others may change a slot's rank, or
    /// finish a resize and copy the old value to a slot that this write never went to.
    pub async fn make_good(self, used: Rc<Routes>, key: &[u8]) -> Result<(), Fault> {
        if !self.is_slow() || (self.engine.trusts_map(self.engine.host.now()) && self.engine.routes().era == used.era) {
            return Ok(());
        }
        // The write is done, so a router that was frozen past its deadline need not fail it for that.
        let was_frozen = self.engine.host.now() > self.engine.deadline(self.began) + PROMPT;
        let effort = if was_frozen { Effort::background(self.engine) } else { self.effort() };
        let chase = async |routes: &Rc<Routes>| {
            let (audience, key) = routes.address(routes.cluster_named(self.cluster), key)?;
            for cluster in audience.clusters().into_iter().filter(|_| routes.era != used.era) {
                let call = Call { effort: &effort, routes, cluster, key, client: None };
                let was = used.cluster_named(&routes.map.clusters[cluster].name);
                let (chain, was) = (call.path().chain(), was.map(|was| used.path(was, key, routing_hash(key)).chain()));
                if !chain.iter().copied().map(Rc::as_ptr).eq(was.into_iter().flatten().map(Rc::as_ptr)) {
                    testing::reached("a write follows a map that overtook it");
                    call.invalidate_all(&chain, Owed::default(), false).await?;
                }
            }
            Ok(())
        };
        Box::pin(effort.run(self.engine.write_grace(), chase)).await?
    }
}
