//! What a run has seen.

use serde::{Deserialize, Serialize};

const EXAMPLES: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Reads that were answered, with each key of a multi-get as one. Each is a hit or a miss.
    pub reads: u64,
    pub hits: u64,
    pub misses: u64,
    /// Reads of the source of truth, to fill a miss.
    pub fills: u64,
    /// Acknowledged deletes and sets.
    pub writes: u64,
    /// Requests that got an error or no answer.
    pub errors: u64,
    /// Connections that a router closed between requests.
    pub reconnects: u64,
    /// Reads of an old value that began after its invalidation was acknowledged, however soon after.
    pub stale_reads: u64,
    pub longest_staleness_ms: u64,
    /// Reads that broke the promise: staler than allowed, older than the connection's own write, or never written.
    /// Also increments that ran twice.
    pub violations: u64,
    /// Counters that went back, and locks that were lost or granted twice. With nothing failing there must be none.
    pub anomalies: u64,
    pub longest_request_ms: u64,
    /// The first few of each.
    pub anomaly_examples: Vec<String>,
    pub violation_examples: Vec<String>,
    pub error_examples: Vec<String>,
}

impl Report {
    pub(crate) fn violation(&mut self, example: String) {
        self.violations += 1;
        keep(&mut self.violation_examples, example);
    }

    pub(crate) fn anomaly(&mut self, example: String) {
        self.anomalies += 1;
        keep(&mut self.anomaly_examples, example);
    }

    pub(crate) fn error(&mut self, example: String) {
        self.errors += 1;
        keep(&mut self.error_examples, example);
    }
}

fn keep(examples: &mut Vec<String>, example: String) {
    if examples.len() < EXAMPLES {
        examples.push(example);
    }
}
