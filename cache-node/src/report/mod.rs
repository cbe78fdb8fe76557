//! What a node says about itself: to clients as `stats`, to the operator as a probe, and to Prometheus.

mod admin;
mod metrics;
mod stats;

use cistern_protocol::link::Probe;

use crate::node::Node;
use crate::store::Time;
pub use admin::routes;
pub use stats::stats;

const GETS_FOR_A_CURVE: u64 = 1000;

pub fn probe(node: &Node, now: Time) -> Probe {
    let report = node.store.report(now, false);
    let (totals, misses) = (report.totals(), report.counters.get_misses);
    let (hits, evictions) = (totals.get_hits, totals.evicted);
    let curve = (hits + misses >= GETS_FOR_A_CURVE).then_some(report.curve);
    Probe { identity: node.store.identity(), items: report.usage().items as u64, hits, misses, evictions, curve }
}
