//! What only a look at single requests can tell: the sizes of hits, the hottest keys and the working set.
//!
//! Each worker has a sampler of its own, so its lock is contended only by a scrape. It sees one request in 64, chosen
//! at random, and every request for one key in 64, chosen by hash.

mod hot_keys;
mod working_set;

use cistern_protocol::{Fields, Op, Outcome, Request, Status};
use parking_lot::Mutex;

use crate::store::{Hash, Time};
use hot_keys::Tally;
use working_set::KeySample;

pub const ONE_IN: u64 = 64;
pub const WORKING_SET_WINDOWS: [(&str, u32); 3] = [("hour", 3600), ("day", 86_400), ("week", 604_800)];
const HOT_WINDOW: u32 = 60;
/// Two to each doubling, from 4 bytes to 1 MiB, and one for the rest.
const SIZE_BUCKETS: usize = 38;

/// What was gathered in this period of the clock, and in the one before.
#[derive(Default)]
struct Periods<T> {
    number: u32,
    current: T,
    previous: T,
}

impl<T: Default> Periods<T> {
    fn at(&mut self, now: Time, length: u32) -> &mut Self {
        let number = now.seconds() / length;
        if number > self.number {
            let ended = std::mem::take(&mut self.current);
            self.previous = if number == self.number + 1 { ended } else { T::default() };
            self.number = number;
        }
        self
    }
}

struct Samples {
    size_counts: [u64; SIZE_BUCKETS],
    size_sum: u64,
    hot: Periods<Tally>,
    working: [Periods<KeySample>; WORKING_SET_WINDOWS.len()],
}

pub struct Sampler(Mutex<Samples>);

impl Default for Sampler {
    fn default() -> Self {
        let (hot, working) = Default::default();
        Self(Mutex::new(Samples { size_counts: [0; SIZE_BUCKETS], size_sum: 0, hot, working }))
    }
}

fn size_bound(bucket: usize) -> f64 {
    if bucket + 1 == SIZE_BUCKETS { f64::INFINITY } else { ((4 + 2 * (bucket % 2)) << (bucket / 2)) as f64 }
}

impl Sampler {
    #[inline]
    pub fn observe(&self, request: &Request<'_>, hash: Hash, outcome: &Outcome, now: Time) {
        if fastrand::u64(..).is_multiple_of(ONE_IN) {
            self.note_request(request, outcome, now);
        }
        if hash.rank() <= u64::MAX / ONE_IN {
            self.note_key(request, hash, outcome, now);
        }
    }

    #[cold]
    fn note_request(&self, request: &Request<'_>, outcome: &Outcome, now: Time) {
        let mut samples = self.0.lock();
        samples.hot.at(now, HOT_WINDOW).current.add(&request.key);
        if matches!(request.op, Op::Get(get) if get.fields.has(Fields::VALUE)) && outcome.is_hit() {
            let below = (0..SIZE_BUCKETS).take_while(|bucket| size_bound(*bucket) < outcome.size.into()).count();
            samples.size_counts[below] += 1;
            samples.size_sum += u64::from(outcome.size);
        }
    }

    #[cold]
    fn note_key(&self, request: &Request<'_>, hash: Hash, outcome: &Outcome, now: Time) {
        if outcome.status == Status::Done && !matches!(request.op, Op::Delete(_) | Op::Inspect) {
            for (periods, (_, length)) in self.0.lock().working.iter_mut().zip(WORKING_SET_WINDOWS) {
                periods.at(now, length).current.add(hash.rank(), request.key.len() as u32 + outcome.size);
            }
        }
    }
}

/// The upper bound and count of each bucket of hits' value sizes, and the sum of those sizes.
pub fn hit_sizes(samplers: &[&Sampler]) -> (Vec<(f64, u64)>, u64) {
    let (mut buckets, mut sum) = (Vec::from_iter((0..SIZE_BUCKETS).map(|bucket| (size_bound(bucket), 0))), 0);
    for sampler in samplers {
        let samples = sampler.0.lock();
        buckets.iter_mut().zip(samples.size_counts).for_each(|((_, total), count)| *total += count);
        sum += samples.size_sum;
    }
    (buckets, sum)
}

/// The bytes of the distinct keys and values used in the last whole period of a window, or in this one if more.
pub fn working_set(samplers: &[&Sampler], window: usize, now: Time) -> f64 {
    let (mut current, mut previous) = <(KeySample, KeySample)>::default();
    for sampler in samplers {
        let mut samples = sampler.0.lock();
        let periods = samples.working[window].at(now, WORKING_SET_WINDOWS[window].1);
        current.merge(&periods.current);
        previous.merge(&periods.previous);
    }
    current.bytes().max(previous.bytes())
}

/// The `most` keys that were asked for most in this minute and the last, each with an estimate of its requests.
pub fn hot_keys(samplers: &[&Sampler], most: usize, now: Time) -> Vec<(Box<[u8]>, u64)> {
    let mut all = Tally::default();
    for sampler in samplers {
        let mut samples = sampler.0.lock();
        let periods = samples.hot.at(now, HOT_WINDOW);
        all.merge(&periods.current);
        all.merge(&periods.previous);
    }
    all.ranked().into_iter().take(most).map(|(key, count)| (key, count * ONE_IN)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_remembered_through_the_next_and_no_longer() {
        let mut periods = Periods::<u32>::default();
        periods.at(Time(600_000), 60).current = 7;
        assert_eq!(periods.at(Time(659_999), 60).current, 7);
        assert_eq!((periods.at(Time(660_000), 60).current, periods.previous), (0, 7));
        periods.current = 8;
        assert_eq!((periods.at(Time(780_000), 60).current, periods.previous), (0, 0));
    }
}
