//! What the promises allow just now, as the weather has it.

use std::cell::Cell;
use std::time::Duration;

/// It covers the requests that overlap it.
#[derive(Default)]
pub struct Excuse(Cell<Duration>);

impl Excuse {
    pub fn begin(&self) {
        self.0.set(Duration::MAX);
    }

    pub fn end(&self, now: Duration) {
        self.0.update(|until| until.min(now));
    }

    pub fn extend_to(&self, time: Duration) {
        self.0.update(|until| until.max(time));
    }

    /// Whether it has held at any moment since then.
    pub fn covers(&self, since: Duration) -> bool {
        since <= self.0.get()
    }
}

#[derive(Default)]
pub struct Excuses {
    /// Something is failing. An old value may be read for a second, and counters and locks may be lost.
    pub fault: Excuse,
    /// A cluster's clients are changing over to or from a sibling, which allows the same.
    pub changeover: Excuse,
    /// Several things are failing. Only deadlines, bounds and "at most once" hold.
    pub storm: Excuse,
    /// Even a healthy router may answer with errors, as when a failed node has no gutter.
    pub errors: Excuse,
    /// A node or etcd is losing packets. A router that loses more than its peers is cut off, as by a fault of its own.
    pub bad_luck: Excuse,
    /// How many connections to old servers had been given up with stores on them, when the present fault began.
    pub abandoned_before: Cell<u64>,
}

impl Excuses {
    pub fn calm_since(&self, time: Duration) -> bool {
        !self.fault.covers(time) && !self.changeover.covers(time)
    }
}
