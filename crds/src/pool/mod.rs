//! Pool.

mod adopt;
mod status;

use kube::CustomResource;
use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::region::one;
use crate::{PodOptions, Size, Span, rules};
pub use adopt::{Adopt, AdoptPhase, AdoptionStatus, AdoptionStep};
pub use status::{Change, CopyStatus, HitPercent, Membership, Phase, PoolStatus, Slot, SlotState};

/// A set of cache nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema, CustomResource)]
#[kube(group = "cistern.dev", version = "v1alpha1", kind = "Pool", namespaced, category = "cistern")]
#[kube(status = "PoolStatus", derive = "PartialEq", doc = "A set of cache nodes, and the keys that they hold.")]
#[kube(scale(
    spec_replicas_path = ".spec.nodes",
    status_replicas_path = ".status.nodes",
    label_selector_path = ".status.selector"
))]
#[kube(printcolumn(name = "Type", type_ = "string", json_path = ".spec.type"))]
#[kube(printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"))]
#[kube(printcolumn(name = "Region", type_ = "string", json_path = ".spec.region", priority = "1"))]
#[kube(printcolumn(name = "Up", type_ = "string", json_path = ".status.up"))]
#[kube(printcolumn(name = "Memory", type_ = "string", json_path = ".spec.memory"))]
#[kube(printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].status"))]
#[kube(printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type=='Ready')].reason"))]
#[kube(printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"))]
#[serde(rename_all = "camelCase")]
#[schemars(transform = fields_suit_the_type)]
pub struct PoolSpec {
    /// `Wildcard` holds the keys that no prefix claims. `Dedicated` holds its prefixes. `Replicated` holds several
    /// copies of them. `Regional` holds them for all clusters of a region. `Gutter` stands in for failed nodes.
    #[serde(rename = "type")]
    #[schemars(transform = rules::immutable)]
    pub kind: PoolType,
    /// The FrontendCluster that uses the pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::name, transform = rules::immutable)]
    pub cluster: Option<String>,
    /// The Region of a Regional pool, or of the Gutter pool that stands in for Regional pools.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::name, transform = rules::immutable)]
    pub region: Option<String>,
    /// The keys that the pool holds. Among a cluster's pools, the longest prefix wins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), inner(length(max = 64), pattern("^[!-~]+$")), extend("x-kubernetes-list-type" = "set"))]
    pub prefixes: Vec<String>,
    /// How many nodes the keys are spread over. A Replicated pool has this many for each copy.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 1000))]
    pub nodes: u32,
    /// Each node's memory for items and index. The pod's limit is this and a margin.
    #[serde(default = "memory")]
    #[schemars(transform = rules::size("8Mi", "1Ti"))]
    pub memory: Size,
    /// Worker threads in each node.
    #[serde(default = "one")]
    #[schemars(range(min = 1, max = 256))]
    pub threads: u32,
    /// The largest item. It can be at most half of `memory`.
    #[serde(default = "item_size")]
    #[schemars(transform = rules::size("1Ki", "1Gi"))]
    pub max_item_size: Size,
    /// The longest TTL in a Gutter pool. The default is 10s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("1s", "24h"))]
    pub max_ttl: Option<Span>,
    /// The copies of a Replicated pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    /// Routers take a lease for a client that misses, and other readers wait for its set.
    #[serde(default)]
    pub transparent_leases: bool,
    /// How long readers wait under `transparentLeases`. Keep it under the clients' time-out.
    #[serde(default = "lease_wait")]
    #[schemars(transform = rules::span("1ms", "10s"))]
    pub lease_wait: Span,
    /// Under `transparentLeases`, only a delete or a flush drops a set that follows a miss, and another client's write
    /// does not. Clients that pool their connections need it, and so do session stores.
    #[serde(default)]
    pub last_set_wins: bool,
    /// How long a lease that a client asks for stands. Make it longer than the slowest fill. The default is 10s.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("1s", "1h"))]
    pub lease_time: Option<Span>,
    /// How long a pod that is evicted may take to hand its items over. The default is 2m, and 20s for each GiB of
    /// `memory`. The pod's grace period is this and the time that it takes to save its cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("0s", "24h"))]
    pub handover_time: Option<Span>,
    /// The most items a second that a resize, a roll-out or an adoption copies. Without it, the copy only yields
    /// to clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub copy_rate: Option<u32>,
    /// The nodes also answer gets over UDP, from anyone who can reach them. Not with the Region's `nodeTlsSecret`.
    #[serde(default)]
    pub udp: bool,
    /// The nodes' image. The default is the cluster's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::image)]
    pub image: Option<String>,
    /// How the nodes take a new image. `Rollout` keeps every item, and needs room for one more pod. `InPlace` needs
    /// none, and loses the items that are written meanwhile, such as counters and locks in use. `PreferRollout` goes in
    /// place only after three minutes without room.
    #[serde(default)]
    pub upgrade: Upgrade,
    /// Memcached servers that hold the pool's keys today, and that it is to take over from. Remove it to end that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adopt: Option<Adopt>,
    /// Slots to keep out of service. Their pods are left as they are, for inspection.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000), extend("x-kubernetes-list-type" = "set"))]
    pub fenced: Vec<u32>,
    /// Stops the operator from changing the pool's pods. Failed slots are still marked down.
    #[serde(default)]
    pub paused: bool,
    #[serde(flatten)]
    pub pod: PodOptions,
}

fn memory() -> Size {
    Size("64Mi".into())
}

fn item_size() -> Size {
    Size("1Mi".into())
}

fn lease_wait() -> Span {
    Span("70ms".into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PoolType {
    Wildcard,
    Dedicated,
    Replicated,
    Regional,
    Gutter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Replication {
    /// How many copies of each item to keep.
    #[serde(default = "two")]
    #[schemars(range(min = 2, max = 5), transform = rules::immutable)]
    pub copies: u32,
    /// Which copy is read, and which are refilled after a write.
    #[serde(default)]
    pub strategy: Strategy,
}

fn two() -> u32 {
    2
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Strategy {
    #[default]
    WriteAnyReadAny,
    WriteAllReadAny,
    PrimaryWithWarmBackup,
    PrimaryWithColdBackup,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Upgrade {
    #[default]
    PreferRollout,
    Rollout,
    InPlace,
}

fn fields_suit_the_type(schema: &mut Schema) {
    let has_prefixes = "has(self.prefixes) && size(self.prefixes) > 0";
    let both_sizes = "isQuantity(self.memory) && isQuantity(self.maxItemSize)";
    let twice_the_item = "quantity(self.maxItemSize).add(quantity(self.maxItemSize))";
    let checks = [
        ("cluster", "self.type in ['Regional', 'Gutter'] || has(self.cluster)", "this type of pool needs a cluster"),
        ("region", "self.type != 'Regional' || has(self.region)", "a Regional pool needs a region"),
        (
            "cluster",
            "self.type != 'Gutter' || has(self.cluster) || has(self.region)",
            "a Gutter pool needs a cluster or a region",
        ),
        ("region", "!(has(self.cluster) && has(self.region))", "give a cluster or a region, not both"),
        ("region", "has(self.region) == has(oldSelf.region)", "cannot be changed: make a new resource"),
        (
            "prefixes",
            &format!("self.type in ['Wildcard', 'Gutter'] || ({has_prefixes})"),
            "this type of pool needs prefixes",
        ),
        (
            "prefixes",
            &format!("!(self.type in ['Wildcard', 'Gutter'] && {has_prefixes})"),
            "a Wildcard or Gutter pool takes no prefixes",
        ),
        ("replication", "self.type != 'Replicated' || has(self.replication)", "a Replicated pool needs replication"),
        (
            "replication",
            "self.type == 'Replicated' || !has(self.replication)",
            "only a Replicated pool takes replication",
        ),
        (
            "nodes",
            "!has(self.replication) || self.nodes * self.replication.copies <= 1000",
            "nodes times copies can be at most 1000",
        ),
        ("maxTtl", "self.type == 'Gutter' || !has(self.maxTtl)", "only a Gutter pool takes maxTtl"),
        ("adopt", "self.type != 'Gutter' || !has(self.adopt)", "set this on the pool that is to hold the keys"),
        (
            "transparentLeases",
            "self.type != 'Gutter' || !self.transparentLeases",
            "set this on the pools that the gutter stands in for",
        ),
        (
            "maxItemSize",
            &format!(
                "!({both_sizes}) || quantity(self.memory).isLessThan(quantity('8Mi')) || !{twice_the_item}.isGreaterThan(quantity(self.memory))"
            ),
            "can be at most half of memory",
        ),
    ];
    checks.into_iter().for_each(|(field, rule, message)| rules::field_rule(schema, field, rule, message));
}

impl PoolSpec {
    pub fn copies(&self) -> u32 {
        self.replication.map_or(1, |replication| replication.copies)
    }

    /// The prefixes as the server map has them: the empty one for a wildcard pool, and none for a gutter.
    pub fn claims(&self) -> Vec<String> {
        let mut prefixes = if self.kind == PoolType::Wildcard { vec![String::new()] } else { self.prefixes.clone() };
        prefixes.sort();
        prefixes
    }
}
