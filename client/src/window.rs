//! The paper's sliding window: how many requests a client has outstanding, whatever their destinations.

use std::pin::pin;

use parking_lot::Mutex;
use tokio::sync::Notify;

const INITIAL: usize = 128;
const SMALLEST: usize = 4;
/// A window that was filled without trouble grows by one for this many answers.
const ANSWERS_PER_STEP: usize = 16;

pub struct Window {
    limit: usize,
    state: Mutex<State>,
    freed: Notify,
}

struct State {
    size: usize,
    outstanding: usize,
}

/// Room for `count` requests. Dropping it gives the room back.
pub struct Permit<'a> {
    window: &'a Window,
    pub count: usize,
    filled: bool,
}

impl Window {
    pub fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::new(State { size: INITIAL.min(limit), outstanding: 0 }), freed: Notify::new() }
    }

    pub fn size(&self) -> usize {
        self.state.lock().size
    }

    /// Waits for room for at least one of `wanted` requests.
    pub async fn admit(&self, wanted: usize) -> Permit<'_> {
        loop {
            let freed = pin!(self.freed.notified());
            {
                let mut state = self.state.lock();
                let count = state.size.saturating_sub(state.outstanding).min(wanted);
                if count > 0 {
                    state.outstanding += count;
                    return Permit { window: self, count, filled: state.outstanding == state.size };
                }
            }
            freed.await;
        }
    }
}

impl Permit<'_> {
    pub fn finish(self, all_answered: bool) {
        let mut state = self.window.state.lock();
        let size = match (all_answered, self.filled) {
            (false, _) => (state.size / 2).max(SMALLEST),
            (true, true) => state.size + self.count.div_ceil(ANSWERS_PER_STEP),
            (true, false) => state.size,
        };
        state.size = size.min(self.window.limit);
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.window.state.lock().outstanding -= self.count;
        self.window.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_window_grows_slowly_while_it_is_filled_and_halves_on_a_loss() {
        let window = Window::new(140);
        let mut sizes = Vec::new();
        for (wanted, answered) in [(10, true), (999, true), (999, true), (1, false), (1, false)] {
            window.admit(wanted).await.finish(answered);
            sizes.push(window.size());
        }
        assert_eq!(sizes, [128, 136, 140, 70, 35]);
    }

    #[tokio::test]
    async fn a_full_window_admits_nothing_until_a_request_ends() {
        let window = Window::new(10);
        let (first, second) = (window.admit(7).await, window.admit(7).await);
        assert_eq!((first.count, second.count), (7, 3));
        let mut third = pin!(window.admit(7));
        assert!(third.as_mut().now_or_never().is_none());
        drop(second);
        assert_eq!(third.await.count, 3);
    }
}
