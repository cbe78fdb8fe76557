//! What the store counts. Each shard counts under its own lock, and a report adds them up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cistern_protocol::link::Curve;
use serde::{Deserialize, Serialize};

use super::gate::LANES;
use super::geometry::CLASSES;
use super::shard::Shard;

/// Declares a struct of counters that can be added to another and listed by name.
macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($field:ident),* } $($extra:ident: $kind:ty = $empty:expr),*) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $name { $(pub $field: u64,)* $(pub $extra: $kind,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: 0,)* $($extra: $empty,)* }
            }
        }

        impl $name {
            fn add(&mut self, other: &Self) {
                $(self.$field += other.$field;)*
            }

            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
                [$((stringify!($field), self.$field)),*].into_iter()
            }
        }
    };
}

counters! {
    /// Counters by slab class, under memcached's names.
    ClassCounters {
        get_hits, cmd_set, delete_hits, incr_hits, decr_hits, cas_hits, cas_badval, touch_hits,
        evicted, evicted_nonzero, evicted_unfetched, expired_unfetched, reclaimed
    }
    evicted_time: u32 = 0
}

counters! {
    /// Counters for the whole store, under memcached's names where it has them.
    Counters {
        cmd_touch, get_misses, get_expired, delete_misses, incr_misses, decr_misses, cas_misses, touch_misses,
        store_too_large, store_no_memory, total_items, slabs_moved, chunks_rescued,
        lease_grants, lease_waits, lease_fills, lease_refusals, lease_doubts, stale_hits, hold_off_refusals
    }
    classes: [ClassCounters; CLASSES] = [ClassCounters::default(); CLASSES]
}

/// The hits that were served under a shared lock, by thread and class.
pub(super) struct SharedHits([LaneHits; LANES]);

#[repr(align(128))]
struct LaneHits([AtomicU64; CLASSES]);

impl SharedHits {
    pub fn new() -> Box<Self> {
        Box::new(Self([const { LaneHits([const { AtomicU64::new(0) }; CLASSES]) }; LANES]))
    }

    #[inline]
    pub fn add(&self, lane: usize, class: usize) {
        self.0[lane].0[class].fetch_add(1, Relaxed);
    }

    pub fn reset(&self) {
        self.0.iter().flat_map(|lane| &lane.0).for_each(|hits| hits.store(0, Relaxed));
    }
}

/// The items that start in one class.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Usage {
    pub items: usize,
    pub bytes: usize,
}

#[derive(Clone, Copy, Default)]
pub struct ClassReport {
    pub usage: Usage,
    pub pages: usize,
    pub free_chunks: usize,
    /// Seconds since the next item to be evicted was used.
    pub age: u32,
}

pub struct Report {
    pub counters: Counters,
    pub classes: [ClassReport; CLASSES],
    pub free_pages: usize,
    pub index_bytes: usize,
    pub index_buckets: usize,
    pub curve: Curve,
}

impl Report {
    pub(super) fn new(curve: Curve, shared_hits: &SharedHits) -> Self {
        let classes = [ClassReport::default(); CLASSES];
        let mut counters = Counters::default();
        for (class, counters) in counters.classes.iter_mut().enumerate() {
            counters.get_hits = shared_hits.0.iter().map(|lane| lane.0[class].load(Relaxed)).sum();
        }
        Self { counters, classes, free_pages: 0, index_bytes: 0, index_buckets: 0, curve }
    }

    pub(super) fn include(&mut self, shard: &Shard, with_ages: bool) {
        self.counters.add(&shard.counters);
        self.free_pages += shard.contents.slabs.free_pages();
        self.index_bytes += shard.contents.index.bytes();
        self.index_buckets += shard.contents.index.buckets();
        for (class, (report, counters)) in self.classes.iter_mut().zip(&mut self.counters.classes).enumerate() {
            counters.add(&shard.counters.classes[class]);
            counters.evicted_time = counters.evicted_time.max(shard.counters.classes[class].evicted_time);
            report.usage.items += shard.contents.usage[class].items;
            report.usage.bytes += shard.contents.usage[class].bytes;
            report.pages += shard.contents.slabs.class(class).pages;
            report.free_chunks += shard.contents.slabs.class(class).free_chunks;
            if with_ages {
                report.age = report.age.max(shard.age_seconds(class));
            }
        }
    }

    /// The counters of all classes together.
    pub fn totals(&self) -> ClassCounters {
        let mut totals = ClassCounters::default();
        self.counters.classes.iter().for_each(|class| totals.add(class));
        totals
    }

    pub fn usage(&self) -> Usage {
        self.classes.iter().fold(Usage::default(), |total, class| Usage {
            items: total.items + class.usage.items,
            bytes: total.bytes + class.usage.bytes,
        })
    }
}
