//! Warmups: which source each uses, and when it ends.

mod curve;

use cistern_crds::{FrontendCluster, MicroTime, Service, Warmup, WarmupPhase, WarmupSpec, WarmupStatus, labels};
use kube::{Resource, ResourceExt};

use super::Round;
use super::cluster::{has_outage, is_serving};
use super::conditions::{Conditions, Why};
use crate::derive::map;
use crate::model::{Observed, Resources, age};

fn is_open(warmup: &Warmup) -> bool {
    warmup.metadata.deletion_timestamp.is_none()
        && warmup.status.as_ref().is_none_or(|status| status.phase != WarmupPhase::Complete)
}

fn is_automatic(warmup: &Warmup) -> bool {
    warmup.labels().contains_key(labels::AUTOMATIC)
}

/// The one Warmup of a cluster that may run: a person's before the operator's, and the oldest first.
fn in_charge<'a>(resources: &'a Resources, cluster: &str) -> Option<&'a Warmup> {
    let open = resources.warmups.iter().filter(|warmup| warmup.spec.cluster == cluster && is_open(warmup));
    open.min_by_key(|warmup| (is_automatic(warmup), warmup.creation_timestamp()))
}

/// Whether the cluster has a Warmup that has not ended, or one of this name.
pub(super) fn any_for(resources: &Resources, cluster: &FrontendCluster, name: Option<&str>) -> bool {
    in_charge(resources, &cluster.name_any()).is_some()
        || resources.warmups.iter().any(|warmup| warmup.metadata.name.as_deref() == name)
}

/// Whether the cluster gets its items from old servers, or is about to.
pub(super) fn is_warmed_by_adoption(resources: &Resources, cluster: &FrontendCluster) -> bool {
    resources.adopting_pool_of(cluster).is_some() || resources.pools_of(cluster).any(|pool| pool.spec.adopt.is_some())
}

/// The sibling that the cluster should be warming from now.
pub(super) fn source_for(resources: &Resources, cluster: &FrontendCluster) -> Option<String> {
    in_charge(resources, &cluster.name_any())?.status.as_ref()?.from.clone()
}

/// The automatic Warmups that clusters are waiting for.
pub(super) fn due(resources: &Resources) -> Vec<Warmup> {
    let warmup = |cluster: &FrontendCluster| {
        let status = cluster.status.as_ref()?;
        let mut warmup = Warmup::new(
            status.warmup_due.as_ref()?,
            WarmupSpec { from: status.sibling.clone(), ..WarmupSpec::of(cluster.name_any()) },
        );
        warmup.metadata.namespace = cluster.namespace();
        warmup.metadata.labels = Some([(labels::AUTOMATIC.to_owned(), "true".to_owned())].into());
        warmup.metadata.owner_references = Some(cluster.owner_ref(&()).into_iter().collect());
        (!any_for(resources, cluster, status.warmup_due.as_deref())).then_some(warmup)
    };
    resources.active_clusters().filter_map(warmup).collect()
}

/// The automatic Warmups whose place another has taken.
pub(super) fn superseded(resources: &Resources) -> impl Iterator<Item = &Warmup> {
    let replaced = |warmup: &&Warmup| {
        in_charge(resources, &warmup.spec.cluster).is_some_and(|other| other.metadata.name != warmup.metadata.name)
    };
    resources
        .warmups
        .iter()
        .filter(|warmup| is_automatic(warmup) && warmup.metadata.deletion_timestamp.is_none())
        .filter(replaced)
}

fn items(resources: &Resources, cluster: &FrontendCluster, observed: &Observed) -> u64 {
    resources
        .main_slots_of(cluster)
        .filter_map(|slot| observed.health.get(&slot.pod)?.probe)
        .map(|probe| probe.items)
        .sum()
}

/// Why misses of `cluster` cannot be read from `source`.
fn flaw(resources: &Resources, cluster: &FrontendCluster, source: &str, observed: &Observed) -> Option<Why> {
    let Some(sibling) = resources.cluster(source) else {
        return Some(("SourceNotFound", format!("FrontendCluster {source} does not exist in this namespace.")));
    };
    let (own, other) = (&cluster.spec.region, &sibling.spec.region);
    match () {
        () if own != other => {
            Some(("SourceInAnotherRegion", format!("{source} is in region {other}, and not in {own}.")))
        }
        () if !is_serving(resources, sibling) => {
            Some(("SourceNotServing", format!("{source} is starting, warming or out of service itself.")))
        }
        () if has_outage(resources, sibling, observed) => {
            Some(("SourceFailing", format!("Most slots of {source} are down.")))
        }
        () if items(resources, sibling, observed) == 0 => Some(("SourceCold", format!("{source} holds no items."))),
        () => None,
    }
}

pub(super) fn warmest_sibling(resources: &Resources, cluster: &FrontendCluster, observed: &Observed) -> Option<String> {
    let siblings =
        resources.active_clusters().filter(|other| other.metadata.name != cluster.metadata.name && !other.spec.drained);
    let warm = siblings.filter(|other| flaw(resources, cluster, &other.name_any(), observed).is_none());
    warm.max_by_key(|other| items(resources, other, observed)).map(ResourceExt::name_any)
}

/// The source to use, and what keeps misses from being read from it. A link that has been made is kept through the
/// source's troubles: without it the source would miss this cluster's invalidations.
fn choose_source(resources: &Resources, warmup: &Warmup, observed: &Observed) -> (Option<String>, Option<Why>) {
    let name = &warmup.spec.cluster;
    let refuse = |reason, message| (None, Some((reason, message)));
    let Some(cluster) = resources.cluster(name) else {
        return refuse("ClusterNotFound", format!("FrontendCluster {name} does not exist in this namespace."));
    };
    if is_warmed_by_adoption(resources, cluster) {
        return refuse(
            "ClusterIsAdopting",
            format!("A pool of {name} has spec.adopt, and is warmed by the old servers."),
        );
    }
    if let Some(other) = in_charge(resources, name).filter(|other| other.metadata.name != warmup.metadata.name) {
        return refuse("AnotherWarmup", format!("Warmup {} is warming {name}.", other.name_any()));
    }
    if let Some(guest) = resources
        .active_clusters()
        .find(|other| other.status.as_ref().is_some_and(|status| status.sibling.as_ref() == Some(name)))
    {
        return refuse("ClusterIsASource", format!("{} depends on {name} for now.", guest.name_any()));
    }
    let linked = cluster.status.as_ref().and_then(|status| status.sibling.clone());
    let Some(source) =
        warmup.spec.from.clone().or(linked.clone()).or_else(|| warmest_sibling(resources, cluster, observed))
    else {
        return refuse("SourceNotFound", format!("No other cluster of region {} is warm.", cluster.spec.region));
    };
    let flaw = flaw(resources, cluster, &source, observed);
    let kept = linked.as_ref() == Some(&source) && matches!(flaw, Some(("SourceFailing" | "SourceCold", _)));
    (
        (flaw.is_none() || kept).then_some(source),
        flaw.map(|(reason, message)| (reason, message + " Misses are plain misses.")),
    )
}

pub(super) fn decide(round: &mut Round<'_>, resources: &Resources, warmup: &Warmup) -> WarmupStatus {
    let (observed, spec) = (round.observed, &warmup.spec);
    let mut status = warmup.status.clone().unwrap_or_default();
    status.observed_generation = warmup.metadata.generation;
    if !is_open(warmup) {
        status.conditions.iter_mut().for_each(|condition| condition.observed_generation = warmup.metadata.generation);
        return status;
    }
    let (source, obstacle) = choose_source(resources, warmup, observed);
    let cluster = resources.active_cluster(&spec.cluster).and_then(|cluster| cluster.status.as_ref());
    let copying = cluster
        .filter(|cluster| source.is_some() && cluster.service == Some(Service::Warming) && cluster.sibling == source);
    let warming = copying.is_some() && (round.acknowledged || status.phase == WarmupPhase::Warming);
    if let Some((cluster, source)) = copying.zip(source.as_ref()).filter(|_| warming) {
        curve::extend(&mut status, &spec.cluster, source, observed);
        let job = map::job_number(cluster.since.as_ref());
        let clusters = std::slice::from_ref(&spec.cluster);
        if let Some(progress) = round.progress(job, clusters).filter(|_| !status.prefilled) {
            let is_final = round.is_prefilled(job, clusters);
            round.count_copy(status.copy.get_or_insert_default(), &progress, is_final);
            if is_final && (progress.given_up > 0 || progress.unread > 0) {
                let (items, nodes) = (progress.given_up, progress.unread);
                let message = format!("The prefill gave up {items} items, and could not read {nodes} nodes at all.");
                round.warn(warmup, "PrefillIncomplete", message);
            }
        }
        status.prefilled |= round.has_routers(clusters) && round.is_prefilled(job, clusters);
    }

    let created = warmup.creation_timestamp().map(|time| MicroTime(time.0));
    let ending = match () {
        () if spec.stop => Some(("Stopped", "The warm-up was stopped by hand.".to_owned())),
        () if age(observed.now, created.as_ref()) >= spec.deadline.duration() => Some((
            "DeadlineReached",
            format!("The deadline of {} passed before the hit rate levelled off.", spec.deadline.0),
        )),
        () if warming
            && obstacle.is_none()
            && curve::has_levelled_off(&status)
            && (spec.prefill.is_none() || status.prefilled) =>
        {
            Some((
                "HitRateLevelledOff",
                format!("The cluster's own hit rate levelled off at {}%.", status.hit_percent.unwrap_or(0.0)),
            ))
        }
        () => None,
    };
    let from = source.clone().unwrap_or_default();
    let starting = (!warming)
        .then(|| ("Starting", format!("The routers of {} are being told to read from {from}.", spec.cluster)));
    let inactive = ending.clone().or(obstacle).or(starting);
    let active = ("Warming", format!("Misses of {} are read from {from}.", spec.cluster));
    status.phase = if ending.is_some() {
        WarmupPhase::Complete
    } else if warming {
        WarmupPhase::Warming
    } else {
        WarmupPhase::Pending
    };
    status.from = if ending.is_some() { status.from.take() } else { source };

    let mut conditions =
        Conditions { list: &mut status.conditions, generation: warmup.metadata.generation, now: observed.now };
    let now = inactive.clone().unwrap_or(active.clone());
    conditions.when("Complete", ending.clone(), now.clone());
    if conditions.unless("Active", inactive.clone(), active) && now.0 != "Starting" {
        round.tell(warmup, now.0, now.1).warning = inactive.is_some() && ending.is_none();
    }
    status
}
