//! The little that the operator keeps of each object that it has made.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use cistern_crds::labels;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{Pod, PodStatus};
use kube::{Resource, ResourceExt};

use super::build::{Child, INPUTS, MEMCACHE_PORT};
use crate::model::{PodState, PodView, Rollout};

/// A Deployment, Service or PodDisruptionBudget.
pub struct ChildView {
    /// Changes when anyone changes its spec.
    pub revision: String,
    /// The hash of the settings that it was built from.
    pub inputs: Option<String>,
    pub rollout: Rollout,
    pub deleting: bool,
}

pub fn revision(object: &impl Resource) -> String {
    let generation =
        object.meta().generation.map(|generation| format!("{} {generation}", object.uid().unwrap_or_default()));
    generation.or_else(|| object.resource_version()).unwrap_or_default()
}

pub fn child<K: Resource>(object: K) -> ChildView {
    let (inputs, deleting) = (object.annotations().get(INPUTS).cloned(), object.meta().deletion_timestamp.is_some());
    ChildView { revision: revision(&object), inputs, rollout: Rollout::default(), deleting }
}

pub fn deployment(mut deployment: Deployment) -> ChildView {
    let status = deployment.status.take().unwrap_or_default();
    let settled =
        status.observed_generation == deployment.metadata.generation && status.updated_replicas == status.replicas;
    ChildView { rollout: Rollout { ready: status.ready_replicas.unwrap_or(0) as u32, settled }, ..child(deployment) }
}

/// How far each Deployment has got. One that does not show the `wanted` settings yet has settled only on older ones.
pub fn rollouts(found: &BTreeMap<String, Arc<ChildView>>, wanted: &[Child<Deployment>]) -> BTreeMap<String, Rollout> {
    let rollout = |Child { object, paused }: &Child<Deployment>| {
        let view = found.get(&object.name_any())?;
        let current = *paused || view.inputs.as_ref() == object.annotations().get(INPUTS);
        Some((object.name_any(), Rollout { settled: current && view.rollout.settled, ..view.rollout }))
    };
    wanted.iter().filter_map(rollout).collect()
}

pub fn pod(pod: Pod) -> PodView {
    let component = pod.labels().get(labels::COMPONENT).cloned().unwrap_or_default();
    let pool = pod.labels().get(labels::POOL).filter(|_| component == "cache-node").cloned();
    let (spec, status) = (pod.spec.unwrap_or_default(), pod.status.unwrap_or_default());
    // An admission webhook may have added containers, or changed the image's registry.
    let image = pod
        .metadata
        .annotations
        .and_then(|mut annotations| annotations.remove(super::build::IMAGE))
        .unwrap_or_default();
    let container = status.container_statuses.iter().flatten().find(|container| container.name == component);
    PodView {
        pool,
        router: component == "router",
        state: if pod.metadata.deletion_timestamp.is_some() {
            PodState::Terminating
        } else {
            state(&status, &component, &image)
        },
        machine: spec.node_name,
        address: status
            .pod_ip
            .as_ref()
            .and_then(|ip| ip.parse::<IpAddr>().ok())
            .map(|ip| SocketAddr::new(ip, MEMCACHE_PORT)),
        restarts: container.map_or(0, |container| container.restart_count as u32),
        ready: status
            .conditions
            .iter()
            .flatten()
            .any(|condition| condition.type_ == "Ready" && condition.status == "True"),
        image,
    }
}

fn state(status: &PodStatus, container: &str, image: &str) -> PodState {
    let mut conditions = status.conditions.iter().flatten();
    let container = status.container_statuses.iter().flatten().find(|found| found.name == container);
    let state = container.and_then(|container| container.state.clone()).unwrap_or_default();
    let last_exit = || container.and_then(|container| container.last_state.as_ref()?.terminated.clone());
    let waiting = state.waiting.and_then(|waiting| waiting.reason).unwrap_or_default();
    if matches!(status.phase.as_deref(), Some("Failed" | "Succeeded")) {
        PodState::Failed(status.reason.clone().unwrap_or_else(|| "no reason given".into()))
    } else if let Some(refused) =
        conditions.find(|condition| condition.type_ == "PodScheduled" && condition.status == "False")
    {
        PodState::Unschedulable(refused.message.clone().unwrap_or_default())
    } else if state.running.is_some() {
        PodState::Running
    } else if waiting.contains("Image") {
        PodState::BadImage(image.to_owned())
    } else if let Some(exit) = state.terminated.or_else(last_exit) {
        PodState::Crashed(format!("{}, code {}", exit.reason.as_deref().unwrap_or("Error"), exit.exit_code))
    } else if container.is_some() || status.start_time.is_some() {
        PodState::Starting
    } else {
        PodState::Unclaimed
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_deployment_has_not_settled_until_the_watch_shows_the_wanted_settings() {
        let built_from = |inputs: &str| -> Deployment {
            let metadata = json!({ "name": "routers", "generation": 1, "annotations": { INPUTS: inputs } });
            let status = json!({ "observedGeneration": 1, "replicas": 2, "updatedReplicas": 2, "readyReplicas": 2 });
            serde_json::from_value(json!({ "metadata": metadata, "status": status })).unwrap()
        };
        let found = BTreeMap::from([("routers".to_owned(), Arc::new(deployment(built_from("old"))))]);
        let settled =
            |inputs, paused| rollouts(&found, &[Child { object: built_from(inputs), paused }])["routers"].settled;
        assert_eq!([settled("old", false), settled("new", false), settled("new", true)], [true, false, true]);
    }
}
