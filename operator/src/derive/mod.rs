//! What follows from the stored statuses: the server map, the pods, and the chores on nodes.

pub mod chores;
pub mod map;
pub mod pods;

/// The name of a cluster's router Deployment.
pub fn routers_name(cluster: &cistern_crds::FrontendCluster) -> String {
    format!("{}-router", kube::ResourceExt::name_any(cluster))
}
