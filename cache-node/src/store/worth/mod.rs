//! What items are worth keeping, and what more memory would buy. Both are learnt from a sample of keys.
//!
//! `sample` follows its keys for as long as a cache of four times the size would keep them, so it sees the reads that
//! come after an eviction. From those `rates` learns how often items of each kind and age are read. Eviction gets that
//! as a [`Forecast`].
//!
//! Ages are counted in the bytes that the store has taken in, so a quiet hour makes no item look dead. Items record
//! only the time of their last use, and `calendar` converts.

mod calendar;
mod forecast;
mod kinds;
mod levels;
mod rates;
mod sample;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use cistern_protocol::link::Curve;
use parking_lot::Mutex;

use super::hash::Hash;
use super::time::Time;
use calendar::{Calendar, SPACING};
pub(super) use forecast::Forecast;
pub(super) use kinds::LARGE_ITEM;
pub(super) use rates::WORTHLESS;
use rates::{Rates, TURNOVER};
use sample::{BURST, Moment, Sample};
pub(super) use sample::{Record, Use};

/// About a minute, in ticks. Items must go on warming in a store that takes nothing in.
const LONGEST_BURST: u32 = 8192;

pub(super) struct Sampler {
    /// The highest rank that is in the sample.
    limit: AtomicU64,
    /// The ticks that the last `BURST` took.
    burst_ticks: AtomicU32,
    /// Counts the forecasts.
    edition: AtomicU64,
    /// The bytes in a step of age.
    step: u64,
    changing: Changing,
}

/// Apart from what every request reads.
#[repr(align(128))]
struct Changing {
    bytes_stored: AtomicU64,
    /// Until that many are stored, new large items count as read. They are too few for the sample to be sure of.
    large_read_until: AtomicU64,
    learner: Mutex<Learner>,
}

struct Learner {
    sample: Sample,
    rates: Rates,
    calendar: Calendar,
    forecast: Arc<Forecast>,
}

impl Sampler {
    /// The heap that a sampler takes at most.
    pub fn bytes(memory: usize) -> usize {
        Sample::bytes(memory) + size_of::<Rates>() + 2 * size_of::<Forecast>()
    }

    /// For a store whose items and index have `memory` bytes.
    pub fn new(memory: usize, now: Time) -> Self {
        let (sample, rates, calendar) = (Sample::new(memory), Rates::new(), Calendar::new(now));
        let forecast = Arc::new(Forecast::new(&rates, &calendar));
        Self {
            limit: sample.limit().into(),
            burst_ticks: 1.into(),
            edition: 0.into(),
            step: (memory as u64 / u64::from(TURNOVER)).max(1),
            changing: Changing {
                bytes_stored: 0.into(),
                large_read_until: 0.into(),
                learner: Learner { sample, rates, calendar, forecast }.into(),
            },
        }
    }

    #[inline]
    pub fn follows(&self, hash: Hash) -> bool {
        hash.rank() <= self.limit.load(Relaxed)
    }

    #[inline]
    pub fn burst_ticks(&self) -> u32 {
        self.burst_ticks.load(Relaxed)
    }

    /// Ages all items by the bytes in `unreported`, once they come to a step.
    #[inline]
    pub fn count_stored(&self, unreported: &mut u64, now: Time) {
        if *unreported >= self.step {
            self.age_by(std::mem::take(unreported), now);
        }
    }

    /// Hears that a large item was wanted before it became warm.
    #[cold]
    pub fn note_large_read(&self) {
        let Changing { bytes_stored, large_read_until, .. } = &self.changing;
        large_read_until.store(bytes_stored.load(Relaxed) + self.step * u64::from(TURNOVER), Relaxed);
    }

    #[cold]
    fn age_by(&self, bytes: u64, now: Time) {
        let (before, stride) = (self.changing.bytes_stored.fetch_add(bytes, Relaxed), self.step * u64::from(SPACING));
        if before / stride != (before + bytes) / stride {
            self.tend(&mut self.changing.learner.lock(), now);
        }
    }

    fn moment(&self, now: Time) -> Moment {
        Moment { step: (self.changing.bytes_stored.load(Relaxed) / self.step) as u32, second: now.seconds() }
    }

    fn tend(&self, Learner { sample, rates, calendar, forecast }: &mut Learner, now: Time) {
        let moment = self.moment(now);
        let was_quiet = calendar.mark(moment.step, now);
        if was_quiet || sample.is_due(rates, moment) {
            rates.large_are_read =
                self.changing.bytes_stored.load(Relaxed) < self.changing.large_read_until.load(Relaxed);
            sample.review(rates, moment);
            *forecast = Arc::new(Forecast::new(rates, calendar));
            self.limit.store(sample.limit(), Relaxed);
            self.burst_ticks.store(calendar.ticks_in(BURST).clamp(1, LONGEST_BURST), Relaxed);
            self.edition.fetch_add(1, Relaxed);
        }
    }

    /// Takes in a use of a key that it follows.
    #[cold]
    pub fn note(&self, hash: Hash, used: Use, now: Time) {
        let mut learner = self.changing.learner.lock();
        let Learner { sample, rates, .. } = &mut *learner;
        let refilled = sample.note(hash.rank(), used, rates, self.moment(now));
        if sample.is_full() {
            self.tend(&mut learner, now);
        }
        drop(learner);
        // Time must pass for the cache of half the size, though the real one may miss nothing.
        if refilled > 0 {
            self.age_by(refilled, now);
        }
    }

    pub fn forecast(&self) -> (u64, Arc<Forecast>) {
        let learner = self.changing.learner.lock();
        (self.edition.load(Relaxed), learner.forecast.clone())
    }

    /// Replaces `held` if there is a newer forecast. It never waits.
    #[inline]
    pub fn renew(&self, held: &mut (u64, Arc<Forecast>)) {
        let edition = self.edition.load(Relaxed);
        if edition != held.0
            && let Some(learner) = self.changing.learner.try_lock()
        {
            *held = (edition, learner.forecast.clone());
        }
    }

    pub fn forget_keys(&self) {
        self.changing.learner.lock().sample.clear();
    }

    pub fn curve(&self) -> Curve {
        self.changing.learner.lock().sample.curve
    }

    pub fn reset_curve(&self) {
        self.changing.learner.lock().sample.curve = Curve::default();
    }
}
