//! The table that eviction reads: the hits to expect from an item, by its kind and the time since its last use.

use super::calendar::Calendar;
use super::levels::{level, start};
use super::rates::{Earnings, Rates, TURNOVER};

/// Four to each doubling of the ticks.
const DETAIL: u32 = 2;
const LEVELS: usize = (33 << DETAIL) as usize;

pub(in crate::store) struct Forecast([Earnings; LEVELS]);

impl Forecast {
    pub(super) fn new(rates: &Rates, calendar: &Calendar) -> Self {
        Self(std::array::from_fn(|idle| {
            // A level is of the ticks plus one.
            let [least, most] = [idle, idle + 1].map(|idle| calendar.steps_in(start(idle, DETAIL) - 0.99));
            // After a lull one level holds items of every age. They are taken to be neither new nor dead.
            rates.between(least + ((most - least) / 2.0).min(least / 8.0 + (TURNOVER / 4) as f32))
        }))
    }

    /// The hits to expect from an item, for its bytes and the time that it is kept.
    #[inline]
    pub fn worth(&self, heat: u8, bytes: usize, idle_ticks: u32) -> f32 {
        self.0[level(idle_ticks as f32 + 1.0, DETAIL)].worth(heat, bytes)
    }
}
