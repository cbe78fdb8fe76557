//! Writes. The op runs at the primary, and every other slot on the key's chain is invalidated before the answer.

use std::rc::Rc;

use cistern_protocol::{Fault, Mode, Op, Outcome, Status, Store};
use cistern_servermap::Strategy;
use futures::future::join_all;

use super::kinds::{as_if_evicted, is_conditional, is_repeatable};
use super::old_server::meets_leases;
use super::{Call, backup};
use crate::core::recovery;
use crate::core::route::{Owed, Path, Share, Slot};
use crate::link::{Loss, Reply};
use crate::testing::{self, Flaw};

/// The answer to an op that would change nothing, given the item that it would meet.
fn futile(op: &Op, item: &Outcome) -> Option<Status> {
    match op {
        Op::Store(Store { mode: Mode::Add, .. }) => Some(Status::NotStored),
        Op::Store(Store { mode: Mode::Set, compare: Some(cas), invalidate: false, .. }) if *cas != item.cas => {
            Some(Status::Exists)
        }
        _ => None,
    }
}

impl<'a> Call<'a> {
    pub(super) async fn write(&self, path: &Path<'a>, share: Share<'a>, op: &Op, value: &[u8]) -> Result<Reply, Fault> {
        let asked = if let Op::Get(get) = op { Some(get) } else { None };
        // An item that is moving is brought to its new owner before it is removed from the old. So it is never in
        // neither place, and every write to it takes effect at one node, in one order.
        let item = self.fetch(path, share, None, asked).await;
        // A lock that is held in a sibling cluster stays held there.
        if let Some(status) = item.and_then(|item| futile(op, &item.outcome)) {
            return Ok(status.into());
        }
        let followed;
        let op = match op {
            Op::Store(store @ Store { transparent: Some(filler), .. }) if path.is_copying() => {
                let transparent = Some(Box::pin(self.follow_miss(path, share.primary(), *filler)).await);
                followed = Op::Store(Store { transparent, ..*store });
                &followed
            }
            _ => op,
        };
        let (engine, chain, removal) = (self.engine(), path.chain(), self.removal(op));
        // Each copy that fails is in trouble, and so is not chosen again.
        let (reply, primary, place) = loop {
            let primary = share.primary();
            let place = chain.iter().position(|slot| Rc::ptr_eq(slot, primary)).expect("the primary is on the chain");
            let mut first = share.copies.iter().filter(|copy| copy.is_serving() || copy.is_cut_off());
            if is_conditional(op) && first.next().is_some_and(|copy| !copy.is_serving() && copy.outage.get().is_none())
            {
                // Other routers' clients are using the counter or the lock, and it must not be taken from them.
                return Err(Fault::CutOff);
            }
            self.invalidate_all(&chain[..place], removal, true).await?;
            if !is_repeatable(op) && self.effort.is_abandoned() {
                return if is_conditional(op) { Err(Fault::Late) } else { self.abandon(path, op).await };
            }
            let Some(link) = primary.serving() else {
                if !Rc::ptr_eq(share.primary(), primary) {
                    continue;
                }
                break (Box::pin(self.write_gutter(primary, op, value, place + 1 < chain.len())).await, primary, place);
            };
            let once = !is_repeatable(op) && (is_conditional(op) || !testing::has(Flaw::RetryUnanswered));
            let exchange = self.exchange(&link, once);
            let answer = if self.routes.copies_back && meets_leases(&link, op) {
                Box::pin(exchange.run_past_leases(op, value)).await
            } else {
                exchange.run(op, value).await
            };
            match answer {
                Ok(reply) => break (Ok(reply), primary, place),
                Err(Loss::Late) => return Err(Fault::Late),
                Err(loss) if primary.retired.get() || (loss == Loss::Unanswered && once) => {
                    recovery::owe(engine, primary, |spool| spool.add(self.key, removal));
                    return self.abandon(path, op).await;
                }
                Err(_) => recovery::begin(engine, primary),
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
            self.invalidate_all(&chain[..place], removal, true).await?;
        }
        self.invalidate_all(&chain[place + 1..], removal, false).await?;
        // A touch has invalidated the other copies just as a store has.
        if stored || (status == Status::Done && asked.is_some()) {
            self.spread(share, primary).await;
        }
        reply
    }

    /// Gives up on an op that may or may not have run. With the key gone everywhere, it no longer matters which.
    pub(super) async fn abandon(&self, path: &Path<'a>, op: &Op) -> Result<Reply, Fault> {
        testing::reached("a write with an unknown outcome is removed");
        Box::pin(self.invalidate_all(&path.chain(), Owed::default(), false)).await?;
        let has_place = |slot: &Rc<Slot>| slot.is_serving() || slot.is_relayed() || self.has_gutter(slot);
        if path.serving.is_some_and(|share| has_place(share.primary())) {
            Ok(as_if_evicted(op))
        } else {
            Err(Fault::NoNode)
        }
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
        let backups = || share.copies.iter().filter(|copy| !Rc::ptr_eq(copy, primary));
        match (share.pool.strategy, self.client) {
            (Some(Strategy::WriteAllReadAny), _) => {
                drop(join_all(share.copies.iter().map(|copy| self.refill(copy, primary))).await)
            }
            (Some(Strategy::WriteAnyReadAny), Some(client)) => {
                let own = share.copy_for(client);
                self.refill(own, primary).await;
                // A copy that no client of its zone has read would be cold when another zone is lost.
                if share.pool.spans_zones {
                    backups().filter(|copy| !Rc::ptr_eq(copy, own)).for_each(|copy| backup::enqueue(self, copy));
                }
            }
            (Some(Strategy::PrimaryWithWarmBackup), _) => backups().for_each(|copy| backup::enqueue(self, copy)),
            _ => {}
        }
    }
}
