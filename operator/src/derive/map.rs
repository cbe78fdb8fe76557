//! The server map.

use std::collections::BTreeMap;
use std::time::Duration;

use cistern_crds::{self as crds, FrontendCluster, Membership, PoolType, Service, SlotState, WarmupPhase};
use cistern_servermap::timing::ROLL_CALL;
use cistern_servermap::{
    Change, Cluster, Handover, Layout, Phase, Pool, Prefill, Replication, ServerMap, Slot, Strategy,
};
use kube::ResourceExt;

use super::fleet;
use crate::model::{EtcdView, Observed, Resources, scope_of, slots_of};

const DEFAULT_GUTTER_TTL: Duration = Duration::from_secs(10);
const UNLIMITED_RATE: u32 = 1_000_000_000;
/// The share of a gutter node's memory that a lodger's items may take. The rest is for the index and for other outages.
const LODGING_PERCENT: u64 = 70;

/// The map that the statuses describe, with no epoch.
pub fn server_map(resources: &Resources) -> ServerMap {
    let clusters = resources.active_clusters().map(|cluster| cluster_entry(resources, cluster)).collect();
    let (mut pools, mut fleets) = (Vec::new(), BTreeMap::new());
    for pool in &resources.pools {
        let Some(entry) = pool_entry(resources, pool, false) else { continue };
        pools.push(entry);
        fleets.extend(fleet::fleet_entry(pool).map(|fleet| (fleet.name.clone(), fleet)));
    }
    pools.extend(fleets.into_values());
    ServerMap::of(clusters, pools)
}

/// The same, but still showing both sides of the changes that have only their dropping left.
pub(super) fn with_both_sides(resources: &Resources) -> ServerMap {
    let pools = resources.pools.iter().filter_map(|pool| pool_entry(resources, pool, true)).collect();
    ServerMap { pools, ..server_map(resources) }
}

/// An epoch above any that has been used, even if etcd has been wiped.
pub fn next_epoch(resources: &Resources, etcd: Option<&EtcdView>) -> u64 {
    let stored = resources.clusters.iter().filter_map(|cluster| cluster.status.as_ref()?.map_epoch);
    let in_use = etcd.iter().flat_map(|etcd| etcd.live.routers.values()).map(|router| router.epoch);
    stored.chain(in_use).chain(etcd.and_then(|etcd| Some(etcd.map.as_ref()?.epoch))).max().unwrap_or(0) + 1
}

/// Whether a router with no presence in etcd can be taken to be gone.
fn roll_call_is_over(etcd: &EtcdView) -> bool {
    etcd.age >= ROLL_CALL
}

/// Whether every router uses the map that the statuses describe, and has finished its requests on earlier ones.
pub fn is_acknowledged(resources: &Resources, observed: &Observed) -> bool {
    let Some((etcd, map)) = observed.current_etcd().and_then(|etcd| Some((etcd, etcd.map.as_ref()?))) else {
        return false;
    };
    let present = |name: &String| etcd.live.routers.values().any(|router| router.name == *name);
    (roll_call_is_over(etcd) || observed.ready_routers.iter().all(present))
        && etcd.live.routers.values().all(|router| router.epoch >= map.epoch)
        && map.same_routes(&server_map(resources))
}

/// Names the prefill of a change, or of a warm-up, by when it began.
pub fn job_number(since: Option<&crds::MicroTime>) -> u64 {
    since.map_or(0, |since| since.0.as_millisecond() as u64)
}

fn cluster_entry(resources: &Resources, cluster: &FrontendCluster) -> Cluster {
    let name = cluster.name_any();
    // A linked cluster may be drained next, and routers must take its clients before its Service sends them.
    let is_guest = |other: &&FrontendCluster| {
        let status = other.status.as_ref();
        status.is_some_and(|status| {
            status.sibling.as_ref() == Some(&name)
                && matches!(status.service, Some(Service::Linked | Service::Drained | Service::Recalling))
        })
    };
    let guests = resources.active_clusters().filter(is_guest).map(ResourceExt::name_any).collect();
    let local_deletes = resources.region(&cluster.spec.region).is_some_and(|region| !region.spec.broadcast_deletes);
    let (region, literal_keys) = (cluster.spec.region.clone(), resources.has_literal_keys(&cluster.spec.region));
    Cluster { region, handover: handover(resources, cluster), guests, local_deletes, literal_keys, name }
}

fn handover(resources: &Resources, cluster: &FrontendCluster) -> Option<Handover> {
    let status = cluster.status.as_ref()?;
    let from = resources.active_cluster(status.sibling.as_deref()?)?.name_any();
    let phase = match status.service? {
        Service::Serving => return None,
        Service::Linked => Phase::Moved,
        Service::Warming => Phase::Copying,
        Service::Drained | Service::Recalling | Service::Emptying => Phase::Source,
        Service::Returning => Phase::Announced,
    };
    let warming = |warmup: &&crds::Warmup| {
        let status = warmup.status.as_ref();
        warmup.spec.cluster == cluster.name_any()
            && status.is_some_and(|status| status.phase == WarmupPhase::Warming && !status.prefilled)
    };
    // A prefill passes over the keys that have nowhere to go, so it waits until all the cluster's pools are in the map.
    let pools = || resources.pools_of(cluster).filter(|pool| pool.spec.kind != PoolType::Gutter);
    let is_coming = |pool: &crds::Pool| {
        pool.status.as_ref().is_none_or(|status| status.prefixes.is_none() && status.change.is_some())
    };
    let has_pools = pools().any(|pool| pool.spec.kind == PoolType::Wildcard) && !pools().any(is_coming);
    let rate = resources
        .warmups
        .iter()
        .filter(warming)
        .find_map(|warmup| warmup.spec.prefill)
        .filter(|_| phase == Phase::Copying && has_pools);
    let prefill = rate.map(|rate| Prefill {
        job: job_number(status.since.as_ref()),
        items_per_second: rate.items_per_second,
        ..Prefill::default()
    });
    Some(Handover { from, phase, prefill })
}

/// Whether a cluster's nodes have missed invalidations, and it has lost the sibling that it was leaning on.
fn is_stranded(resources: &Resources, cluster: Option<&str>) -> bool {
    cluster.and_then(|name| resources.active_cluster(name)).is_some_and(|cluster| {
        let service = cluster.status.as_ref().and_then(|status| status.service);
        matches!(service, Some(Service::Drained | Service::Recalling | Service::Emptying))
            && handover(resources, cluster).is_none()
    })
}

/// The room for each slot's items, if all that are moving go to the gutter.
fn lodging_room(resources: &Resources, pool: &crds::Pool) -> Option<u64> {
    let mut joining = slots_of(pool).iter().filter(|slot| slot.membership == Some(Membership::Joining)).peekable();
    let gutter = resources.gutter_of(pool)?;
    (joining.peek().is_some() && joining.all(|slot| slot.lodging))
        .then(|| gutter.spec.memory.bytes() * LODGING_PERCENT / 100)
}

fn pool_entry(resources: &Resources, pool: &crds::Pool, both_sides: bool) -> Option<Pool> {
    let (spec, status) = (&pool.spec, pool.status.as_ref()?);
    let usable = !is_stranded(resources, spec.cluster.as_deref());
    let layout = |prefixes: &Option<Vec<String>>, without| {
        let slots =
            status.slots.iter().filter(|slot| slot.membership != Some(without)).map(|slot| slot_entry(slot, usable));
        Some(Layout { prefixes: prefixes.clone()?, slots: slots.collect() })
    };
    let before = layout(&status.prefixes, Membership::Joining);
    let (layout, change) = match &status.change {
        None => (before, None),
        Some(change) => {
            let to = layout(&change.prefixes, Membership::Leaving);
            let copies = change.phase == crds::Phase::Copying && spec.kind != PoolType::Gutter;
            let urgent = change.handover || status.copy.as_ref().is_some_and(|copy| copy.hurried);
            let prefill = copies.then(|| Prefill {
                job: job_number(Some(&change.since)),
                items_per_second: spec.copy_rate.filter(|_| !urgent).unwrap_or(UNLIMITED_RATE),
                urgent,
                most_bytes: lodging_room(resources, pool),
            });
            match change.phase {
                crds::Phase::Preparing => (before, None),
                crds::Phase::Dropping if !both_sides => (to, None),
                crds::Phase::Announced => (before, Some(Change { phase: Phase::Announced, to, prefill })),
                crds::Phase::Copying => (before, Some(Change { phase: Phase::Copying, to, prefill })),
                crds::Phase::Moved | crds::Phase::Dropping => {
                    (before, Some(Change { phase: Phase::Moved, to, prefill }))
                }
            }
        }
    };
    let max_ttl = spec.max_ttl.as_ref().map_or(DEFAULT_GUTTER_TTL, crds::Span::duration);
    (layout.is_some() || change.is_some()).then(|| Pool {
        name: pool.name_any(),
        scope: scope_of(pool),
        gutter_ttl: (spec.kind == PoolType::Gutter).then_some(max_ttl.as_secs() as u32),
        replication: spec
            .replication
            .map(|replication| Replication { copies: replication.copies, strategy: strategy(replication.strategy) }),
        lease_wait_ms: spec.transparent_leases.then(|| spec.lease_wait.duration().as_millis() as u32),
        last_set_wins: spec.transparent_leases && spec.last_set_wins,
        literal_keys: resources.pool_has_literal_keys(pool),
        item_limit: spec.max_item_size.bytes() as u32,
        layout,
        change,
        adoption: fleet::adoption_entry(pool, UNLIMITED_RATE),
        fleet: None,
    })
}

fn slot_entry(slot: &crds::Slot, usable: bool) -> Slot {
    // A fenced node is left exactly as it is, so routers are not told where to replay their debts.
    let address = slot.address.clone().filter(|_| slot.state != SlotState::Fenced);
    let identity = slot.identity.as_deref().and_then(|identity| u64::from_str_radix(identity, 16).ok());
    let up = usable && slot.state == SlotState::Up;
    Slot {
        number: slot.number,
        generation: slot.generation,
        address,
        identity,
        up,
        rank: slot.rank,
        zone: slot.zone.clone(),
    }
}

fn strategy(strategy: crds::Strategy) -> Strategy {
    match strategy {
        crds::Strategy::WriteAnyReadAny => Strategy::WriteAnyReadAny,
        crds::Strategy::WriteAllReadAny => Strategy::WriteAllReadAny,
        crds::Strategy::PrimaryWithWarmBackup => Strategy::PrimaryWithWarmBackup,
        crds::Strategy::PrimaryWithColdBackup => Strategy::PrimaryWithColdBackup,
    }
}
