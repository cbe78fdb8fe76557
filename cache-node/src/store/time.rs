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

    /// A tick that is up to an hour ahead counts as this one, since threads read the clock at different moments.
    #[inline]
    pub(super) fn ticks_since(self, tick: u32) -> u32 {
        Some(self.tick().wrapping_sub(tick)).filter(|ticks| *ticks < u32::MAX - 3_600_000 / TICK_MS as u32).unwrap_or(0)
    }

    pub(super) fn seconds_since(self, tick: u32) -> u32 {
        self.seconds() - self.at_tick(tick).seconds()
    }

    /// The time of a past tick.
    pub(super) fn at_tick(self, tick: u32) -> Self {
        Self((self.0 / TICK_MS).saturating_sub(self.ticks_since(tick).into()) * TICK_MS)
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
