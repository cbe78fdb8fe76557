//! Failover to the gutter.
//!
//! A gutter entry's key starts with the name of its slot's outage. Entries are read and stored only once the outage
//! has settled, that is, once every router sends that slot's invalidations to the gutter too.

use std::fmt::Write;
use std::rc::Rc;

use cistern_protocol::{Delete, Fault, Get, Mode, Op, Outcome, Reader, Role, Status, Store, Ttl, Turn};
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::{OPENING_WAIT, PEER_WAIT};
use sha2::{Digest, Sha256};

use super::Call;
use super::kinds::{as_if_evicted, is_conditional, refusal};
use crate::core::recovery;
use crate::core::route::{Gutter, Owed, Slot};
use crate::link::Reply;
use crate::testing::{self, Flaw};

/// Longer keys are hashed, so that the result is a key that any node takes, even in base64.
const LONGEST_KEPT: usize = 160;

fn entry_key(outage: u64, key: &[u8]) -> Vec<u8> {
    if key.len() <= LONGEST_KEPT {
        return [format!("{outage:016x}:").as_bytes(), key].concat();
    }
    let mut text = format!("{outage:016x}#");
    Sha256::digest(key).iter().for_each(|byte| write!(text, "{byte:02x}").expect("a String takes every write"));
    text.into_bytes()
}

/// The op with every TTL that it sets capped.
fn capped(mut op: Op, max_ttl: u32, unix_time: u32) -> Op {
    let cap = |ttl: Ttl| ttl.capped(max_ttl, unix_time);
    match &mut op {
        Op::Store(store) => store.ttl = cap(store.ttl),
        Op::Delete(delete) => {
            delete.ttl = delete.ttl.map(cap);
            // An emptied item would never expire.
            delete.invalidate &= !std::mem::take(&mut delete.empty);
        }
        Op::Get(Get { timing, .. }) | Op::Count(cistern_protocol::Count { timing, .. }) => {
            (timing.touch, timing.vivify) = (timing.touch.map(cap), timing.vivify.map(cap));
        }
        Op::Inspect | Op::Oversized { .. } => {}
    }
    op
}

/// An item that fits its own pool may not fit the gutter, which can have a lower limit and makes its key longer.
fn is_too_large(op: &Op, reply: &Reply) -> bool {
    matches!(op, Op::Store(_)) && reply.outcome.status == Status::Failed(Fault::TooLarge)
}

impl<'a> Call<'a> {
    async fn in_gutter(&self, gutter: &'a Gutter, outage: u64, op: &Op, value: &[u8]) -> Reply {
        let (key, engine) = (entry_key(outage, self.key), self.engine());
        let (call, op) = (Call { key: &key, ..*self }, capped(*op, gutter.max_ttl, engine.host.unix_time()));
        let reply = Box::pin(call.run_on(&gutter.table.path(&key, routing_hash(&key)), &op, value)).await;
        engine.counters().gutter_requests.add(1);
        engine.counters().gutter_hits.add((matches!(op, Op::Get(_)) && reply.outcome.is_hit()).into());
        reply
    }

    fn follows_outages(&self) -> bool {
        self.engine().board.trust.etcd.holds(self.engine().host.now())
    }

    /// Runs an op in the slot's gutter, if that may be read and stored to. A router that has lost etcd cannot know
    /// whether the outage has ended.
    pub(super) async fn in_open_gutter(&self, slot: &Slot, op: &Op, value: &[u8]) -> Option<Reply> {
        let current = self.follows_outages();
        self.engine().catch_up();
        let outage = slot.outage.get().filter(|outage| outage.settled && current)?;
        Some(self.in_gutter(self.routes.gutter_for(slot)?, outage.name, op, value).await)
    }

    /// Whether the slot's gutter has a node for this key, as far as can be told before the outage has a name.
    pub(super) fn has_gutter(&self, slot: &Slot) -> bool {
        let gutter = self.routes.gutter_for(slot).into_iter();
        let pools =
            gutter.flat_map(|it| it.table.before.iter().chain(it.table.after.iter().flat_map(|(_, after)| after)));
        pools.flat_map(|(_, pool)| pool.shares.iter().flatten()).any(|slot| slot.is_serving())
    }

    /// Asks for an outage if the slot has none, and gives it a moment to begin and to settle.
    async fn open_gutter(&self, slot: &Rc<Slot>) {
        let engine = self.engine();
        recovery::want_gutter(engine, slot);
        let is_needless = || slot.is_serving() || (slot.is_relayed() && slot.outage.get().is_none());
        if self.follows_outages() {
            // A request that has little time left is better off with a miss.
            let limit = |wait| {
                (engine.host.now() + wait).min(engine.host.now() + (self.effort.deadline - engine.host.now()) / 2)
            };
            engine.wait_until(limit(PEER_WAIT + OPENING_WAIT), || is_needless() || slot.outage.get().is_some()).await;
            engine.wait_until(limit(OPENING_WAIT), || slot.outage.get().is_none_or(|outage| outage.settled)).await;
        }
    }

    /// A read or a fill for a slot that is out of service.
    pub(super) async fn read_gutter(&self, slot: &Rc<Slot>, op: &Op, value: &[u8]) -> Reply {
        let has_gutter = self.has_gutter(slot);
        let leases = matches!(op, Op::Get(get) if get.leases()) && has_gutter;
        if leases {
            self.open_gutter(slot).await;
        } else if has_gutter {
            recovery::want_gutter(self.engine(), slot);
        }
        if let Some(reply) = self.ask(slot, op, value).await {
            return reply;
        }
        match self.in_open_gutter(slot, op, value).await {
            Some(reply) if is_too_large(op, &reply) => refusal(op, Fault::NoNode),
            Some(reply) => reply,
            // Within a second there will be a real lease to have.
            None if leases && slot.outage.get().is_some_and(|outage| !outage.settled) => {
                Outcome { waiting: true, ..Status::Done.into() }.into()
            }
            // A transparent reader has a wait of its own, which the client's time-out allows for.
            None if matches!(
                op,
                Op::Get(Get { transparent: Some(Reader { role: Role::Arrives | Role::Polls, .. }), .. })
            ) && has_gutter
                && self.follows_outages()
                && !slot.is_relayed() =>
            {
                Turn::Waits.miss(0).into()
            }
            None => refusal(op, Fault::NoNode),
        }
    }

    /// A write for a slot that is out of service.
    pub(super) async fn write_gutter(
        &self,
        slot: &'a Rc<Slot>,
        op: &Op,
        value: &[u8],
        is_source: bool,
    ) -> Result<Reply, Fault> {
        let (engine, has_gutter) = (self.engine(), self.has_gutter(slot));
        let (removes, owed) = (matches!(op, Op::Delete(_) | Op::Oversized { .. }), Owed::of(op, &*engine.host));
        if is_conditional(op) && !removes {
            if has_gutter {
                self.open_gutter(slot).await;
            }
            // Neither answer says that anything has changed, so the node's item can stay.
            if slot.is_relayed()
                && slot.outage.get().is_none()
                && matches!(op, Op::Store(Store { mode: Mode::Add, .. }))
            {
                return Ok(as_if_evicted(op));
            } else if !has_gutter && !slot.is_relayed() {
                recovery::check(engine, slot);
                return Err(Fault::NoNode);
            }
        }
        if testing::has(Flaw::RefusedSetsAreOwed) && !has_gutter && !removes {
            recovery::owe(engine, slot, |spool| spool.add(self.key, owed));
            return Err(Fault::NoNode);
        }
        let invalidated = self.invalidate(slot, owed, is_source).await;
        if !has_gutter && !removes && !slot.is_relayed() && !slot.is_serving() {
            // The old value has gone all the same, as it does when memcached cannot store a new one.
            return Err(Fault::NoNode);
        }
        let existed = invalidated?;
        if has_gutter {
            self.open_gutter(slot).await;
        }
        let mut reply = match self.in_open_gutter(slot, op, value).await {
            Some(reply)
                if !(is_too_large(op, &reply) || removes && reply.outcome.status == Status::Failed(Fault::NoPool)) =>
            {
                reply
            }
            _ => self.invalidate_gutter(slot, self.removal(op)).await.map(|()| as_if_evicted(op))?,
        };
        if existed && matches!(op, Op::Delete(Delete { compare: None, .. })) && reply.outcome.status == Status::Miss {
            reply.outcome.status = Status::Done;
        }
        Ok(reply)
    }

    /// Deletes the key's gutter entry, if the slot has an outage. Another router may have seen it settle already.
    pub(super) async fn invalidate_gutter(&self, slot: &Slot, owed: Owed) -> Result<(), Fault> {
        let Some((gutter, outage)) = self.routes.gutter_for(slot).zip(slot.outage.get()) else { return Ok(()) };
        let key = entry_key(outage.name, self.key);
        let chain = gutter.table.path(&key, routing_hash(&key)).chain();
        self.engine().counters().gutter_requests.add(1);
        Box::pin(Call { key: &key, ..*self }.invalidate_all(&chain, owed.in_gutter(), false)).await
    }
}
