//! Many threads on few keys.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cistern_protocol::{Count, Delete, Mode, Op, View};

use super::{START, read, run, settings, structure, write};
use crate::store::gate::{self, Gate};
use crate::store::{Store, Time};

const THREADS: u64 = 6;

/// Runs `work` on each thread, with its own random numbers.
fn together(work: impl Fn(&mut fastrand::Rng) + Sync) {
    std::thread::scope(|scope| {
        for seed in 0..THREADS {
            let work = &work;
            scope.spawn(move || work(&mut fastrand::Rng::with_seed(seed)));
        }
    });
}

/// A value that can be checked by its key and its first byte.
fn value(key: u16, fill: u8) -> Vec<u8> {
    [vec![fill; 1 + usize::from(fill).pow(2)], key.to_le_bytes().into()].concat()
}

#[test]
fn no_reader_sees_a_torn_value_while_others_write_evict_and_sweep() {
    let (store, clock, hits) = (Store::new(settings(32), START).unwrap(), AtomicU64::new(START.0), AtomicU64::new(0));
    together(|rng| {
        for _ in 0..15_000 {
            let number = if rng.bool() { rng.u16(..8) } else { rng.u16(..8000) };
            let (key, now) = (number.to_string(), Time(clock.fetch_add(1, Relaxed)));
            match rng.u32(..100) {
                0 => store.sweep(now),
                1..5 => drop(run(&store, &key, Op::Delete(Delete::default()), b"", now)),
                5..50 => {
                    drop(run(&store, &key, write(Mode::Set, rng.u32(..60), None), &value(number, rng.u8(..)), now))
                }
                _ => {
                    store.prefetch([store.hash(key.as_bytes())].into_iter());
                    let (_, seen) = run(&store, &key, read(View::Lease), b"", now);
                    assert!(seen.is_empty() || seen == value(number, seen[0]), "a torn value of {key}");
                    hits.fetch_add(u64::from(!seen.is_empty()), Relaxed);
                }
            }
        }
    });
    assert!(hits.into_inner() > 10_000 && store.report(START, false).totals().evicted > 0);
    structure::check(&store);
}

#[test]
fn no_increment_is_lost() {
    let store = Store::new(settings(1), START).unwrap();
    run(&store, "n", write(Mode::Set, 0, None), b"0", START);
    let increment = Op::Count(Count { delta: 1, ..Count::default() });
    together(|_| (0..10_000).for_each(|_| drop(run(&store, "n", increment, b"", START))));
    assert_eq!(run(&store, "n", read(View::Plain), b"", START).1, (THREADS * 10_000).to_string().as_bytes());
}

#[test]
fn a_hit_waits_for_no_other_reader_and_is_still_counted() {
    let store = Store::new(settings(1), START).unwrap();
    run(&store, "hot", write(Mode::Set, 0, None), b"v", START);
    let (hits, done) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let _reading = store.shards[0].read(gate::lane());
        scope.spawn(|| {
            let views = [View::Plain, View::Meta, View::Lease].into_iter().cycle();
            let reads =
                (0..999).zip(views).map(|(turn, view)| run(&store, "hot", read(view), b"", Time(START.0 + turn * 5)));
            hits.send(reads.filter(|(_, value)| value == b"v").count())
        });
        assert_eq!(done.recv_timeout(Duration::from_secs(20)), Ok(999));
    });
    assert_eq!(store.report(START, false).totals().get_hits, 999);
    let (outcome, _) = run(&store, "hot", Op::Inspect, b"", START);
    assert_eq!((outcome.fetched, outcome.idle), (true, 0), "a use that is ahead of a thread's clock is not long ago");
}

#[test]
fn a_writer_waits_for_readers_that_took_no_lock() {
    let gate = Gate::new([0u64; 32]);
    together(|rng| {
        for _ in 0..200_000 {
            if rng.u32(..2000) == 0 {
                gate.write().iter_mut().for_each(|word| *std::hint::black_box(word) += 1);
            } else {
                let words = gate.read(gate::lane());
                assert!(words.iter().all(|word| *std::hint::black_box(word) == words[0]), "a torn read");
            }
        }
    });
}
