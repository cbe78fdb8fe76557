//! What each thread counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Written by one thread only, so it needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Bucket `n` counts the samples up to `2^n`, and the last counts the rest.
#[derive(Default)]
pub struct Histogram {
    pub buckets: [Counter; 24],
    pub sum: Counter,
}

impl Histogram {
    #[inline]
    pub fn record(&self, sample: u64) {
        self.buckets[(sample.next_power_of_two().ilog2() as usize).min(self.buckets.len() - 1)].add(1);
        self.sum.add(sample);
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct Counters {
    pub gets: Counter,
    pub hits: Counter,
    /// Hits that came from a sibling cluster.
    pub borrowed: Counter,
    pub stores: Counter,
    pub deletes: Counter,
    pub others: Counter,
    pub errors: Counter,
    pub gutter_requests: Counter,
    pub gutter_hits: Counter,
    pub copies: Counter,
    /// Items that a bulk copy could not bring to their new owners.
    pub copies_given_up: Counter,
    /// Sent to nodes and read from them, and the part of that which went to or came from another zone.
    pub node_bytes: Counter,
    pub cross_zone_bytes: Counter,
    pub dropped_backups: Counter,
    pub lease_waits: Counter,
    /// Only at nodes that cannot count them themselves.
    pub dropped_fills: Counter,
    pub link_failures: Counter,
    /// Those of them in which the node answered, but too slowly.
    pub slow_links: Counter,
    pub missed_deadlines: Counter,
    /// Requests that were not finished because their client had gone.
    pub abandoned: Counter,
    /// Requests that a node refused as being on an old map.
    pub fenced: Counter,
    /// Keys that peers delivered for this router.
    pub relayed: Counter,
    pub sibling_deletes: Counter,
    pub shed_connections: Counter,
    pub forgotten_misses: Counter,
    pub buffered_bytes: Counter,
    pub spooled_bytes: Counter,
    pub replayed: Counter,
    pub spool_overflows: Counter,
    pub connections: Counter,
    /// Microseconds from decoding a batch to having all its answers.
    pub latency: Histogram,
    /// The nodes that a batch went to.
    pub fan_out: Histogram,
}
