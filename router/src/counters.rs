//! What each thread counts.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cistern_protocol::{Fault, Mode, Op, Outcome, Status};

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

/// Requests that found their keys, and those that did not.
#[derive(Default)]
pub struct Lookups {
    pub hits: Counter,
    pub misses: Counter,
}

/// How clients' requests ended, in the detail that memcached's `stats` has. The nodes' own counts would not do: they
/// include the router's copies, leases and invalidations.
#[derive(Default)]
pub struct Outcomes {
    pub delete: Lookups,
    pub incr: Lookups,
    pub decr: Lookups,
    pub touch: Lookups,
    pub cas: Lookups,
    pub cas_mismatches: Counter,
    pub too_large: Counter,
    pub no_memory: Counter,
}

impl Outcomes {
    #[inline]
    pub fn count(&self, op: &Op, outcome: &Outcome) {
        let lookups = match (op, outcome.status) {
            (_, Status::Failed(Fault::TooLarge)) => return self.too_large.add(1),
            (Op::Store(_) | Op::Oversized { .. }, Status::Failed(Fault::OutOfMemory)) => return self.no_memory.add(1),
            (Op::Get(get), _) if get.timing.touch.is_some() => &self.touch,
            (Op::Delete(_), _) => &self.delete,
            (Op::Count(count), _) if count.decrement => &self.decr,
            (Op::Count(_), _) => &self.incr,
            (Op::Store(store), status) if store.compare.is_some() && store.mode != Mode::Fill => {
                self.cas_mismatches.add((status == Status::Exists).into());
                &self.cas
            }
            _ => return,
        };
        lookups.hits.add((outcome.status == Status::Done).into());
        lookups.misses.add((outcome.status == Status::Miss).into());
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
    pub flushes: Counter,
    pub outcomes: Outcomes,
    /// From clients and to them, not counting TLS or their logins.
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    /// Dumps of keys that were refused, or that ended before they were complete.
    pub failed_dumps: Counter,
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
    /// Misses at stock nodes that got no record of their own.
    pub shared_misses: Counter,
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
