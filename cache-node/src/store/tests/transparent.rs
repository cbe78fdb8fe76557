//! How long, and through what, the store can vouch for a miss.

use cistern_protocol::{Fields, Filler, Get, Op, Reader, Role, Status, Store, View};

use super::{Cache, read};
use crate::store::Time;

impl Cache {
    fn miss(&self, key: &str) -> Filler {
        let transparent = Some(Reader { role: Role::Arrives, wait_ms: 70 });
        let (outcome, _) = self.run(key, Op::Get(Get { transparent, ..Get::peek(Fields::ITEM) }), b"");
        assert_eq!(outcome.status, Status::Miss);
        Filler { token: outcome.cas, ..Filler::default() }
    }

    fn keeps(&self, key: &str, filler: Filler) -> bool {
        let set = Op::Store(Store { transparent: Some(filler), ..Store::default() });
        assert_eq!(self.run(key, set, b"fill").0.status, Status::Done);
        self.get(key).is_some_and(|value| value == b"fill")
    }
}

#[test]
fn a_miss_outlasts_any_time_and_the_eviction_of_every_item() {
    let mut cache = Cache::new(1);
    let [kept, deleted] = ["kept", "deleted"].map(|key| cache.miss(key));
    cache.now = Time(cache.now.0 + 86_400_000);
    cache.store.sweep(cache.now);
    cache.delete("deleted", 0);
    (0..50_000).for_each(|number| cache.set(&format!("f{number}"), b"v", 0));
    assert_eq!([cache.keeps("kept", kept), cache.keeps("deleted", deleted)], [true, false]);
}

#[test]
fn a_flood_of_misses_evicts_no_item_loses_no_fill_and_hides_no_delete() {
    let cache = Cache::new(1);
    cache.set("item", b"v", 0);
    let [before, after] = ["before", "after"].map(|key| cache.miss(key));
    let flood = || (0..50_000).for_each(|number| _ = cache.miss(&format!("f{number}")));
    let kept = cache.miss("kept");
    flood();
    assert!(cache.keeps("kept", kept) && cache.get("item").is_some());
    cache.miss("before");
    cache.delete("before", 0);
    flood();
    cache.delete("after", 0);
    assert_eq!([cache.keeps("before", before), cache.keeps("after", after)], [false; 2]);
    assert_eq!(cache.report().counters.lease_doubts, 2);
}

#[test]
fn a_token_is_good_only_for_its_key_and_while_that_stays_at_its_node() {
    let (cache, other) = (Cache::new(1), Cache::new(1));
    let [stays, leaves, old] = ["stays", "leaves", "old"].map(|key| cache.miss(key));
    other.miss("stays");
    assert!(!Cache::new(1).keeps("stays", stays), "a node that has had no miss has no table");
    assert!(!other.keeps("stays", stays) && !cache.keeps("another", stays));
    cache.store.retain_misses(|hash| hash == cistern_servermap::hash::routing_hash(b"stays"));
    assert_eq!([cache.keeps("stays", stays), cache.keeps("leaves", leaves)], [true, false]);
    assert!(cache.keeps("old", Filler { kept_in_doubt: true, ..old }));
}

#[test]
fn a_dropped_set_leaves_a_later_lease_that_a_client_asked_for() {
    let cache = Cache::new(1);
    let late = cache.miss("k");
    cache.delete("k", 0);
    let token = cache.run("k", read(View::Lease), b"").0.cas;
    assert!(!cache.keeps("k", late) && cache.fill("k", token, b"new"));
    assert!(!cache.keeps("k", late) && cache.get("k").is_some());
}
