//! Failover to the gutter.
//!
//! A gutter entry's key starts with the name of its slot's outage. Entries are read and stored only once the outage
//! has settled, that is, once every router sends that slot's invalidations to the gutter too.

use std::fmt::Write;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cistern_protocol::{Delete, Fault, Op, Outcome, Status, Ttl};
use cistern_servermap::hash::routing_hash;
use sha2::{Digest, Sha256};

use super::write::as_if_evicted;
use super::{Call, debt, refusal, unix_now};
use crate::link::Reply;
use crate::route::{Gutter, Slot};

/// How long a request waits for an outage to settle. That takes a few milliseconds, unless a router has just died.
const OPENING_WAIT: Duration = Duration::from_millis(100);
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
fn capped(mut op: Op, max_ttl: u32) -> Op {
    let cap = |ttl: Ttl| ttl.capped(max_ttl, unix_now());
    match &mut op {
        Op::Store(store) => store.ttl = cap(store.ttl),
        Op::Delete(delete) => {
            delete.ttl = delete.ttl.map(cap);
            // An emptied item would never expire.
            delete.invalidate &= !std::mem::take(&mut delete.empty);
        }
        Op::Get(cistern_protocol::Get { timing, .. }) | Op::Count(cistern_protocol::Count { timing, .. }) => {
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
        let key = entry_key(outage, self.key);
        let call = Call { key: &key, ..*self };
        let reply =
            Box::pin(call.run_on(&gutter.table.path(&key, routing_hash(&key)), &capped(*op, gutter.max_ttl), value))
                .await;
        let counters = self.worker.counters();
        counters.gutter_requests.add(1);
        counters.gutter_hits.add((matches!(op, Op::Get(_)) && reply.outcome.is_hit()).into());
        reply
    }

    /// Runs an op in the slot's gutter, if that may be read and stored to. A router that has lost etcd cannot know
    /// whether the outage has ended.
    pub(super) async fn in_open_gutter(&self, slot: &Slot, op: &Op, value: &[u8]) -> Option<Reply> {
        let current = self.worker.shared.outages_trusted.holds(Instant::now());
        self.worker.catch_up();
        let outage = slot.outage.get().filter(|outage| outage.settled && current)?;
        Some(self.in_gutter(self.routes.gutter_for(slot)?, outage.name, op, value).await)
    }

    /// Whether the slot's gutter has a node for this key, as far as can be told before the outage has a name.
    pub(super) fn has_gutter(&self, slot: &Slot) -> bool {
        let pools = self.routes.gutter_for(slot).into_iter().flat_map(|gutter| gutter.table.stages());
        pools.flatten().any(|slot| slot.is_serving())
    }

    /// Starts an outage if the slot has none, and gives it a moment to settle.
    async fn open_gutter(&self, slot: &Rc<Slot>) {
        if slot.outage.get().is_none() && !slot.is_serving() {
            debt::owe(self.worker, slot, None);
        }
        let opens = || slot.is_serving() || slot.outage.get().is_some_and(|outage| outage.settled);
        if self.worker.shared.outages_trusted.holds(Instant::now()) {
            self.worker.wait_until(OPENING_WAIT, opens).await;
        }
    }

    /// A read or a fill for a slot that is out of service.
    pub(super) async fn read_gutter(&self, slot: &Rc<Slot>, op: &Op, value: &[u8]) -> Reply {
        let leases = matches!(op, Op::Get(get) if get.leases()) && self.has_gutter(slot);
        if leases {
            self.open_gutter(slot).await;
        }
        match self.in_open_gutter(slot, op, value).await {
            Some(reply) if is_too_large(op, &reply) => refusal(op, Fault::NoNode),
            Some(reply) => reply,
            // Within a second there will be a real lease to have.
            None if leases && slot.outage.get().is_some_and(|outage| !outage.settled) => {
                Outcome { waiting: true, ..Status::Done.into() }.into()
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
        let removes = matches!(op, Op::Delete(_) | Op::Oversized { .. });
        let has_gutter = self.has_gutter(slot);
        if !has_gutter && !removes {
            // The client is told at once, but the old value should still go.
            debt::owe(self.worker, slot, Some(self.key));
            return Err(Fault::NoNode);
        }
        let existed = self.invalidate(slot, is_source).await?;
        if has_gutter {
            self.open_gutter(slot).await;
        }
        let hold_off = if let Op::Delete(delete) = op { delete.hold_off } else { 0 };
        let mut reply = match self.in_open_gutter(slot, op, value).await {
            Some(reply)
                if !(is_too_large(op, &reply) || removes && reply.outcome.status == Status::Failed(Fault::NoPool)) =>
            {
                reply
            }
            _ => self.invalidate_gutter(slot, hold_off).await.map(|_| as_if_evicted(op))?,
        };
        if existed && matches!(op, Op::Delete(Delete { compare: None, .. })) && reply.outcome.status == Status::Miss {
            reply.outcome.status = Status::Done;
        }
        Ok(reply)
    }

    /// Deletes the key's gutter entry, if the slot has an outage. Another router may have seen it settle already.
    pub(super) async fn invalidate_gutter(&self, slot: &Slot, hold_off: u32) -> Result<bool, Fault> {
        let Some((gutter, outage)) = self.routes.gutter_for(slot).zip(slot.outage.get()) else { return Ok(false) };
        let delete = Op::Delete(Delete { hold_off, ..Delete::default() });
        match self.in_gutter(gutter, outage.name, &delete, &[]).await.outcome.status {
            Status::Failed(fault) if fault != Fault::NoPool => Err(fault),
            status => Ok(status == Status::Done),
        }
    }
}
