//! Writes. The op runs at the primary, and every other slot on the key's chain is invalidated before the answer.

use std::rc::Rc;

use cistern_protocol::{Delete, Fault, Mode, Op, Status, Store};
use cistern_servermap::Strategy;
use futures::future::join_all;

use super::{Call, backup, debt};
use crate::link::{Loss, Reply};
use crate::route::{Path, Share, Slot};

/// The paper's hold-off on deletes in a warming cluster, in seconds.
const WARMING_HOLD_OFF: u32 = 2;

pub(super) const INVALIDATE: Op =
    Op::Delete(Delete { compare: None, hold_off: 0, invalidate: false, ttl: None, empty: false, new_cas: 0 });

/// Whether the op's result depends on what is stored, so that running it twice is not the same as once.
fn is_conditional(op: &Op) -> bool {
    match op {
        Op::Store(store) => store.mode != Mode::Set || store.compare.is_some(),
        Op::Delete(delete) => delete.compare.is_some(),
        Op::Count(_) => true,
        Op::Get(_) | Op::Inspect | Op::Oversized { .. } => false,
    }
}

/// What to tell a client whose op was turned into an invalidation. Each is what it would have heard had the item been
/// evicted just before or after.
pub(super) fn as_if_evicted(op: &Op) -> Reply {
    match op {
        Op::Store(Store { mode: Mode::Set, compare: None, .. }) => Status::Done.into(),
        Op::Store(Store { compare: None, .. } | Store { mode: Mode::Append | Mode::Prepend, .. }) => {
            Status::NotStored.into()
        }
        Op::Oversized { .. } => Fault::TooLarge.into(),
        _ => Status::Miss.into(),
    }
}

impl<'a> Call<'a> {
    pub(super) async fn write(&self, path: &Path<'a>, share: Share<'a>, op: &Op, value: &[u8]) -> Result<Reply, Fault> {
        let mut op = *op;
        if let (Op::Delete(delete), true) = (&mut op, path.is_warming()) {
            delete.hold_off = delete.hold_off.max(WARMING_HOLD_OFF);
        }
        let asked = if let Op::Get(get) = &op { Some(get) } else { None };
        if is_conditional(&op) || asked.is_some() {
            self.fetch(path, share, None, asked).await;
        }
        let chain = path.chain();
        let mut existed = false;
        // Each copy that fails is owed the key, and so is not chosen again.
        let (mut reply, primary, place) = loop {
            let primary = share.primary();
            let place = chain.iter().position(|slot| Rc::ptr_eq(slot, primary)).expect("the primary is on the chain");
            existed |= self.invalidate_all(&chain[..place], true).await?;
            let Some(link) = primary.serving() else {
                if !Rc::ptr_eq(share.primary(), primary) {
                    continue;
                }
                break (self.write_gutter(primary, &op, value, place + 1 < chain.len()).await, primary, place);
            };
            match link.call(self.key, &op, value).await {
                Ok(reply) => break (Ok(reply), primary, place),
                Err(loss) if primary.retired.get() || (loss == Loss::Unanswered && is_conditional(&op)) => {
                    return self.abandon(path, &op).await;
                }
                Err(_) => debt::owe(self.worker, primary, Some(self.key)),
            }
        };

        let status = reply.as_ref().map_or(Status::Miss, |reply| reply.outcome.status);
        if status == Status::Exists
            || (status == Status::NotStored && matches!(op, Op::Store(Store { mode: Mode::Add, .. })))
        {
            return reply;
        }
        let stored = status == Status::Done && matches!(op, Op::Store(_) | Op::Count(_));
        if stored {
            // A router one phase behind may have written there meanwhile. Of two racing values, at most one stays.
            self.invalidate_all(&chain[..place], true).await?;
        }
        existed |= self.invalidate_all(&chain[place + 1..], false).await?;
        // A touch has invalidated the other copies just as a store has.
        if stored || (status == Status::Done && asked.is_some()) {
            self.spread(share, primary).await;
        }
        if let (Ok(reply), Op::Delete(_), Status::Miss, true) = (&mut reply, op, status, existed) {
            reply.outcome.status = Status::Done;
        }
        reply
    }

    /// Finishes a write whose first attempt went unanswered.
    pub(super) async fn resume(&self, slot: &Rc<Slot>, op: &Op) -> Option<Reply> {
        debt::owe(self.worker, slot, Some(self.key));
        if is_conditional(op) { Some(self.abandon(&self.path(), op).await.unwrap_or_else(Reply::from)) } else { None }
    }

    /// Gives up on an op that may or may not have run. With the key gone everywhere, it no longer matters which.
    async fn abandon(&self, path: &Path<'a>, op: &Op) -> Result<Reply, Fault> {
        self.invalidate_all(&path.chain(), false).await?;
        let has_place =
            path.serving.is_some_and(|share| share.primary().is_serving() || self.has_gutter(share.primary()));
        if has_place { Ok(as_if_evicted(op)) } else { Err(Fault::NoNode) }
    }

    /// A fill brings no news, so it invalidates nothing, and a lost one is owed to no one.
    pub(super) async fn fill(&self, share: Share<'a>, op: &Op, value: &[u8]) -> Reply {
        let reply = self.at_primary(share, op, value).await;
        if reply.outcome.status == Status::Done {
            self.spread(share, share.primary()).await;
        }
        reply
    }

    /// Refills the other copies that the strategy wants filled.
    async fn spread(&self, share: Share<'a>, primary: &'a Rc<Slot>) {
        match (share.pool.strategy, self.client) {
            (Some(Strategy::WriteAllReadAny), _) => {
                drop(join_all(share.copies.iter().map(|copy| self.refill(copy, primary))).await)
            }
            (Some(Strategy::WriteAnyReadAny), Some(client)) => self.refill(share.copy_for(client), primary).await,
            (Some(Strategy::PrimaryWithWarmBackup), _) => {
                share
                    .copies
                    .iter()
                    .filter(|copy| !Rc::ptr_eq(copy, primary))
                    .for_each(|copy| backup::enqueue(self, copy));
            }
            _ => {}
        }
    }

    /// Invalidates slots in order, and says whether any had the key. `more_follow` says that the last is not the end
    /// of the chain. After a failure it still goes on, so as to leave as little behind as it can.
    pub(super) async fn invalidate_all(&self, slots: &[&'a Rc<Slot>], more_follow: bool) -> Result<bool, Fault> {
        let mut result = Ok(false);
        for (place, slot) in slots.iter().enumerate() {
            let direct = self.invalidate(slot, more_follow || place + 1 < slots.len()).await;
            let in_gutter = self.invalidate_gutter(slot, 0).await;
            result = (|| Ok(result? | direct? | in_gutter?))();
        }
        result
    }

    /// Deletes the key at a slot, or else owes it. If the slot `is_source` for others, it then waits until no router
    /// can be copying from it.
    pub(super) async fn invalidate(&self, slot: &Rc<Slot>, is_source: bool) -> Result<bool, Fault> {
        if let Some(link) = slot.reachable()
            && let Ok(reply) = link.call(self.key, &INVALIDATE, &[]).await
            && !matches!(reply.outcome.status, Status::Failed(_))
        {
            return Ok(reply.outcome.status == Status::Done);
        }
        debt::owe(self.worker, slot, Some(self.key));
        debt::secured(self.worker, slot, is_source).await.map(|()| false)
    }
}
