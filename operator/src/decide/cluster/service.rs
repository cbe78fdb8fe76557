//! Warm-up, and leaving and returning to service. Both move a cluster's keys between it and a sibling.
//!
//! ```text
//! leaving:    Serving → Linked → Returning → Recalling → Drained
//! returning:  Drained → Recalling → Emptying → Returning → Warming → Linked → Serving
//! ```

use std::time::Duration;

use cistern_crds::{FrontendCluster, FrontendClusterStatus, Membership, Service, Slot, SlotState};
use cistern_servermap::timing::RELINK;
use kube::ResourceExt;

use crate::decide::conditions::Why;
use crate::decide::{Round, warmup};
use crate::derive::{chores, routers_name};
use crate::model::{Observed, Resources, age};

/// A slot counts towards an outage once it has been down for this long, so that a hiccup empties no cluster.
const OUTAGE_AFTER: Duration = Duration::from_secs(3);
/// The time that a change to a Service is given to reach every machine.
const SERVICE_CHANGE: Duration = Duration::from_secs(3);

pub fn has_outage(resources: &Resources, cluster: &FrontendCluster, observed: &Observed) -> bool {
    let down = |slot: &&Slot| {
        let planned = slot.upgrading_from.is_some() || slot.membership == Some(Membership::Joining);
        matches!(slot.state, SlotState::Down | SlotState::Fenced)
            && !planned
            && age(observed.now, slot.since.as_ref()) >= OUTAGE_AFTER
    };
    resources.main_slots_of(cluster).filter(down).count() * 100
        > resources.main_slots_of(cluster).count() * cluster.spec.outage_percent as usize
}

/// Whether a sibling may use the cluster's pools as they are.
pub fn is_serving(resources: &Resources, cluster: &FrontendCluster) -> bool {
    cluster.status.as_ref().is_some_and(|status| status.service == Some(Service::Serving))
        && resources.main_slots_of(cluster).next().is_some()
}

fn has_routers(cluster: &FrontendCluster, observed: &Observed) -> bool {
    observed.rollouts.get(&routers_name(cluster)).is_some_and(|routers| routers.ready > 0)
}

/// The sibling with the largest share of its slots up, among those that can take the cluster's clients.
fn healthiest_sibling(resources: &Resources, cluster: &FrontendCluster, observed: &Observed) -> Option<String> {
    let fit = |other: &&FrontendCluster| {
        other.spec.region == cluster.spec.region
            && other.metadata.name != cluster.metadata.name
            && is_serving(resources, other)
            && !other.spec.drained
            && !has_outage(resources, other, observed)
            && has_routers(other, observed)
    };
    let health = |other: &&FrontendCluster| {
        resources.main_slots_of(other).filter(|slot| slot.state == SlotState::Up).count() * 1000
            / resources.main_slots_of(other).count()
    };
    resources.active_clusters().filter(fit).max_by_key(health).map(ResourceExt::name_any)
}

pub(super) fn advance(
    round: &mut Round<'_>,
    resources: &Resources,
    cluster: &FrontendCluster,
    status: &mut FrontendClusterStatus,
) {
    let observed = round.observed;
    if warmup::any_for(resources, cluster, status.warmup_due.as_deref()) {
        status.warmup_due = None;
    }
    let source =
        status.warmup_due.as_ref().and(status.sibling.clone()).or_else(|| warmup::source_for(resources, cluster));
    let leaves = (cluster.spec.drained || has_outage(resources, cluster, observed))
        && resources.adopting_pool_of(cluster).is_none();
    let sibling = status.sibling.clone();
    let usable = sibling
        .as_deref()
        .and_then(|name| resources.active_cluster(name))
        .is_some_and(|sibling| is_serving(resources, sibling));
    // The present sibling is kept through its own troubles, unless there is a better one.
    let present = sibling.clone().filter(|_| usable);
    let routed = |name: &String| resources.active_cluster(name).is_some_and(|sibling| has_routers(sibling, observed));
    let host = leaves
        .then(|| {
            present.clone().filter(routed).or_else(|| healthiest_sibling(resources, cluster, observed)).or(present)
        })
        .flatten();
    let mut warm_up_from = |from: Option<String>| {
        let starts = from.is_some() && cluster.spec.auto_warmup && !warmup::any_for(resources, cluster, None);
        let starts = starts && !warmup::is_warmed_by_adoption(resources, cluster);
        if starts {
            let stem: String = cluster.name_any().chars().take(31).collect();
            status.warmup_due = Some(format!("{stem}-{:x}", observed.now.as_second()));
        }
        from.filter(|_| starts)
    };

    let next = match status.service {
        // It has no routers yet, so there are none to take a step at a time.
        None => match warm_up_from(warmup::warmest_sibling(resources, cluster, observed)).or(source) {
            None => (Service::Serving, None),
            from => (Service::Warming, from),
        },
        Some(_) if cluster.spec.paused || !round.acknowledged => return,
        Some(Service::Serving) => match host.or(source) {
            None => return,
            to => (Service::Linked, to),
        },
        // A step at a time, so that if etcd fails midway, no router reads a pool that another has stopped writing to.
        Some(Service::Linked) if usable && host == sibling => (Service::Returning, sibling),
        Some(Service::Returning) if usable && host == sibling => (Service::Recalling, sibling),
        Some(Service::Linked) if usable && source == sibling => (Service::Warming, sibling),
        Some(Service::Linked) => (Service::Serving, None),
        Some(Service::Warming) if usable && source == sibling && host.is_none() => return,
        Some(Service::Warming) => (Service::Linked, sibling),
        Some(Service::Drained | Service::Recalling | Service::Emptying) if host.is_some() => (Service::Drained, host),
        Some(Service::Drained) if has_routers(cluster, observed) || !usable => (Service::Recalling, sibling),
        Some(Service::Recalling) if age(observed.now, status.since.as_ref()) >= SERVICE_CHANGE => {
            (Service::Emptying, sibling)
        }
        Some(Service::Emptying) if chores::all_done(chores::emptying(resources, cluster), observed) => {
            warm_up_from(sibling.clone().filter(|_| usable));
            (Service::Returning, sibling)
        }
        Some(Service::Drained | Service::Recalling | Service::Emptying) => return,
        Some(Service::Returning) if age(observed.now, status.since.as_ref()) < RELINK => return,
        Some(Service::Returning) if usable && source == sibling => (Service::Warming, sibling),
        Some(Service::Returning) => (Service::Linked, sibling),
    };
    if (Some(next.0), &next.1) != (status.service, &status.sibling) {
        announce(round, cluster, status.service, next.0, next.1.as_deref().unwrap_or_default());
        (status.service, status.sibling, status.since) = (Some(next.0), next.1, Some(round.time()));
    }
}

fn announce(round: &mut Round<'_>, cluster: &FrontendCluster, from: Option<Service>, to: Service, sibling: &str) {
    match (from, to) {
        (_, Service::Drained) if cluster.spec.drained => {
            round.tell(cluster, "Drained", format!("Drained. The Service now leads to {sibling}."))
        }
        (_, Service::Drained) => {
            let message = format!(
                "Over {}% of the slots are down. The Service now leads to {sibling}.",
                cluster.spec.outage_percent
            );
            round.warn(cluster, "Outage", message)
        }
        (_, Service::Emptying) => round.tell(
            cluster,
            "Emptying",
            "Returning to service. Its nodes missed invalidations, so they are emptied.".into(),
        ),
        (Some(Service::Returning), Service::Warming | Service::Linked) => {
            round.tell(cluster, "InService", "Back in service.".into())
        }
        _ => return,
    };
}

/// Whether the cluster is on its way out of service, with its Service still leading to its own routers.
pub(super) fn is_leaving(
    resources: &Resources,
    cluster: &FrontendCluster,
    status: &FrontendClusterStatus,
    observed: &Observed,
) -> bool {
    let sibling = status.sibling.as_deref().and_then(|name| resources.active_cluster(name));
    matches!(status.service, Some(Service::Returning | Service::Recalling))
        && (cluster.spec.drained || has_outage(resources, cluster, observed))
        && sibling.is_some_and(|sibling| is_serving(resources, sibling))
}

/// The reason and message of the `InService` condition.
pub(super) fn explain(
    resources: &Resources,
    cluster: &FrontendCluster,
    status: &FrontendClusterStatus,
    observed: &Observed,
) -> Why {
    let sibling = status.sibling.as_deref().unwrap_or_default();
    let outage = has_outage(resources, cluster, observed);
    match status.service {
        None => ("RegionNotFound", format!("Region {} does not exist in this namespace.", cluster.spec.region)),
        Some(Service::Serving) if (cluster.spec.drained || outage) && resources.adopting_pool_of(cluster).is_some() => (
            "Adopting",
            "The cluster stays in service while a pool has spec.adopt, since a sibling would not write to the old servers."
                .into(),
        ),
        Some(Service::Serving)
            if (cluster.spec.drained || outage) && healthiest_sibling(resources, cluster, observed).is_none() =>
        {
            (
                "NoSibling",
                "The cluster should be out of service, but no healthy sibling in the region can take its clients."
                    .into(),
            )
        }
        Some(_) if is_leaving(resources, cluster, status, observed) => {
            ("Leaving", format!("The Service will lead to {sibling} once every router uses that cluster's pools."))
        }
        Some(Service::Serving | Service::Linked) => ("OwnPools", "The cluster's own pools serve its clients.".into()),
        Some(Service::Warming) => {
            ("Warming", format!("The cluster's own pools serve its clients, and misses are read from {sibling}."))
        }
        Some(Service::Drained) if cluster.spec.drained => {
            ("Drained", format!("The cluster is drained. Its Service leads to {sibling}."))
        }
        Some(Service::Drained) if outage => (
            "Outage",
            format!("Over {}% of the slots are down. The Service leads to {sibling}.", cluster.spec.outage_percent),
        ),
        Some(Service::Drained) => {
            ("Returning", format!("The Service leads to {sibling} until one of the cluster's own routers is ready."))
        }
        Some(Service::Recalling | Service::Emptying | Service::Returning) => (
            "Returning",
            format!("{sibling} serves until every node has been emptied. A slot that is fenced or hung holds that up."),
        ),
    }
}
