//! Which sources each job has. Every router of a cluster works out the same list from the map.

use std::collections::BTreeMap;

use cistern_servermap::{Cluster, Pool, Prefill, ServerMap, Side, SlotId};

/// One source of one job.
#[derive(Clone)]
pub struct Part {
    pub prefill: Prefill,
    place: u32,
    /// How many parts share the job's rate.
    pub peers: u32,
    /// The cluster whose routes say where the keys go.
    pub cluster: String,
    /// Copies of the same keys. The first that serves is listed.
    pub sources: Vec<SlotId>,
    pub hottest_first: bool,
}

impl Part {
    pub fn id(&self) -> (u64, u32) {
        (self.prefill.job, self.place)
    }
}

pub fn jobs(map: &ServerMap, clusters: &[String]) -> BTreeMap<u64, Vec<Part>> {
    let mut jobs = BTreeMap::<u64, Vec<Part>>::new();
    for cluster in clusters.iter().filter_map(|name| map.cluster(name)) {
        let mut add = |prefill: Prefill, shares: Vec<Vec<SlotId>>, hottest_first| {
            let (parts, peers) = (jobs.entry(prefill.job).or_default(), shares.len() as u32);
            for sources in shares {
                let (place, cluster) = (parts.len() as u32, cluster.name.clone());
                parts.push(Part { prefill, place, peers, cluster, sources, hottest_first });
            }
        };
        let handover = cluster.handover.as_ref();
        if let Some((sibling, prefill)) = handover.and_then(|it| map.cluster(&it.from).zip(it.prefill)) {
            add(prefill, holders(map, sibling).filter(|pool| !pool.serves(cluster)).flat_map(shares).collect(), true);
        }
        for pool in map.pools_of(cluster) {
            if let Some(prefill) = pool.change.as_ref().and_then(|change| change.prefill) {
                add(prefill, losers(map, cluster, pool), prefill.urgent);
            }
            if let Some((adoption, fleet)) = pool.adoption.as_ref().zip(map.fleet_of(pool))
                && let Some(prefill) = adoption.prefill
            {
                add(prefill, shares(if adoption.returning { pool } else { fleet }), false);
            }
        }
    }
    jobs
}

/// The pools whose nodes hold a cluster's keys. Old servers are not among them.
fn holders<'a>(map: &'a ServerMap, cluster: &'a Cluster) -> impl Iterator<Item = &'a Pool> {
    map.pools_of(cluster).filter(|pool| pool.gutter_ttl.is_none() && pool.fleet.is_none())
}

/// The copies of each share of a pool's keys before its change, by rank.
fn shares(pool: &Pool) -> Vec<Vec<SlotId>> {
    let share = |copies: &[cistern_servermap::Slot]| {
        let mut copies = Vec::from_iter(copies);
        copies.sort_by_key(|slot| (slot.rank, slot.number));
        copies.into_iter().map(|slot| pool.id_of(slot)).collect()
    };
    pool.layout_on(Side::Before).iter().flat_map(|layout| layout.slots.chunks(pool.copies())).map(share).collect()
}

/// The shares that have keys which a pool's change moves.
fn losers(map: &ServerMap, cluster: &Cluster, pool: &Pool) -> Vec<Vec<SlotId>> {
    match pool.layout_on(Side::Before).zip(pool.layout_on(Side::After)) {
        // Unless the pool grows, only the slots that it loses have keys that move.
        Some((old, new)) if old.prefixes == new.prefixes => {
            let stays =
                |id: &SlotId| new.slots.get(id.number as usize).is_some_and(|it| it.generation == id.generation);
            let grows = new.slots.len() > old.slots.len();
            shares(pool).into_iter().filter(|copies| grows || !copies.iter().all(stays)).collect()
        }
        _ => {
            let others = holders(map, cluster)
                .filter(|other| other.name != pool.name && map.fleet_of(other) != map.fleet_of(pool));
            let fleets = BTreeMap::from_iter(others.filter_map(|other| map.fleet_of(other)).map(|it| (&it.name, it)));
            holders(map, cluster).chain(fleets.into_values()).flat_map(shares).collect()
        }
    }
}
