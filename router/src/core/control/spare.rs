//! A second connection to etcd, for when a member goes silent and the router has a write to record or a map to fetch.
//!
//! A machine that fails can take a node and a member of etcd with it. Waiting for that member's time-out, and only then
//! connecting to the next, would leave the write too little of its deadline.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use cistern_servermap::etcd::Error;
use cistern_servermap::timing::{SPARE_AFTER, TICK};

use crate::core::state::Board;
use crate::host::{Host, Moment};
use crate::testing::{self, Flaw};

/// What a session and its spare know of each other.
#[derive(Default)]
pub struct Spare {
    /// When the session made the call that it is waiting for.
    pub asked: Cell<Option<Moment>>,
    /// When the connection that is being made was begun.
    pub begun: Cell<Option<Moment>>,
    /// The session has failed, and wants the outcome of that attempt.
    pub wanted: Cell<bool>,
}

impl Spare {
    /// Returns a connection that was made before the session's member answered. A member that is only slow wins that
    /// race, since a connection takes more round trips than a call.
    pub async fn connect<C>(
        &self,
        board: &Board,
        host: &Rc<dyn Host>,
        connect: &mut impl AsyncFnMut() -> Result<C, Error>,
    ) -> Result<C, Error> {
        // Connecting costs etcd a password check, so a router that can do without it does not add to a stall.
        let is_needed = || {
            board.trust.behind.load(SeqCst)
                || !board.reports.lock().pleas.is_empty()
                || !board.ledger.slots().is_empty()
        };
        let mut tried = None;
        loop {
            let (asked, now) = (self.asked.get(), host.now());
            let due = asked.unwrap_or(now) + SPARE_AFTER;
            if now < due || asked == tried || !is_needed() || testing::has(Flaw::NoSpareMember) {
                host.sleep_until(due.max(now + TICK / 5)).await;
                continue;
            }
            self.begun.set(Some(now));
            let connection = Box::pin(connect()).await;
            if self.wanted.get() || (connection.is_ok() && self.asked.get() == asked) {
                testing::reached("a router turns to a spare member of etcd");
                return connection;
            }
            self.begun.set(None);
            tried = asked;
        }
    }
}
