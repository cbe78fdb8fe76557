//! What follows from the stored statuses: the server map, the pods, the routers, and the chores on nodes.

pub mod chores;
pub mod map;
pub mod pods;

use cistern_crds::FrontendCluster;
use kube::ResourceExt;

/// The name of a cluster's router Deployment.
pub fn routers_name(cluster: &FrontendCluster) -> String {
    format!("{}-router", cluster.name_any())
}

/// The flags of `cistern-router` that follow from a cluster's spec.
pub fn router_tuning_arguments(cluster: &FrontendCluster) -> Vec<String> {
    let routers = &cluster.spec.routers;
    let mut arguments = vec![format!("--threads={}", routers.threads), format!("--timeout={}", routers.timeout.0)];
    arguments.extend((!routers.flush_all).then(|| "--disable-flush-all".to_owned()));
    arguments
}
