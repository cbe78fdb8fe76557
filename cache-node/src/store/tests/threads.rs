//! Many threads on few keys.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cistern_protocol::{Count, Delete, Mode, Op, View};

use super::{START, read, run, settings, structure, write};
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
