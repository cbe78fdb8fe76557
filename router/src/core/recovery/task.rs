//! The task that sees one slot through its trouble.

use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::Errand;
use cistern_servermap::timing::{CUT_OFF_AFTER, ERRAND_LAG, PEER_WAIT, PROBATION, PROVEN_PEER_WAIT, RELAPSE, TICK};
use tracing::warn;

use super::{Unfinished, change_spool, pay};
use crate::core::engine::Engine;
use crate::core::route::{Instalment, Slot, Spool};
use crate::core::state::{Plea, Stage};
use crate::host::Moment;
use crate::link::Link;
use crate::testing::{self, Flaw};

/// The most keys in one instalment that is sent directly, and in one that goes through etcd.
const DIRECT_KEYS: usize = 512;
const ERRAND_KEYS: usize = 64;

struct Recovery<'a> {
    engine: &'a Engine,
    slot: &'a Slot,
    /// What the peers have been asked to deliver.
    errand: Option<Instalment>,
    /// No peer has delivered when asked, so the node is the fault.
    peers_failed: bool,
    /// Since when the peers have delivered and the link has not.
    cut_off_since: Option<Moment>,
    /// The other routers have been told of the trouble.
    pleading: bool,
    /// The connection on which the node has answered everything, and since when.
    healthy: Option<(u64, Moment)>,
}

/// Runs until the slot has had all that it is owed and has served its probation, or has left the map.
pub async fn recover(unfinished: Unfinished, slot: Rc<Slot>) {
    let engine = &*unfinished.0;
    let relapse = slot.relapse.get().filter(|(ended, _)| engine.host.now() < *ended + RELAPSE);
    let mut probation = relapse.map_or(Duration::ZERO, |(_, probation)| probation);
    let mut recovery = Recovery {
        engine,
        slot: &slot,
        errand: None,
        peers_failed: false,
        cut_off_since: None,
        pleading: false,
        healthy: None,
    };
    let mut failed = false;
    recovery.set_debt(testing::has(Flaw::RefusedSetsAreOwed) && !slot.spool.borrow().is_empty());
    loop {
        let delivered = match slot.reachable() {
            Some(link) => recovery.pay_directly(&link).await,
            None => false,
        };
        failed |= !delivered;
        let delivered = delivered || recovery.ask_peers().await;
        let (now, paid) = (engine.host.now(), slot.spool.borrow().is_empty());
        let in_debt = slot.trouble.get().is_some_and(|trouble| trouble.in_debt);
        probation = probation.max(if in_debt { PROBATION[0] } else { Duration::ZERO });
        // A write that ran out of time can leave a healthy slot owed, and that is no reason to doubt it.
        let proven = recovery.healthy.is_some_and(|(_, since)| !(failed || in_debt) || now >= since + probation);
        let needed = !slot.up.get() && slot.trouble.get().is_some_and(|trouble| trouble.wants_gutter || in_debt);
        if slot.retired.get() || (paid && ((proven && !needed) || engine.stage() >= Stage::Draining)) {
            break;
        }
        recovery.decide(now);
        engine.changed.notify_waiters();
        if paid || !delivered {
            let wanted = || slot.trouble.get().is_some_and(|trouble| trouble.wants_gutter);
            let (was_wanted, undecided) = (wanted(), !recovery.peers_failed);
            let is_news = || {
                (paid && !slot.spool.borrow().is_empty())
                    || wanted() != was_wanted
                    || recovery.plea(|plea| plea.done || (undecided && (plea.hopeless || plea.overdue)))
            };
            engine.wait_until(now + TICK, is_news).await;
        }
    }
    if failed {
        if probation > PROBATION[0] {
            testing::reached("a node that keeps failing is held out longer");
        }
        slot.relapse.set(Some((engine.host.now(), (probation * 2).clamp(PROBATION[0], PROBATION[1]))));
    }
    recovery.end();
}

impl Recovery<'_> {
    fn plea<T: Default>(&self, look: impl FnOnce(&Plea) -> T) -> T {
        let read = || self.engine.board.reports.lock().pleas.get(&(self.slot.id.clone(), self.engine.number)).map(look);
        self.pleading.then(read).flatten().unwrap_or_default()
    }

    fn change_plea(&mut self, change: impl FnOnce(&mut Plea)) {
        let key = (self.slot.id.clone(), self.engine.number);
        self.pleading = true;
        self.engine.board.report(|reports| change(reports.pleas.entry(key).or_default()));
    }

    fn withdraw_errand(&mut self) -> Option<Instalment> {
        let instalment = self.errand.take()?;
        self.change_plea(|plea| (plea.errand, plea.written, plea.done, plea.overdue) = (None, None, false, false));
        Some(instalment)
    }

    /// Sends the node some of what it is owed. The new connection has fenced the old one already.
    async fn pay_directly(&mut self, link: &Rc<Link>) -> bool {
        let (engine, slot) = (self.engine, self.slot);
        let instalment = slot.spool.borrow_mut().instalment(DIRECT_KEYS, &*engine.host);
        let paid = pay(link, engine.open_terms(), None, &instalment.flushes, &instalment.keys).await;
        let connection = link.connection().filter(|_| paid);
        let since = |connection| self.healthy.filter(|(then, _)| *then == connection);
        self.healthy = connection.map(|connection| since(connection).unwrap_or((connection, engine.host.now())));
        if paid {
            self.withdraw_errand();
            engine.counters().replayed.add(instalment.keys.len() as u64);
            change_spool(engine, slot, |spool| spool.settle(&instalment));
        }
        paid
    }

    /// Has the peers try, and waits a little for them. An errand that they have not run by then stands, in case they
    /// do later. Returns whether they have run one.
    async fn ask_peers(&mut self) -> bool {
        let (engine, slot) = (self.engine, self.slot);
        self.healthy = None;
        if !self.may_ask_peers() {
            self.withdraw_errand();
            return false;
        }
        if self.errand.is_none() && slot.is_relayed() && slot.spool.borrow().is_empty() {
            return false;
        }
        let has_verdict = |plea: &Plea| plea.done || plea.hopeless || plea.overdue;
        if self.errand.is_none() {
            let limit = engine.host.now() + self.post_errand() + TICK;
            engine.wait_until(limit, || self.plea(has_verdict) || !engine.world().following).await;
        }
        let Some(instalment) = self.plea(|plea| plea.done).then(|| self.withdraw_errand()).flatten() else {
            return false;
        };
        testing::reached("a peer runs an errand");
        engine.counters().relayed.add(instalment.keys.len() as u64);
        change_spool(engine, slot, |spool| spool.settle(&instalment));
        slot.change_trouble(|trouble| (trouble.relayed, trouble.wants_gutter) = (true, false));
        self.peers_failed = false;
        true
    }

    fn may_ask_peers(&self) -> bool {
        self.engine.board.settings.errands && self.slot.up.get() && !testing::has(Flaw::NoErrands)
    }

    /// Returns how long the peers have for it.
    fn post_errand(&mut self) -> Duration {
        let (engine, slot, now) = (self.engine, self.slot, self.engine.host.now());
        let instalment = slot.spool.borrow_mut().instalment(ERRAND_KEYS, &*engine.host);
        let fence = Some((slot.owner.id, slot.owner.opened.get())).filter(|(_, opened)| *opened > 0);
        // An old server cannot close another's connection. Its owner undoes what arrives late on it.
        let fence = fence.filter(|_| !slot.id.is_adopted());
        let errand = Errand {
            id: fastrand::u64(..),
            slot: slot.id.clone(),
            fence: fence.filter(|_| !testing::has(Flaw::NoFence)),
            flushes: instalment.flushes.clone(),
            keys: instalment.keys.clone(),
        };
        let patience = if slot.is_relayed() && slot.outage.get().is_none() { PROVEN_PEER_WAIT } else { PEER_WAIT };
        self.change_plea(|plea| (plea.errand, plea.patience) = (Some((now, errand)), patience));
        self.errand = Some(instalment);
        patience
    }

    /// Enters a debt if the node is the fault, and leaves it if the peers have shown that it is not.
    fn decide(&mut self, now: Moment) {
        let slot = self.slot;
        self.peers_failed |= !self.may_ask_peers() || self.plea(|plea| plea.hopeless || plea.overdue);
        let relayed = slot.is_relayed() && !self.peers_failed;
        self.cut_off_since = (relayed && self.healthy.is_none()).then(|| self.cut_off_since.unwrap_or(now));
        let cut_off = self.cut_off_since.is_some_and(|since| now >= since + CUT_OFF_AFTER);
        slot.change_trouble(|trouble| (trouble.relayed, trouble.cut_off) = (relayed, cut_off));
        if cut_off != self.plea(|plea| plea.cut_off) {
            if cut_off {
                warn!(slot = %slot.id, "other routers reach this slot's node, and this one does not");
                testing::reached("a router finds that it is the fault");
            }
            self.change_plea(|plea| plea.cut_off = cut_off);
        }
        let (trouble, paid) = (slot.trouble.get().unwrap_or_default(), slot.spool.borrow().is_empty());
        let backlog = slot.spool.borrow().backlog_since(ERRAND_KEYS * 2);
        if relayed && paid {
            self.set_debt(false);
        } else if self.peers_failed && (trouble.wants_gutter || (self.healthy.is_none() && !paid)) {
            self.set_debt(true);
        } else if self.healthy.is_none() && !trouble.in_debt && backlog.is_some_and(|since| now >= since + ERRAND_LAG) {
            // These deletes can no longer be refused, so the slot must not be read until it has had them.
            testing::reached("deletes for a sibling outrun their errands");
            self.set_debt(true);
        }
    }

    fn set_debt(&self, in_debt: bool) {
        let (board, slot) = (&self.engine.board, self.slot);
        if slot.trouble.get().is_some_and(|trouble| trouble.in_debt != in_debt) {
            if in_debt {
                board.ledger.join(&slot.id);
            } else {
                board.ledger.leave(&slot.id);
            }
            slot.change_trouble(|trouble| trouble.in_debt = in_debt);
            board.attention.notify_one();
        }
    }

    fn end(self) {
        let (engine, slot) = (self.engine, self.slot);
        change_spool(engine, slot, Spool::write_off);
        self.set_debt(false);
        slot.trouble.set(None);
        if self.pleading {
            engine.board.report(|reports| drop(reports.pleas.remove(&(slot.id.clone(), engine.number))));
        }
        engine.changed.notify_waiters();
    }
}
