//! What tests can do to the protocol, and learn from it. A release build has none of it: both functions are empty there.

/// A fault that a test can put back, to show that the checkers catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// Missed writes are forgotten.
    NoDebts,
    /// A set that is refused is owed, even to a node that answers.
    RefusedSetsAreOwed,
    /// A router that cannot reach a node records a debt without asking its peers.
    NoErrands,
    /// An errand does not close its owner's link first.
    NoFence,
    /// Nodes are told nothing of maps and outages.
    SilentStamps,
    /// Nodes are not told of requests' deadlines.
    NoExpiry,
    /// A request that does not win a copy's lease goes on without the item.
    CopyLoserGoesOn,
    /// A bulk copy reads its items, and pauses, before it has their leases.
    BulkReadsFirst,
    /// Keys move before every router has stopped using their old owners.
    NoGate,
    /// A set that got no answer is sent again.
    RetryUnanswered,
    /// Only the key of a missed delete is kept.
    ForgetHoldOffs,
    /// Any answer shows that a node is healthy, however late it is.
    SlowIsHealthy,
    /// A request waits for as long as etcd takes.
    NoDeadline,
    /// An idle connection keeps its buffers.
    KeepBuffers,
    /// What a client sends after the router has closed its side is thrown away.
    DiscardAtDrain,
    /// A delete stays in its cluster.
    LocalDeletes,
    /// A write waits for a silent member of etcd to time out.
    NoSpareMember,
    /// Under transparent leases, a set that follows a miss is dropped, and removes the other readers' fills.
    FillsCancel,
}

#[cfg(debug_assertions)]
pub use enabled::*;

#[cfg(not(debug_assertions))]
#[inline(always)]
pub(crate) fn has(_: Flaw) -> bool {
    false
}

#[cfg(not(debug_assertions))]
#[inline(always)]
pub(crate) fn reached(_: &'static str) {}

#[cfg(debug_assertions)]
mod enabled {
    use std::cell::{Cell, RefCell};
    use std::collections::BTreeMap;

    use super::Flaw;

    thread_local! {
        /// The checker on real processes asks for its flaw through the environment.
        static FLAW: Cell<Option<Flaw>> = Cell::new(std::env::var_os("CISTERN_TEST_NO_DEBTS").map(|_| Flaw::NoDebts));
        static REACHED: RefCell<BTreeMap<&'static str, u64>> = RefCell::default();
    }

    /// Gives the routers on this thread a flaw, or none.
    pub fn set_flaw(flaw: Option<Flaw>) {
        FLAW.set(flaw);
    }

    /// How often this thread has taken each rare branch since the last call.
    pub fn take_reached() -> BTreeMap<&'static str, u64> {
        REACHED.take()
    }

    pub(crate) fn has(flaw: Flaw) -> bool {
        FLAW.get() == Some(flaw)
    }

    pub(crate) fn reached(branch: &'static str) {
        REACHED.with_borrow_mut(|reached| *reached.entry(branch).or_default() += 1);
    }
}
