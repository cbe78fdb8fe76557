//! Frontend clusters: who serves their clients, which image their routers run, and their conditions.

mod service;

use cistern_crds::{
    FrontendCluster, FrontendClusterStatus, Membership, Phase, PoolType, Service, Slot, SlotState, labels,
};
use kube::ResourceExt;

use super::Round;
use super::conditions::{self, Conditions, Why};
use super::deployed::hindrance;
use crate::derive::routers_name;
use crate::model::{Observed, Resources, change_of, slot_id, slots_of};
pub(super) use service::{has_outage, is_serving};

/// A router that is ready and has failed this many probes in a row is out of the operator's reach.
const UNPROBED: u32 = 10;

pub(super) fn decide(round: &mut Round<'_>, resources: &Resources, cluster: &FrontendCluster) -> FrontendClusterStatus {
    let mut status = cluster.status.clone().unwrap_or_default();
    let observed = round.observed;
    if cluster.metadata.deletion_timestamp.is_some() {
        return status;
    }
    let has_region = resources.region(&cluster.spec.region).is_some();
    if status.service.is_some() || has_region {
        status.literal_keys = resources.has_literal_keys(&cluster.spec.region);
        service::advance(round, resources, cluster, &mut status);
        follow_image(resources, cluster, &mut status, observed);
    }

    let slots: Vec<_> = resources.pools_of(cluster).flat_map(slots_of).collect();
    let routers = observed.rollouts.get(&routers_name(cluster)).copied().unwrap_or_default();
    status.observed_generation = cluster.metadata.generation;
    status.endpoint =
        status.service.map(|_| format!("{}.{}.svc:11211", cluster.name_any(), cluster.namespace().unwrap_or_default()));
    status.routers = Some(format!("{}/{}", routers.ready, cluster.spec.routers.replicas));
    status.replicas = routers.replicas;
    status.selector = Some(format!("{}=router,{}={}", labels::COMPONENT, labels::CLUSTER, cluster.name_any()));
    status.slots = Some(format!("{}/{}", slots.iter().filter(|slot| slot.state == SlotState::Up).count(), slots.len()));
    status.map_epoch = status.map_epoch.max(observed.etcd.as_ref().and_then(|etcd| Some(etcd.map.as_ref()?.epoch)));

    let (unready, absence) =
        (unready(resources, cluster, &status, observed), service::explain(resources, cluster, &status, observed));
    let is_leaving = service::is_leaving(resources, cluster, &status, observed);
    let mut conditions =
        Conditions { list: &mut status.conditions, generation: cluster.metadata.generation, now: observed.now };
    conditions.unless("Ready", unready, ("Serving", "The routers and all pools are ready.".into()));
    let own = matches!(status.service, Some(Service::Serving | Service::Linked | Service::Warming));
    conditions.set("InService", own || is_leaving, absence);
    conditions.unless(
        "Probed",
        unprobed(cluster, observed),
        ("Reachable", "No router is out of the operator's reach.".into()),
    );
    status
}

fn unprobed(cluster: &FrontendCluster, observed: &Observed) -> Option<Why> {
    let name = routers_name(cluster);
    let fails = |pod: &String| observed.deployed_health.get(pod).is_some_and(|health| health.failures >= UNPROBED);
    let is_alive = |pod: &String, answered: bool| !answered || observed.vouched.contains(pod);
    let (pod, _) =
        observed.pods_of(&name).find(|(name, pod)| pod.ready && fails(name) && is_alive(name, pod.answered))?;
    let message = format!(
        "The operator cannot reach router {pod} on port 9150, so it may not notice if that dies. A NetworkPolicy or a \
         service mesh may be in the way."
    );
    Some(("OperatorCannotReachRouters", message))
}

/// Routers take a new image only after the nodes have, so a bad one never reaches them.
fn follow_image(
    resources: &Resources,
    cluster: &FrontendCluster,
    status: &mut FrontendClusterStatus,
    observed: &Observed,
) {
    let wanted = cluster.spec.image.as_deref().unwrap_or(&observed.default_image);
    let used = resources
        .pools
        .iter()
        .filter(|pool| resources.users_of(pool).any(|user| user.metadata.name == cluster.metadata.name));
    let mut followers = used.filter(|pool| resources.image_of(pool, &observed.default_image) == wanted);
    let upgraded = followers.all(|pool| {
        // A hand-over's new pod may wait for as long as a machine stays cordoned, and a lodger has the gutter's image.
        let change = change_of(pool);
        let is_waiting = change.is_some_and(|change| change.handover && change.phase == Phase::Preparing);
        let counts = |slot: &&Slot| !(slot.lodging || (is_waiting && slot.membership == Some(Membership::Joining)));
        slots_of(pool).iter().filter(counts).all(|slot| {
            slot.image == wanted && slot.state == SlotState::Up && !observed.has_outage(&slot_id(pool, slot))
        })
    });
    if status.router_image.is_none() || (upgraded && !cluster.spec.paused) {
        status.router_image = Some(wanted.to_owned());
    }
}

fn unready(
    resources: &Resources,
    cluster: &FrontendCluster,
    status: &FrontendClusterStatus,
    observed: &Observed,
) -> Option<Why> {
    let (name, spec) = (cluster.name_any(), &cluster.spec);
    if resources.region(&spec.region).is_none() {
        return Some(("RegionNotFound", format!("Region {} does not exist in this namespace.", spec.region)));
    }
    if !resources.pools_of(cluster).any(|pool| pool.spec.kind == PoolType::Wildcard) {
        return Some(("NoWildcardPool", format!("No Pool of type Wildcard names cluster {name}.")));
    }
    if let Some(refusal) = [routers_name(cluster), name].iter().find_map(|object| observed.refusals.get(object)) {
        return Some(("Refused", format!("Kubernetes refuses the routers' Service, Deployment or pods: {refusal}")));
    }
    if let Some(error) = &observed.etcd_error {
        return Some((
            "EtcdUnreachable",
            format!("The operator cannot reach etcd, so routers serve from their last map: {error}"),
        ));
    }
    // A pool that has lost a conflict has no part in the cluster, and says so itself.
    let ready = |pool: &cistern_crds::Pool| {
        pool.status.as_ref().and_then(|status| conditions::find(&status.conditions, "Ready")).cloned()
    };
    for (pool, ready) in resources.pools_of(cluster).map(|pool| (pool, ready(pool))) {
        if ready.as_ref().is_none_or(|ready| ready.status != "True" && ready.reason != "Conflict") {
            return Some((
                "PoolNotReady",
                format!(
                    "Pool {} is not ready. {}",
                    pool.name_any(),
                    ready.map(|ready| ready.message).unwrap_or_default()
                ),
            ));
        }
    }
    let routers = observed.rollouts.get(&routers_name(cluster)).copied().unwrap_or_default();
    let image = spec.image.as_ref().unwrap_or(&observed.default_image);
    let cause = hindrance(&routers_name(cluster), observed).map(|cause| format!(" {cause}")).unwrap_or_default();
    if routers.ready < spec.routers.replicas {
        let (ready, wanted) = (routers.ready, spec.routers.replicas);
        return Some(("RoutersNotReady", format!("{ready} of {wanted} routers are ready.{cause}")));
    }
    // An image that this round has chosen has not reached the Deployment yet.
    let fresh = cluster.status.as_ref().is_none_or(|old| old.router_image != status.router_image);
    (fresh || !routers.settled || status.router_image.as_ref() != Some(image))
        .then(|| ("RoutersRolling", format!("The routers are being brought up to date.{cause}")))
}
