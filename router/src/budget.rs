//! Bounds the memory that one thread's requests and replies take in sum.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::Notify;

/// A buffer may have this much whatever the others hold, so that small requests never wait.
pub const ALLOWANCE: usize = 2 << 10;
/// Values over this size may use only three quarters of the budget, so that they do not hold up the common ones.
const LARGE: usize = 64 << 10;

#[derive(Default)]
pub struct Budget {
    limit: Cell<usize>,
    used: Cell<usize>,
    waiting: Cell<usize>,
    /// The least that a waiter has asked for, since the waiters were last woken.
    smallest: Cell<Option<usize>>,
    freed: Notify,
}

/// Bytes that count against a budget until this is dropped.
pub struct Hold {
    budget: Rc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn set_limit(&self, limit: usize) {
        self.limit.set(limit);
    }

    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    #[inline]
    pub fn admits(&self, bytes: usize) -> bool {
        self.used.get() + bytes <= if bytes > LARGE { self.limit.get() / 4 * 3 } else { self.limit.get() }
    }

    /// Whether there is so much room that buffers may grow for speed alone.
    #[inline]
    pub fn is_roomy(&self) -> bool {
        self.used.get() < self.limit.get() / 2
    }

    /// Whether some request is waiting for room.
    pub fn is_wanted(&self) -> bool {
        self.waiting.get() > 0
    }

    /// Counts memory that is in use already, whether or not there is room for it.
    pub fn hold(self: &Rc<Self>, bytes: usize) -> Hold {
        self.used.update(|used| used + bytes);
        Hold { budget: self.clone(), bytes }
    }

    /// Waits for room.
    pub async fn reserve(self: &Rc<Self>, bytes: usize) -> Hold {
        struct Waiter<'a>(&'a Cell<usize>);
        impl Drop for Waiter<'_> {
            fn drop(&mut self) {
                self.0.update(|count| count - 1);
            }
        }
        if self.is_wanted() {
            // Those who have waited, and have just been woken, go first.
            tokio::task::yield_now().await;
        }
        self.waiting.update(|count| count + 1);
        let _waiter = Waiter(&self.waiting);
        while !self.admits(bytes) {
            crate::testing::reached("a request waits for memory");
            self.smallest.update(|smallest| Some(smallest.map_or(bytes, |smallest| smallest.min(bytes))));
            self.freed.notified().await;
        }
        self.hold(bytes)
    }
}

impl Hold {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn budget(&self) -> &Rc<Budget> {
        &self.budget
    }

    #[inline]
    pub fn set(&mut self, bytes: usize) {
        let budget = &self.budget;
        budget.used.set(budget.used.get() + bytes - std::mem::replace(&mut self.bytes, bytes));
        if budget.smallest.get().is_some_and(|smallest| budget.admits(smallest)) {
            budget.smallest.set(None);
            budget.freed.notify_waiters();
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.set(0);
    }
}
