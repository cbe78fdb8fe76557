//! Cistern's four resource types. The field docs here become the CRDs' descriptions and the reference page, and
//! `make generate` writes both.
#![forbid(unsafe_code)]
#![allow(clippy::duplicated_attributes, reason = "it takes two printer columns of one type for a repeat")]

mod cluster;
mod database;
pub mod generate;
mod pod;
mod pool;
mod region;
mod rules;
mod units;
mod warmup;

pub use cluster::{
    FrontendCluster, FrontendClusterSpec, FrontendClusterStatus, Routers, Service, ServiceOptions, ServiceType,
};
pub use database::{Database, DatabaseStatus, Engine, GapStatus, OnGap, Replay};
pub use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime};
pub use pod::PodOptions;
pub use pool::{
    Adopt, AdoptPhase, AdoptionStatus, AdoptionStep, Change, CopyStatus, HitPercent, Membership, Phase, Pool, PoolSpec,
    PoolStatus, PoolType, Replication, Slot, SlotState, Strategy, Upgrade,
};
pub use region::{Region, RegionSpec, RegionStatus, Role, Security};
pub use units::{Size, Span};
pub use warmup::{Mark, Prefill, Warmup, WarmupPhase, WarmupSpec, WarmupStatus};

pub const GROUP: &str = "cistern.dev";

/// The labels on the pods that the operator makes.
pub mod labels {
    pub const MANAGED_BY: &str = "app.kubernetes.io/managed-by";
    pub const MANAGER: &str = "cistern-operator";
    pub const COMPONENT: &str = "app.kubernetes.io/component";
    pub const REGION: &str = "cistern.dev/region";
    pub const CLUSTER: &str = "cistern.dev/cluster";
    pub const POOL: &str = "cistern.dev/pool";
    pub const SLOT: &str = "cistern.dev/slot";
    /// The slots that hold copies of the same keys have the same share.
    pub const SHARE: &str = "cistern.dev/share";
    pub const GUTTER: &str = "cistern.dev/gutter";
    pub const DATABASE: &str = "cistern.dev/database";
    /// On a pod whose machine looks dead. New pods keep off every machine that has such a pod.
    pub const SHUNNED: &str = "cistern.dev/shunned";
    /// Kubernetes' own, on machines. The operator copies it to its pods where Kubernetes does not.
    pub const ZONE: &str = "topology.kubernetes.io/zone";
    /// On a Warmup that the operator started.
    pub const AUTOMATIC: &str = "cistern.dev/automatic";
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
