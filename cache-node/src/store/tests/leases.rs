//! When leases, stale values and hold-offs end.

use cistern_protocol::{Get, Mode, Op, Status, Step, Timing, Ttl, View};

use super::{Cache, START, read, write};
use crate::store::Time;

#[test]
fn a_lease_in_either_form_stands_for_ten_seconds() {
    let timing = Timing::default().then(Step::Vivify(Ttl(500)));
    let meta = Op::Get(Get { view: View::Meta, timing, ..Get::default() });
    for (ask, fill) in [(read(View::Lease), Mode::Fill), (meta, Mode::Set)] {
        let mut cache = Cache::new(1);
        let first = cache.run("k", ask, b"").0;
        cache.now = Time(START.0 + 9_999);
        assert!(first.won && cache.run("k", ask, b"").0.waiting);
        cache.now = Time(START.0 + 10_010);
        let fills = |token| cache.run("k", write(fill, 0, Some(token)), b"v").0.status == Status::Done;
        assert!(!fills(first.cas));
        let second = cache.run("k", ask, b"").0;
        assert!(second.won && !fills(first.cas) && fills(second.cas));
    }
}

#[test]
fn a_deleted_value_is_shown_for_ten_seconds_or_until_it_would_have_expired() {
    for (ttl, shown_for) in [(0, 10_000), (60, 10_000), (3, 3000)] {
        let mut cache = Cache::new(1);
        cache.set("k", b"old", ttl);
        cache.delete("k", 0);
        for (after, stale) in [(shown_for - 1, &b"old"[..]), (shown_for, b"")] {
            cache.now = Time(START.0 + after);
            assert_eq!(cache.run("k", read(View::Lease), b"").1, stale, "TTL {ttl}, after {after} ms");
        }
    }
}

#[test]
fn a_hold_off_ends_on_time_and_a_shorter_one_does_not_cut_it() {
    let mut cache = Cache::new(1);
    cache.delete("k", 5);
    cache.delete("k", 1);
    for (after, status) in [(4999, Status::NotStored), (5000, Status::Done)] {
        cache.now = Time(START.0 + after);
        assert_eq!(cache.run("k", write(Mode::Add, 0, None), b"v").0.status, status);
    }
}

#[test]
fn the_token_of_an_evicted_lease_never_fills() {
    let cache = Cache::new(1);
    let lease = cache.run("k", read(View::Lease), b"").0;
    (0..50_000).for_each(|number| drop(cache.run(&format!("f{number}"), read(View::Lease), b"")));
    assert!(!cache.fill("k", lease.cas, b"late"));
    assert!(cache.run("k", read(View::Lease), b"").0.won);
    assert!(!cache.fill("k", lease.cas, b"late"));
}
