//! The task that sees one slot through its trouble.

use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::Errand;
use cistern_servermap::timing::{PEER_WAIT, PROBATION, PROVEN_PEER_WAIT, RELAPSE, TICK};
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
    /// What the peers have been asked to deliver, and until when they are waited for.
    errand: Option<(Instalment, Moment)>,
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
    let mut recovery = Recovery { engine, slot: &slot, errand: None, pleading: false, healthy: None };
    let mut failed = false;
    while !slot.retired.get() {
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
        if paid && ((proven && !needed) || engine.stage() >= Stage::Draining) {
            break;
        }
        recovery.decide(now);
        engine.changed.notify_waiters();
        if paid || !delivered {
            let wanted = || slot.trouble.get().is_some_and(|trouble| trouble.wants_gutter);
            let (was_wanted, relayed) = (wanted(), slot.is_relayed());
            let is_news = || {
                (paid && !slot.spool.borrow().is_empty())
                    || wanted() != was_wanted
                    || recovery.plea(|plea| plea.done || (relayed && plea.hopeless))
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
        let (instalment, _) = self.errand.take()?;
        self.change_plea(|plea| (plea.errand, plea.done) = (None, false));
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
        if !engine.board.settings.errands || !slot.up.get() || testing::has(Flaw::NoErrands) {
            self.withdraw_errand();
            slot.change_trouble(|trouble| trouble.relayed_since = None);
            return false;
        }
        if self.errand.is_none() && slot.is_relayed() && slot.spool.borrow().is_empty() {
            return false;
        }
        let due = match &self.errand {
            Some((_, due)) => *due,
            None => self.post_errand(),
        };
        engine.wait_until(due, || self.plea(|plea| plea.done || plea.hopeless) || !engine.world().following).await;
        let Some(instalment) = self.plea(|plea| plea.done).then(|| self.withdraw_errand()).flatten() else {
            slot.change_trouble(|trouble| trouble.relayed_since = None);
            return false;
        };
        testing::reached("a peer runs an errand");
        engine.counters().relayed.add(instalment.keys.len() as u64);
        change_spool(engine, slot, |spool| spool.settle(&instalment));
        slot.change_trouble(|trouble| {
            (trouble.relayed_since, trouble.wants_gutter) = (trouble.relayed_since.or(Some(engine.host.now())), false);
        });
        true
    }

    /// Returns until when to wait for it.
    fn post_errand(&mut self) -> Moment {
        let (engine, slot, now) = (self.engine, self.slot, self.engine.host.now());
        let instalment = slot.spool.borrow_mut().instalment(ERRAND_KEYS, &*engine.host);
        let fence = Some((slot.owner.id, slot.owner.opened.get())).filter(|(_, opened)| *opened > 0);
        let errand = Errand {
            id: fastrand::u64(..),
            slot: slot.id.clone(),
            fence: fence.filter(|_| !testing::has(Flaw::NoFence)),
            flushes: instalment.flushes.clone(),
            keys: instalment.keys.clone(),
        };
        self.change_plea(|plea| (plea.errand, plea.done) = (Some((now, errand)), false));
        self.errand.insert((instalment, now + if slot.is_relayed() { PROVEN_PEER_WAIT } else { PEER_WAIT })).1
    }

    /// Enters a debt if the node is the fault, and leaves it if the peers have shown that it is not.
    fn decide(&mut self, now: Moment) {
        let slot = self.slot;
        if self.plea(|plea| plea.hopeless) || !slot.up.get() {
            slot.change_trouble(|trouble| trouble.relayed_since = None);
        }
        let cut_off = slot.is_cut_off(now);
        if cut_off != self.plea(|plea| plea.cut_off) {
            if cut_off {
                warn!(slot = %slot.id, "other routers reach this slot's node, and this one does not");
                testing::reached("a router finds that it is the fault");
            }
            self.change_plea(|plea| plea.cut_off = cut_off);
        }
        let (trouble, paid) = (slot.trouble.get().unwrap_or_default(), slot.spool.borrow().is_empty());
        if slot.is_relayed() && paid {
            self.set_debt(false);
        } else if !slot.is_relayed() && (trouble.wants_gutter || (self.healthy.is_none() && !paid)) {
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
