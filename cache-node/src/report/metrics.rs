//! Prometheus metrics, read from the same counters as `stats` at each scrape.

use std::sync::Weak;

use cistern_process::admin::Observable;
use cistern_process::metrics::{Family, Snapshot};
use cistern_protocol::link::Curve;

use crate::node::Node;
use crate::watch::sample::{self, WORKING_SET_WINDOWS};

/// Holds the node weakly, so that the admin port does not keep it from stopping.
pub struct Observer(pub Weak<Node>);

impl Observable for Observer {
    fn unready(&self) -> Option<String> {
        (self.0.strong_count() == 0).then(|| "stopping".to_owned())
    }

    fn metrics(&self) -> Vec<Family> {
        let Some(node) = self.0.upgrade() else { return Vec::new() };
        let report = node.store.report(node.clock.now(), false);
        let (counters, totals, usage) = (&report.counters, report.totals(), report.usage());
        let mut out = Snapshot::new("cistern_node");
        let gets = [("hit", totals.get_hits), ("miss", counters.get_misses)];
        out.counters("gets_total", "Keys read.", "result", gets);
        let Curve { lost_at_half, won_at_double, won_at_quadruple } = report.curve;
        let help = "Hits that less memory would have missed, from a sample of keys.";
        out.counters("hits_lost_total", help, "memory", [("half", lost_at_half)]);
        let help = "Misses that more memory would have hit, from a sample of keys.";
        out.counters("hits_won_total", help, "memory", [("double", won_at_double), ("quadruple", won_at_quadruple)]);
        out.counter("sets_total", "Stores of any kind.", totals.cmd_set);
        out.counter("deletes_total", "Deletes.", totals.delete_hits + counters.delete_misses);
        let leases = [
            ("granted", counters.lease_grants),
            ("wait", counters.lease_waits),
            ("filled", counters.lease_fills),
            ("refused", counters.lease_refusals),
        ];
        out.counters("leases_total", "Lease requests and fills.", "result", leases);
        let doubts = counters.lease_doubts;
        out.counter("lease_doubts_total", "Fills dropped since what followed their miss was not known.", doubts);
        out.counter("stale_hits_total", "Stale values shown to lease readers.", counters.stale_hits);
        out.counter("evictions_total", "Live items evicted.", totals.evicted);
        out.counter("expirations_total", "Items freed because they expired.", totals.reclaimed);
        out.counter("slab_moves_total", "Pages taken from one slab class for another.", counters.slabs_moved);
        out.counter("read_bytes_total", "Bytes received.", node.total(|traffic| &traffic.bytes_read));
        out.counter("written_bytes_total", "Bytes sent.", node.total(|traffic| &traffic.bytes_written));
        out.counter("writes_total", "TCP writes and UDP datagrams sent.", node.total(|traffic| &traffic.writes));
        out.counter("rejected_connections_total", "Connections over the limit.", node.rejected_connections.get());
        out.counter(
            "shed_connections_total",
            "Stalled connections closed to free memory.",
            node.shed_connections.get(),
        );
        out.gauge("connections", "Open connections.", node.connections.get() as f64);
        out.gauge("items", "Items held.", usage.items as f64);
        out.gauge("item_bytes", "Bytes in items, with their keys and headers.", usage.bytes as f64);
        out.gauge("index_bytes", "Bytes in the index.", report.index_bytes as f64);
        out.gauge("memory_limit_bytes", "The memory for items and index.", node.store.settings().memory as f64);
        let samplers = node.samplers();
        let (buckets, sum) = sample::hit_sizes(&samplers);
        out.histogram("hit_value_bytes", "The sizes of the values in a sample of hits.", buckets, sum as f64);
        for (window, (name, _)) in WORKING_SET_WINDOWS.into_iter().enumerate() {
            let bytes = sample::working_set(&samplers, window, node.clock.now());
            let help = "Bytes in the distinct keys and values used in a window, from a sample of keys.";
            out.labelled_gauge("working_set_bytes", help, &[("window", name)], bytes);
        }
        out.finish()
    }
}
