//! The estimates of misses at other sizes, against stores of those sizes.

use cistern_protocol::link::Curve;

use super::Cache;

const READS: usize = 400_000;

/// Returns the percentage of misses, and the three estimates. Keys' popularity falls as 1/rank.
fn run(mebibytes: usize, size: fn(usize) -> usize, ttl: u32, deletes_in_100: usize) -> (f64, [f64; 3]) {
    let (mut cache, mut random, mut misses) = (Cache::new(mebibytes), fastrand::Rng::with_seed(1), 0);
    let mut key = || (1000.0 * 100f64.powf(random.f64())) as usize;
    for read in 0..READS {
        let wanted = key();
        misses += u64::from(!cache.look_aside(&wanted.to_string(), size(wanted), ttl));
        if read % 100 < deletes_in_100 {
            cache.delete(&key().to_string(), 0);
        }
        if read % 1000 == 0 {
            cache.store.sweep(cache.now);
        }
    }
    let Curve { lost_at_half, won_at_double, won_at_quadruple } = cache.report().curve;
    let percent = |misses: u64| misses as f64 * 100.0 / READS as f64;
    (percent(misses), [misses + lost_at_half, misses - won_at_double, misses - won_at_quadruple].map(percent))
}

#[test]
fn the_estimates_are_within_two_points_and_promise_nothing_for_deletes_or_expiry() {
    let [equal, mixed]: [fn(usize) -> usize; 2] = [|_| 1000, |key| 100 << (key % 6)];
    for (size, ttl, deletes) in [(equal, 0, 0), (mixed, 0, 0), (equal, 60, 0), (equal, 0, 20)] {
        let [(half, _), (_, estimates), (double, _), (quadruple, _)] =
            [16, 32, 64, 128].map(|memory| run(memory, size, ttl, deletes));
        let real = [half, double, quadruple];
        let is_near = real.iter().zip(estimates).all(|(real, estimate)| (real - estimate).abs() <= 2.0);
        assert!(is_near && half > double + 2.0, "TTL {ttl}, {deletes}% deletes: {estimates:.1?} for {real:.1?}");
    }
}
