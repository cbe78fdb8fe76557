//! Warmup.

use kube::CustomResource;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::{Condition, MicroTime, Span, pod, rules};

/// One warm-up of one cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "cistern.dev", version = "v1alpha1", kind = "Warmup", namespaced, category = "cistern")]
#[kube(status = "WarmupStatus", derive = "PartialEq")]
#[kube(doc = "Fills a cold cluster's misses from a warm sibling, until the cold cluster's own hit rate levels off.")]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "From", type_ = "string", json_path = ".status.from"))]
#[kube(printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"))]
#[kube(printcolumn(name = "Hit%", type_ = "number", json_path = ".status.hitPercent"))]
#[kube(printcolumn(name = "Source%", type_ = "number", json_path = ".status.sourceHitPercent"))]
#[kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Complete')].reason"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
#[schemars(transform = from_another_cluster)]
pub struct WarmupSpec {
    /// The FrontendCluster to warm.
    #[schemars(transform = rules::name, transform = rules::immutable)]
    pub cluster: String,
    /// The FrontendCluster to read from, in the same region. The default is the sibling with the most items.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::name)]
    pub from: Option<String>,
    /// The warm-up ends this long after its creation at the latest.
    #[serde(default = "deadline")]
    #[schemars(transform = rules::span("1s", "168h"))]
    pub deadline: Span,
    /// Also copies the sibling's items without waiting for clients to ask, the hottest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefill: Option<Prefill>,
    /// Ends the warm-up now. One that has ended does not start again.
    #[serde(default)]
    pub stop: bool,
}

impl WarmupSpec {
    pub fn of(cluster: String) -> Self {
        Self { cluster, from: None, deadline: deadline(), prefill: None, stop: false }
    }
}

fn deadline() -> Span {
    Span("4h".into())
}

fn from_another_cluster(schema: &mut Schema) {
    rules::field_rule(
        schema,
        "from",
        "!has(self.from) || self.from != self.cluster",
        "a cluster cannot warm from itself",
    );
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Prefill {
    /// The most items to copy in a second.
    #[serde(default = "rate")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub items_per_second: u32,
}

fn rate() -> u32 {
    10_000
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WarmupStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Active`: misses are being read from the sibling, or why not. `Complete`: it has ended, and why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(transform = rules::keyed_by("type"), transform = pod::opaque)]
    pub conditions: Vec<Condition>,
    /// `Pending` while it has no source that it can use.
    #[serde(default)]
    pub phase: WarmupPhase,
    /// The sibling in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The share of the cluster's reads that its own nodes answered, in the last window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_percent: Option<f64>,
    /// The share that the sibling answered for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub borrowed_percent: Option<f64>,
    /// The sibling's hit rate for its own clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_hit_percent: Option<f64>,
    /// `hitPercent` in each window so far. At 60 windows, pairs are merged and the window doubles.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<f64>,
    /// The length of a window. One with fewer than 100 reads goes on until it has them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window_seconds: Option<u32>,
    /// The routers' counters at the start of the present window.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mark: Option<Mark>,
    /// How far the prefill has got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy: Option<crate::CopyStatus>,
    /// Whether the prefill has finished.
    #[serde(default)]
    pub prefilled: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum WarmupPhase {
    #[default]
    Pending,
    Warming,
    Complete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Mark {
    /// When the window began.
    pub at: MicroTime,
    /// A hash of which routers were counted.
    pub routers: String,
    /// The cluster's reads.
    pub reads: u64,
    /// Its hits, its own and borrowed.
    pub hits: u64,
    /// Its borrowed hits.
    pub borrowed: u64,
    /// The sibling's reads.
    pub source_reads: u64,
    /// The sibling's hits.
    pub source_hits: u64,
}
