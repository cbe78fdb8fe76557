//! FrontendCluster.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::region::one;
use crate::{Condition, MicroTime, PodOptions, Span, pod, rules};

/// One memcached endpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "cistern.dev", version = "v1alpha1", kind = "FrontendCluster", namespaced, category = "cistern")]
#[kube(status = "FrontendClusterStatus", derive = "PartialEq", shortname = "fc")]
#[kube(doc = "One memcached endpoint: a Service of the same name, its routers, and the pools that name it.")]
#[kube(scale(
    spec_replicas_path = ".spec.routers.replicas",
    status_replicas_path = ".status.replicas",
    label_selector_path = ".status.selector"
))]
#[kube(printcolumn(name = "Region", type_ = "string", json_path = ".spec.region"))]
#[kube(printcolumn(name = "Routers", type_ = "string", json_path = ".status.routers"))]
#[kube(printcolumn(name = "Slots", type_ = "string", json_path = ".status.slots"))]
#[kube(printcolumn(name = "Service", type_ = "string", json_path = ".status.service"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
pub struct FrontendClusterSpec {
    /// The Region that the cluster is in.
    #[schemars(transform = rules::name, transform = rules::immutable)]
    pub region: String,
    /// The routers behind the Service.
    #[serde(default)]
    pub routers: Routers,
    /// The Service that clients connect to.
    #[serde(default)]
    pub service: ServiceOptions,
    /// The image for the cluster's routers and pools. The default is the chart's `image`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::image)]
    pub image: Option<String>,
    /// Takes the cluster out of service. Its Service then leads to the healthiest sibling in the region. That has had
    /// the cluster's deletes, but not its plain sets.
    #[serde(default)]
    pub drained: bool,
    /// The cluster is taken out of service while more than this percentage of its slots are down or fenced.
    /// 100 means never.
    #[serde(default = "half")]
    #[schemars(range(min = 0, max = 100))]
    pub outage_percent: u32,
    /// Whether the operator starts a Warmup when the cluster is new or has been emptied, and has a warm sibling.
    #[serde(default = "yes")]
    pub auto_warmup: bool,
    /// Stops the operator from changing the cluster's routers, Service and pools. Failed slots are still marked down.
    #[serde(default)]
    pub paused: bool,
}

fn half() -> u32 {
    50
}

pub(crate) fn yes() -> bool {
    true
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = deadline_leaves_time)]
pub struct Routers {
    /// How many routers to run.
    #[serde(default = "two")]
    #[schemars(range(min = 0, max = 1000))]
    pub replicas: u32,
    /// Worker threads in each.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 256))]
    pub threads: u32,
    /// A router treats a node that answers nothing for this long as failed.
    #[serde(default = "timeout")]
    #[schemars(transform = rules::span("10ms", "10s"))]
    pub timeout: Span,
    /// Every request is answered within this time. It must be at least twice `timeout`. The default is 2s, or that.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("20ms", "60s"))]
    pub deadline: Option<Span>,
    /// Whether a router that cannot reach a node passes its invalidations through other routers. Their keys then appear
    /// in etcd. Without it, one broken link takes a slot out of service for every router.
    #[serde(default = "yes")]
    pub errands: bool,
    /// Whether clients may send `flush_all`.
    #[serde(default = "yes")]
    pub flush_all: bool,
    #[serde(flatten)]
    pub pod: PodOptions,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServiceOptions {
    /// As in a Service. Anyone who reaches a `NodePort` or `LoadBalancer` can use the cache, unless it has a password.
    #[serde(rename = "type", default)]
    pub kind: ServiceType,
    /// More labels for the Service. The operator's own take precedence.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Annotations for the Service, such as those that make a load balancer internal.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Clients get a router in their own zone if it has one. Turn it off if most clients are in one zone.
    #[serde(default = "yes")]
    pub prefer_same_zone: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

impl Default for ServiceOptions {
    fn default() -> Self {
        let (kind, labels, annotations) = Default::default();
        Self { kind, labels, annotations, prefer_same_zone: yes() }
    }
}

fn deadline_leaves_time(schema: &mut Schema) {
    let is_time = |field| format!("self.{field}.matches('{}')", Span::PATTERN);
    let check = "duration(self.deadline) >= duration(self.timeout) + duration(self.timeout)";
    let rule = format!("!has(self.deadline) || !{} || !{} || {check}", is_time("deadline"), is_time("timeout"));
    rules::field_rule(schema, "deadline", &rule, "must be at least twice the timeout, to leave time to fail over");
}

fn two() -> u32 {
    2
}

fn timeout() -> Span {
    Span("500ms".into())
}

impl Default for Routers {
    fn default() -> Self {
        Self {
            replicas: two(),
            threads: one(),
            timeout: timeout(),
            deadline: None,
            errands: yes(),
            flush_all: yes(),
            pod: PodOptions::default(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FrontendClusterStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`: the routers and all pools are. `InService`: its own pools serve its clients. `Probed`: the
    /// operator reaches the routers, and so can replace one that dies.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(transform = rules::keyed_by("type"), transform = pod::opaque)]
    pub conditions: Vec<Condition>,
    /// Where clients connect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// Ready routers, of those wanted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub routers: Option<String>,
    /// The routers that exist, for autoscalers.
    #[serde(default)]
    pub replicas: u32,
    /// Their label selector.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Slots that are up, of all in the cluster's own pools.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slots: Option<String>,
    /// The epoch of the server map in etcd.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub map_epoch: Option<u64>,
    /// How the cluster's clients are served. It is unset until the cluster's Region exists.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Service>,
    /// The Region's `literalKeys` when the cluster started. It holds for as long as any cluster of the region runs.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub literal_keys: bool,
    /// When `service` last changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<MicroTime>,
    /// The cluster that this one is warming from or leaning on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sibling: Option<String>,
    /// The image that the routers run, or are being rolled to. It follows the spec once the nodes have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router_image: Option<String>,
    /// The name of a Warmup that the operator is about to create.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warmup_due: Option<String>,
}

// Each step waits until every router has taken the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Service {
    // Its own pools serve, and it has no sibling.
    Serving,
    // Its own pools serve, and writes invalidate the sibling too.
    Linked,
    // As linked, and misses are copied from the sibling.
    Warming,
    // The Service leads to the sibling's routers.
    Drained,
    // The Service leads to its own routers, which use the sibling's pools.
    Recalling,
    // The sibling's routers send its clients back, and its nodes are emptied.
    Emptying,
    // The sibling's pools serve, and writes invalidate its own too.
    Returning,
}
