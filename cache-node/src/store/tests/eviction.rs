//! What eviction keeps.

use cistern_protocol::{Count, Mode, Op, Status};

use super::{Cache, structure, write};
use crate::store::Time;

const MEBIBYTES: usize = 16;
const MEMORY: usize = MEBIBYTES << 20;

/// How many items with values of this size would take this share of the memory.
fn count(share: f64, size: usize) -> usize {
    (MEMORY as f64 * share) as usize / (size + 50)
}

impl Cache {
    /// Reads a hot set, and returns the percentage that missed.
    fn read_all(&mut self, keys: usize, size: usize) -> usize {
        (0..keys).filter(|key| !self.look_aside(&format!("hot{key}"), size, 0)).count() * 100 / keys
    }

    /// Fills most of the memory with small items that are read often.
    fn with_hot_set() -> Self {
        let mut cache = Self::new(MEBIBYTES);
        (0..4).for_each(|_| _ = cache.read_all(count(1.1, 200), 200));
        cache
    }
}

#[test]
fn a_scan_of_any_size_displaces_no_hot_set_of_any_size() {
    let sizes = [(200, 1_000_000), (200, 200), (3000, 50_000), (100_000, 100), (900_000, 300)];
    for ((hot, scanned), is_read) in sizes.into_iter().flat_map(|sizes| [(sizes, false), (sizes, true)]) {
        let (mut cache, keys, value) = (Cache::new(MEBIBYTES), count(0.3, hot), vec![0; scanned]);
        // A miss leaves its ghost in the index, which the first item brings about.
        cache.set("first", b"", 0);
        (0..2).for_each(|_| _ = cache.read_all(keys, hot));
        for round in 0..2 {
            for key in (0..count(2.0, scanned)).map(|number| format!("scan{round}:{number}")) {
                cache.pass_time_for(scanned);
                assert!(!is_read || cache.get(&key).is_none());
                cache.set(&key, &value, 0);
            }
            let missed = cache.read_all(keys, hot);
            assert!(
                missed <= 2,
                "{missed}% of {hot}-byte items missed after scan {round} of {scanned} bytes, {is_read}"
            );
        }
        structure::check(&cache.store);
    }
}

#[test]
fn a_quiet_hour_does_not_make_a_hot_set_look_dead() {
    let mut cache = Cache::new(MEBIBYTES);
    let mut random = fastrand::Rng::with_seed(1);
    let mut misses_after = |pause: u64, round: usize| {
        cache.now = Time(cache.now.0 + pause);
        (0..count(0.8, 500)).for_each(|key| _ = cache.look_aside(&format!("once{round}:{key}"), 500, 0));
        let keys = count(0.6, 500);
        (0..2 * keys).filter(|_| !cache.look_aside(&format!("hot{}", random.usize(..keys)), 500, 0)).count() * 100
            / keys
    };
    let before = [0, 1, 2, 3, 4, 5].map(|round| misses_after(0, round));
    let after = misses_after(3_600_000, 6);
    assert!(before[5] <= 5 && after <= 5, "{before:?}, and then {after}");
}

#[test]
fn a_new_working_set_takes_over_whatever_the_sizes() {
    for size in [50, 200, 5000, 200_000] {
        let (mut cache, mut random, keys) = (Cache::with_hot_set(), fastrand::Rng::with_seed(1), count(0.6, size));
        let mut round =
            || (0..keys).filter(|_| !cache.look_aside(&format!("new{}", random.usize(..keys)), size, 0)).count();
        // A cache with room for all would miss 0.4% in the sixth round.
        let misses = [(); 6].map(|()| round() * 100 / keys);
        assert!(misses[5] <= 10, "values of {size} bytes: {misses:?}");
    }
}

#[test]
fn items_that_are_read_once_long_after_they_are_written_are_kept_until_then() {
    for size in [200, 20_000] {
        let (mut cache, value, lag) = (Cache::with_hot_set(), vec![0; size], count(0.6, size));
        let hits = Vec::from_iter((lag..9 * lag).map(|key| {
            cache.pass_time_for(size);
            cache.set(&format!("job{key}"), &value, 0);
            cache.get(&format!("job{}", key - lag)).is_some()
        }));
        let missed = hits[7 * lag..].iter().filter(|hit| !**hit).count() * 100 / lag;
        assert!(missed <= 5, "{missed}% of values of {size} bytes");
    }
}

#[test]
fn of_items_that_are_read_as_often_the_small_stay() {
    let (mut cache, mut random, keys) = (Cache::new(MEBIBYTES), fastrand::Rng::with_seed(1), count(0.4, 300));
    let mut small_misses = 0;
    for read in 0..6 * keys {
        let hit = cache.look_aside(&format!("small{}", read % keys), 300, 0);
        small_misses += usize::from(!hit && read >= 5 * keys);
        if read % 10 == 0 {
            cache.look_aside(&format!("large{}", random.usize(..keys / 10)), 30_000, 0);
        }
    }
    assert!(small_misses * 100 / keys <= 2, "{small_misses} of {keys}");
}

#[test]
fn counters_and_the_latest_writes_outlast_a_flood_of_their_own_size() {
    let mut cache = Cache::with_hot_set();
    let (increment, keys) = (Op::Count(Count { delta: 1, ..Count::default() }), count(1.0, 20));
    for counter in (0..100).map(|counter| format!("counter:{counter:027}")) {
        cache.set(&counter, b"0", 0);
        (0..2).for_each(|_| drop(cache.run(&counter, increment, b"")));
    }
    let mut lost = 0;
    for key in 0..3 * keys {
        cache.pass_time_for(20);
        cache.set(&format!("flood:{key:010}"), &[0; 20], 0);
        // These go on being read, so that the flood is all that is worth nothing.
        cache.look_aside(&format!("hot{}", key % count(0.8, 200)), 200, 0);
        if key % (keys / 500) == 0 {
            let counter = format!("counter:{:027}", key / (keys / 500) % 100);
            if cache.run(&counter, increment, b"").0.status == Status::Miss {
                cache.set(&counter, b"0", 0);
                // Until then the cache is still full of the hot set's dead part.
                lost += usize::from(key > keys);
            }
        }
    }
    assert!(lost <= 10, "{lost} of 1,000 increments missed");
    assert!((3 * keys - keys / 25..3 * keys).all(|key| cache.get(&format!("flood:{key:010}")).is_some()));
}

#[test]
fn locks_are_kept_for_as_long_as_lru_would_keep_them_though_nobody_reads_them() {
    let (mut cache, mut random, reads) = (Cache::with_hot_set(), fastrand::Rng::with_seed(1), count(1.0, 1000));
    for read in 0..6 * reads {
        cache.look_aside(&format!("row{}", random.usize(..3 * reads)), 1000, 0);
        if read % 10 == 0 {
            let size = [36, 100, 400][read % 3];
            assert_eq!(
                cache.run(&format!("lock{read}"), write(Mode::Add, 600, None), &vec![0; size]).0.status,
                Status::Done
            );
            if let Some(taken) = read.checked_sub(reads / 20 * 10) {
                assert_eq!(cache.delete(&format!("lock{taken}"), 0), Status::Done, "lock {taken} of {reads}");
            }
        }
    }
}

#[test]
fn a_hot_set_of_most_of_the_memory_outlasts_a_scan_that_looks_as_it_did_at_first() {
    for (size, op) in [(1000, write(Mode::Set, 0, None)), (32, write(Mode::Add, 600, None))] {
        let (mut cache, keys) = (Cache::new(MEBIBYTES), count(0.65, 1000));
        (0..3).for_each(|_| _ = cache.read_all(keys, 1000));
        for key in (0..count(1.5, size)).map(|number| format!("scan{number}")) {
            cache.pass_time_for(size);
            assert!(size < 1000 || cache.get(&key).is_none());
            cache.run(&key, op, &vec![0; size]);
        }
        let missed = cache.read_all(keys, 1000);
        assert!(missed <= 2, "{missed}% after a scan of {size} bytes");
    }
}
