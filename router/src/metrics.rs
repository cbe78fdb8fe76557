//! How the router shows its health, and what it has counted, to Prometheus.

use std::sync::atomic::Ordering::Relaxed;

use cistern_process::metrics::{Family, Snapshot};
use cistern_servermap::Side;

use crate::core::{Board, Stage};
use crate::counters::{Counters, Histogram};
use crate::host::Moment;

impl Board {
    fn histogram(&self, out: &mut Snapshot, name: &str, help: &str, unit: f64, of: impl Fn(&Counters) -> &Histogram) {
        let count = Histogram::default().buckets.len();
        let bound = |bucket| if bucket + 1 == count { f64::INFINITY } else { f64::from(1 << bucket) / unit };
        let buckets = (0..count).map(|bucket| (bound(bucket), self.total(|c| &of(c).buckets[bucket])));
        out.histogram(name, help, buckets, self.total(|c| &of(c).sum) as f64 / unit);
    }

    /// Why the router should get no new clients, if so.
    pub fn unready(&self) -> Option<String> {
        let world = self.world();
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
        } else if let Some(slot) = &world.cut_off {
            Some(format!("other routers reach the node of slot {slot}, and this one does not"))
        } else {
            let idle = self.clusters.iter().find(|name| !serves(name) && !borrows(name))?;
            Some(format!("the server map has no pool for cluster {idle}"))
        }
    }

    /// Something that it is still recovering from, if anything.
    pub fn complaint(&self, now: Moment) -> Option<String> {
        match self.reports.lock().pleas.keys().next() {
            Some((slot, _)) => Some(format!("it has trouble with slot {slot}")),
            None if self.lanes.iter().any(|lane| lane.unfinished.load(Relaxed) > 0) => {
                Some("it has invalidations to deliver".into())
            }
            None if !self.world().outages.is_empty() => Some("it knows of an outage".into()),
            None => (!self.trust.etcd.holds(now) || !self.world().following).then(|| "it has lost etcd".into()),
        }
    }

    pub fn metrics(&self, now: Moment) -> Vec<Family> {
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
        out.counter("copies_given_up_total", "Items that bulk copies gave up.", self.total(|c| &c.copies_given_up));
        let left: u64 = self.reports.lock().progress.values().map(|progress| progress.left).sum();
        out.gauge("copies_left", "Items that this router has still to copy in bulk.", left as f64);
        out.counter("node_bytes_total", "Bytes to and from nodes.", self.total(|c| &c.node_bytes));
        out.counter("cross_zone_bytes_total", "Those that crossed zones.", self.total(|c| &c.cross_zone_bytes));
        out.counter("dropped_backups_total", "Warm-backup copies given up.", self.total(|c| &c.dropped_backups));
        out.counter("lease_waits_total", "Gets that waited under a transparent lease.", self.total(|c| &c.lease_waits));
        out.counter("dropped_fills_total", "Sets dropped at stock or earlier nodes.", self.total(|c| &c.dropped_fills));
        out.counter("shared_misses_total", "Misses with no record of their own.", self.total(|c| &c.shared_misses));
        out.counter("link_failures_total", "Connections to nodes that failed.", self.total(|c| &c.link_failures));
        out.counter("slow_links_total", "Connections to nodes given up as too slow.", self.total(|c| &c.slow_links));
        out.counter("missed_deadlines_total", "Requests ended by their deadline.", self.total(|c| &c.missed_deadlines));
        out.counter("abandoned_total", "Requests dropped since their client had gone.", self.total(|c| &c.abandoned));
        out.counter("fenced_total", "Requests that a node refused as on an old map.", self.total(|c| &c.fenced));
        out.counter("relayed_keys_total", "Invalidations that peers delivered.", self.total(|c| &c.relayed));
        out.counter("sibling_deletes_total", "Deletes sent on to other clusters.", self.total(|c| &c.sibling_deletes));
        out.counter("shed_connections_total", "Clients closed to free memory.", self.total(|c| &c.shed_connections));
        out.counter(
            "forgotten_misses_total",
            "Misses forgotten for lack of room.",
            self.total(|c| &c.forgotten_misses),
        );
        out.counter("failed_dumps_total", "Dumps of keys refused or cut short.", self.total(|c| &c.failed_dumps));
        out.counter("replayed_keys_total", "Missed writes replayed as deletes.", self.total(|c| &c.replayed));
        out.counter("spool_overflows_total", "Spools that overflowed.", self.total(|c| &c.spool_overflows));
        out.gauge("spool_bytes", "Memory in missed writes.", self.total(|c| &c.spooled_bytes) as f64);
        out.gauge("buffer_bytes", "Memory in requests and replies.", self.total(|c| &c.buffered_bytes) as f64);
        out.gauge("cut_off", "Whether only its peers reach some node.", self.world().cut_off.is_some().into());
        out.gauge("debts", "Slots that this router owes.", self.ledger.slots().len() as f64);
        out.gauge("connections", "Open client connections.", self.connections.load(Relaxed) as f64);
        out.gauge("map_epoch", "The oldest map in use.", self.slowest(|lane| &lane.epoch) as f64);
        out.gauge("etcd_up", "Whether etcd answered in the last second.", self.trust.etcd.holds(now).into());
        out.gauge("isolated", "Whether the router has fenced itself off.", self.world().isolated.into());
        self.histogram(&mut out, "batch_seconds", "Time to answer a request or pipeline.", 1e6, |c| &c.latency);
        self.histogram(&mut out, "batch_nodes", "Nodes that a request or pipeline went to.", 1.0, |c| &c.fan_out);
        out.finish()
    }
}
