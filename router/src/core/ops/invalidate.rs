//! Removes a key from the slots of its chain, from the top, and from their gutters.

use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::Fault;
use cistern_servermap::timing::{PEER_WAIT, PROVEN_PEER_WAIT};

use super::Call;
use crate::core::recovery;
use crate::core::route::{Owed, Slot};
use crate::host::Moment;

/// A router that is cut off from a node refuses its writes once this many bytes of them wait for its peers.
const RELAY_BACKLOG: usize = 128 << 10;

impl<'a> Call<'a> {
    /// `more_follow` says that the last slot is not the end of the chain. After a failure it still goes on, so as to
    /// leave as little behind as it can.
    pub async fn invalidate_all(&self, slots: &[&'a Rc<Slot>], owed: Owed, more_follow: bool) -> Result<(), Fault> {
        let mut result = Ok(());
        for (place, slot) in slots.iter().enumerate() {
            let direct = self.invalidate(slot, owed, more_follow || place + 1 < slots.len()).await;
            result = result.and(direct.map(drop)).and(self.invalidate_gutter(slot, owed).await);
        }
        result
    }

    /// Invalidates the key at a slot, and says whether it was there. If that fails, the slot is owed it. If the slot
    /// `is_source` for others, it then waits until no router can be copying from it.
    pub(super) async fn invalidate(&self, slot: &Rc<Slot>, owed: Owed, is_source: bool) -> Result<bool, Fault> {
        let (engine, effort) = (self.engine(), self.effort);
        // Peers that have run an errand for the slot get longer for the next.
        let extra = || if slot.is_relayed() { PROVEN_PEER_WAIT - PEER_WAIT } else { Duration::ZERO };
        if let Some(link) = slot.reachable() {
            let now = engine.host.now();
            let sent = recovery::invalidate(&link, engine.terms(self.routes, effort.deadline), self.key, owed.at(now));
            // A debt stands in for the answer at no cost, so a node that is owed one may not use up the deadline.
            let in_debt = slot.trouble.get().is_some_and(|trouble| trouble.in_debt);
            let limit = if in_debt { now + (effort.deadline - now) / 3 } else { Moment::NEVER };
            if let Some(answer) = engine.host.until(limit, effort.await_leaving(extra(), &link, sent)).await
                && let Ok(existed) = effort.heed(answer).await
            {
                return Ok(existed);
            }
        }
        let is_clients = effort.patience.is_none() && !effort.sent.get();
        // An overflow would empty a node that is serving the other routers.
        let most = RELAY_BACKLOG.min(engine.board.settings.spool_size / 4);
        if is_clients && slot.is_relayed() && slot.spool.borrow().bytes() > most {
            return Err(Fault::CutOff);
        }
        let ticket = recovery::owe(engine, slot, |spool| match effort.patience {
            Some(_) => spool.add_acknowledged(self.key, owed, engine.host.now()),
            None => spool.add(self.key, owed),
        });
        let secured = recovery::secured(engine, slot, ticket, is_source, effort.deadline);
        // The spool may be on its way over a link that has come back and is too slow, with no debt to cover it.
        let secured = match slot.link().filter(|_| effort.patience.is_none()) {
            Some(link) => effort.await_leaving(extra(), &link, secured).await,
            None => secured.await,
        };
        secured.map(|()| false)
    }
}
