//! What follows from the stored statuses: the server map, the pods, the routers, and the chores on nodes.

pub mod chores;
pub mod deployed;
pub mod disruption;
pub mod fleet;
pub mod invalidators;
pub mod map;
pub mod pods;

use std::collections::BTreeSet;

use cistern_crds::{FrontendCluster, Region, SlotState};
use cistern_servermap::SlotId;
use kube::ResourceExt;
use xxhash_rust::xxh3::xxh3_64;

use crate::model::{Observed, Resources, slot_id};

/// The slots that are up and fail the operator's probes. Routers say whether they answer them.
pub fn doubts(resources: &Resources, observed: &Observed) -> BTreeSet<SlotId> {
    let fails = |pod| observed.health.get(pod).is_some_and(|health| health.failures > 0);
    resources
        .each_slot()
        .filter(|(_, slot)| slot.state == SlotState::Up && fails(&slot.pod))
        .map(|(pool, slot)| slot_id(pool, slot))
        .collect()
}

/// The name of a cluster's router Deployment.
pub fn routers_name(cluster: &FrontendCluster) -> String {
    format!("{}-router", cluster.name_any())
}

/// The name of a database's invalidator Deployment. The hash tells `us` and `east-shop` from `us-east` and `shop`.
pub fn invalidator_name(region: &Region, database: &str) -> String {
    let region = region.name_any();
    format!("{region}-{database}-invalidator-{:05x}", xxh3_64(region.as_bytes()) & 0xfffff)
}

/// The flags of `cistern-router` that follow from a cluster's spec.
pub fn router_tuning_arguments(cluster: &FrontendCluster) -> Vec<String> {
    let routers = &cluster.spec.routers;
    let mut arguments = vec![format!("--threads={}", routers.threads), format!("--timeout={}", routers.timeout.0)];
    // Only if they are set, so that a router of an earlier release is not given flags that it does not know.
    arguments.extend(routers.deadline.iter().map(|deadline| format!("--deadline={}", deadline.0)));
    arguments.extend((!routers.errands).then(|| "--disable-errands".to_owned()));
    arguments.extend((!routers.flush_all).then(|| "--disable-flush-all".to_owned()));
    arguments
}
