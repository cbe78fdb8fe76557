//! A slot in trouble: one that an engine cannot reach, or that has missed a write.
//!
//! What it missed waits in a spool, and is delivered in the first of three ways that works. The engine sends it itself.
//! Or a peer does, as an errand, and the slot goes on serving the other routers. Or else the node is the fault, and the
//! spool becomes a debt: it is recorded in etcd, and no router reads from the slot until it has been paid.

mod payment;
mod task;

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use cistern_protocol::Fault;
use tracing::warn;

use super::engine::Engine;
use super::route::{Slot, Spool, Trouble};
use crate::host::Moment;
use crate::testing::{self, Flaw};
pub use payment::{invalidate, pay};

/// Counts a task that may have invalidations to deliver, which a router that is leaving waits for.
pub struct Unfinished(pub Rc<Engine>);

impl Unfinished {
    pub fn new(engine: &Rc<Engine>) -> Self {
        engine.lane().unfinished.fetch_add(1, SeqCst);
        Self(engine.clone())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.0.lane().unfinished.fetch_sub(1, SeqCst);
    }
}

/// Stops using a slot until it has recovered.
pub fn begin(engine: &Rc<Engine>, slot: &Rc<Slot>) {
    if slot.trouble.get().is_none() {
        slot.trouble.set(Some(Trouble::default()));
        engine.host.spawn(Box::pin(task::recover(Unfinished::new(engine), slot.clone())));
    }
}

/// The same, if its link has failed.
pub fn check(engine: &Rc<Engine>, slot: &Rc<Slot>) {
    if slot.up.get() && slot.reachable().is_none() {
        begin(engine, slot);
    }
}

/// Asks for an outage, so that the slot's gutter can open. There will be none if the peers reach the node.
pub fn want_gutter(engine: &Rc<Engine>, slot: &Rc<Slot>) {
    if slot.outage.get().is_none() && !slot.is_serving() && !slot.is_relayed() {
        begin(engine, slot);
        if slot.trouble.get().is_some_and(|trouble| !trouble.wants_gutter) {
            slot.change_trouble(|trouble| trouble.wants_gutter = true);
            engine.changed.notify_waiters();
        }
    }
}

/// Adds to what the slot is owed. Returns the ticket with which to wait for that to be [`secured`].
pub fn owe(engine: &Rc<Engine>, slot: &Rc<Slot>, add: impl FnOnce(&mut Spool)) -> u64 {
    begin(engine, slot);
    if slot.spool.borrow().is_empty() {
        engine.changed.notify_waiters();
    }
    change_spool(engine, slot, add);
    if testing::has(Flaw::NoDebts) {
        change_spool(engine, slot, Spool::write_off);
    }
    if engine.spooled.get() > engine.board.settings.spool_size {
        // Not this slot's, which may have had only a hiccup while another's outage took up the room.
        let largest = engine.most_owed().unwrap_or_else(|| slot.clone());
        warn!(slot = %largest.id, "the spool is full; the node will be emptied when it returns");
        testing::reached("a spool overflows");
        engine.counters().spool_overflows.add(1);
        change_spool(engine, &largest, |spool| spool.owe_everything(engine.host.now()));
    }
    slot.spool.borrow().ticket()
}

fn change_spool(engine: &Engine, slot: &Slot, change: impl FnOnce(&mut Spool)) {
    let spool = &mut *slot.spool.borrow_mut();
    let before = spool.bytes();
    change(spool);
    engine.spooled.update(|spooled| spooled + spool.bytes() - before);
    engine.counters().spooled_bytes.set(engine.spooled.get() as u64);
}

/// Waits until a write that the slot missed may be acknowledged: it has been delivered, or the debt is on record. With
/// `settled`, every router must also know of that debt.
pub async fn secured(engine: &Engine, slot: &Slot, ticket: u64, settled: bool, deadline: Moment) -> Result<(), Fault> {
    let board = &engine.board;
    let recorded = || {
        slot.trouble.get().is_some_and(|trouble| trouble.in_debt)
            && board.trust.lease.holds(engine.host.now())
            && board.ledger.is_recorded(&slot.id, engine.world().generation)
            && (!settled || slot.outage.get().is_none_or(|outage| outage.settled))
    };
    let limit = (board.trust.etcd.end() + engine.write_grace()).min(deadline);
    match engine.wait_until(limit, || slot.spool.borrow().is_paid(ticket) || recorded()).await {
        true => Ok(()),
        false if slot.is_relayed() => Err(Fault::CutOff),
        false => Err(Fault::DebtNotRecorded),
    }
}
