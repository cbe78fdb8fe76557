//! What the router counts, and how it shows it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cistern_process::admin::Observable;
use cistern_process::metrics::{Family, Snapshot};
use cistern_protocol::MEMCACHED_VERSION;
use cistern_protocol::encode::Stats;
use cistern_servermap::{Reads, Side};

use crate::shared::{Shared, Stage};

/// Written by one thread only, so it needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.0.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    pub fn subtract(&self, amount: u64) {
        self.add(amount.wrapping_neg());
    }
}

/// Bucket `n` counts the samples up to `2^n`, and the last counts the rest.
#[derive(Default)]
pub struct Histogram {
    buckets: [Counter; 24],
    sum: Counter,
}

impl Histogram {
    #[inline]
    pub fn record(&self, sample: u64) {
        self.buckets[(sample.next_power_of_two().ilog2() as usize).min(self.buckets.len() - 1)].add(1);
        self.sum.add(sample);
    }
}

#[derive(Default)]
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
    pub dropped_backups: Counter,
    pub lease_waits: Counter,
    pub link_failures: Counter,
    pub spooled_bytes: Counter,
    pub replayed: Counter,
    pub spool_overflows: Counter,
    pub connections: Counter,
    /// Microseconds from decoding a batch to having all its answers.
    pub latency: Histogram,
    /// The nodes that a batch went to.
    pub fan_out: Histogram,
}

impl Shared {
    fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.iter().map(|worker| counter(&worker.counters).0.load(Relaxed)).sum()
    }

    pub fn reads(&self) -> Reads {
        Reads { total: self.total(|c| &c.gets), hits: self.total(|c| &c.hits), borrowed: self.total(|c| &c.borrowed) }
    }

    pub fn stats(&self, group: &[u8], item_limit: usize, mut out: Stats<'_>) {
        match group {
            b"" => {
                out.add("pid", std::process::id());
                out.add("uptime", self.started.elapsed().as_secs());
                out.add("time", crate::ops::unix_now());
                out.add("version", MEMCACHED_VERSION);
                out.add("cistern_version", env!("CARGO_PKG_VERSION"));
                out.add("pointer_size", usize::BITS);
                self.numbers().into_iter().for_each(|(name, value)| out.add(name, value));
            }
            b"settings" => {
                out.add("maxconns", self.tuning.max_connections);
                out.add("num_threads", self.tuning.threads);
                out.add("item_size_max", item_limit);
                out.add("flush_enabled", if self.tuning.disable_flush_all { "no" } else { "yes" });
                out.add("lru_crawler", "no");
            }
            // A router has no slabs or items, and its counters are Prometheus's too, so they never go back.
            b"slabs" | b"items" | b"sizes" => {}
            b"reset" => return out.was_reset(),
            _ => return out.unknown(),
        }
        out.end();
    }

    fn numbers(&self) -> [(&'static str, u64); 16] {
        let (reads, world) = (self.reads(), self.world.borrow());
        [
            ("threads", self.tuning.threads.into()),
            ("max_connections", self.tuning.max_connections),
            ("curr_connections", self.connections.load(Relaxed)),
            ("total_connections", self.total(|c| &c.connections)),
            ("cmd_get", reads.total),
            ("cmd_set", self.total(|c| &c.stores)),
            ("cmd_delete", self.total(|c| &c.deletes)),
            ("get_hits", reads.hits),
            ("get_misses", reads.total.saturating_sub(reads.hits)),
            ("errors", self.total(|c| &c.errors)),
            ("gutter_requests", self.total(|c| &c.gutter_requests)),
            ("gutter_hits", self.total(|c| &c.gutter_hits)),
            ("copies", self.total(|c| &c.copies)),
            ("debts", self.ledger.slots().len() as u64),
            ("outages", world.outages.len() as u64),
            ("map_epoch", world.map.as_ref().map_or(0, |map| map.epoch)),
        ]
    }

    fn histogram(&self, out: &mut Snapshot, name: &str, help: &str, unit: f64, of: impl Fn(&Counters) -> &Histogram) {
        let count = Histogram::default().buckets.len();
        let bound = |bucket| if bucket + 1 == count { f64::INFINITY } else { f64::from(1 << bucket) / unit };
        let buckets = (0..count).map(|bucket| (bound(bucket), self.total(|c| &of(c).buckets[bucket])));
        out.histogram(name, help, buckets, self.total(|c| &of(c).sum) as f64 / unit);
    }
}

impl Observable for Shared {
    fn unready(&self) -> Option<String> {
        let world = self.world.borrow();
        let Some(map) = &world.map else { return Some("no server map has come from etcd".into()) };
        let serves =
            |name: &str| map.cluster(name).is_some_and(|cluster| !map.prefixes(cluster, Side::Before).is_empty());
        let borrows = |name: &str| {
            map.cluster(name).and_then(|cluster| cluster.handover.as_ref()).is_some_and(|h| serves(&h.from))
        };
        if world.stage != Stage::Serving {
            Some("draining".into())
        } else if world.isolated {
            Some("neither etcd nor most cache nodes answer".into())
        } else {
            let idle = self.clusters.iter().find(|name| !serves(name) && !borrows(name))?;
            Some(format!("the server map has no pool for cluster {idle}"))
        }
    }

    fn metrics(&self) -> Vec<Family> {
        let mut out = Snapshot::new("cistern_router");
        let reads = self.reads();
        let requests = [
            ("get", reads.total),
            ("store", self.total(|c| &c.stores)),
            ("delete", self.total(|c| &c.deletes)),
            ("other", self.total(|c| &c.others)),
        ];
        out.counters("requests_total", "Requests, with each key of a multi-get as one.", "op", requests);
        out.counter("hits_total", "Gets that found a value.", reads.hits);
        out.counter("borrowed_hits_total", "Hits that came from a sibling cluster.", reads.borrowed);
        out.counter("errors_total", "Requests answered with SERVER_ERROR.", self.total(|c| &c.errors));
        out.counter("gutter_requests_total", "Requests that went to a gutter.", self.total(|c| &c.gutter_requests));
        out.counter("gutter_hits_total", "Gets that hit in a gutter.", self.total(|c| &c.gutter_hits));
        out.counter("copies_total", "Items copied between slots.", self.total(|c| &c.copies));
        out.counter("dropped_backups_total", "Warm-backup copies given up.", self.total(|c| &c.dropped_backups));
        out.counter("lease_waits_total", "Gets that waited under a transparent lease.", self.total(|c| &c.lease_waits));
        out.counter("link_failures_total", "Connections to nodes that failed.", self.total(|c| &c.link_failures));
        out.counter("replayed_keys_total", "Missed writes replayed as deletes.", self.total(|c| &c.replayed));
        out.counter("spool_overflows_total", "Spools that overflowed.", self.total(|c| &c.spool_overflows));
        out.gauge("spool_bytes", "Memory in missed writes.", self.total(|c| &c.spooled_bytes) as f64);
        out.gauge("debts", "Slots that this router owes.", self.ledger.slots().len() as f64);
        out.gauge("connections", "Open client connections.", self.connections.load(Relaxed) as f64);
        out.gauge("map_epoch", "The oldest map in use.", self.slowest(|worker| &worker.epoch) as f64);
        out.gauge(
            "etcd_up",
            "Whether etcd answered in the last second.",
            self.outages_trusted.holds(std::time::Instant::now()).into(),
        );
        out.gauge("isolated", "Whether the router has fenced itself off.", self.world.borrow().isolated.into());
        self.histogram(&mut out, "batch_seconds", "Time to answer a request or pipeline.", 1e6, |c| &c.latency);
        self.histogram(&mut out, "batch_nodes", "Nodes that a request or pipeline went to.", 1.0, |c| &c.fan_out);
        out.finish()
    }
}
