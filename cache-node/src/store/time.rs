//! The store's clock.

use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

/// Items record their last use in ticks of this many milliseconds. The count wraps after 13 months.
pub(super) const TICK_MS: u64 = 8;

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub u64);

impl Time {
    pub fn wall() -> Self {
        Self(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64)
    }

    pub fn seconds(self) -> u32 {
        (self.0 / 1000) as u32
    }

    pub(super) fn tick(self) -> u32 {
        (self.0 / TICK_MS) as u32
    }

    /// The time of a past tick.
    pub(super) fn at_tick(self, tick: u32) -> Self {
        Self((self.0 / TICK_MS).saturating_sub(self.tick().wrapping_sub(tick).into()) * TICK_MS)
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_millis() as u64))
    }
}

/// Starts at a wall-clock time and runs on the monotonic clock, so that setting the date expires nothing.
#[derive(Clone, Copy)]
pub struct Clock {
    origin: Time,
    started: Instant,
}

impl Clock {
    /// Starts now, or at `earliest` if the wall clock is behind it.
    pub fn start(earliest: Time) -> Self {
        Self { origin: Time::wall().max(earliest), started: Instant::now() }
    }

    pub fn now(&self) -> Time {
        self.origin.plus(self.uptime())
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }
}
