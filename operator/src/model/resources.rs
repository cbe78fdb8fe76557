//! A namespace's resources, and how they refer to each other.

use std::collections::BTreeSet;

use cistern_crds::{
    AdoptionStatus, AdoptionStep, Change, FrontendCluster, Membership, Pool, PoolType, Region, Security, Slot, Warmup,
};
use cistern_servermap::{Scope, SlotId};
use kube::{Resource, ResourceExt};

/// Each kind in order of name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Resources {
    pub regions: Vec<Region>,
    pub clusters: Vec<FrontendCluster>,
    pub pools: Vec<Pool>,
    pub warmups: Vec<Warmup>,
}

fn named<'a, K: Resource>(all: &'a [K], name: &str) -> Option<&'a K> {
    all.iter().find(|one| one.meta().name.as_deref() == Some(name) && one.meta().deletion_timestamp.is_none())
}

pub fn scope_of(pool: &Pool) -> Scope {
    match &pool.spec.cluster {
        Some(cluster) => Scope::Cluster(cluster.clone()),
        None => Scope::Region(pool.spec.region.clone().unwrap_or_default()),
    }
}

pub fn slots_of(pool: &Pool) -> &[Slot] {
    pool.status.as_ref().map_or(&[], |status| &status.slots)
}

pub fn change_of(pool: &Pool) -> Option<&Change> {
    pool.status.as_ref()?.change.as_ref()
}

/// The adoption that routers are to follow, if the pool has one.
pub fn adoption_of(pool: &Pool) -> Option<&AdoptionStatus> {
    pool.status.as_ref()?.adoption.as_ref().filter(|adoption| adoption.step != AdoptionStep::Released)
}

/// Whether a slot is on its way into a gutter node.
pub fn is_joining_lodger(slot: &Slot) -> bool {
    slot.lodging && slot.membership == Some(Membership::Joining)
}

pub fn slot_id(pool: &Pool, slot: &Slot) -> SlotId {
    SlotId { pool: pool.name_any(), number: slot.number, generation: slot.generation }
}

impl Resources {
    pub fn is_empty(&self) -> bool {
        self.regions.is_empty() && self.clusters.is_empty() && self.pools.is_empty() && self.warmups.is_empty()
    }

    /// One that is being deleted counts as missing, here and in [`Self::cluster`].
    pub fn region(&self, name: &str) -> Option<&Region> {
        named(&self.regions, name)
    }

    pub fn cluster(&self, name: &str) -> Option<&FrontendCluster> {
        named(&self.clusters, name)
    }

    /// The clusters that have routers and a place in the map.
    pub fn active_clusters(&self) -> impl Iterator<Item = &FrontendCluster> {
        let active =
            |cluster: &&FrontendCluster| cluster.status.as_ref().is_some_and(|status| status.service.is_some());
        self.clusters.iter().filter(active).filter(|cluster| cluster.metadata.deletion_timestamp.is_none())
    }

    pub fn active_cluster(&self, name: &str) -> Option<&FrontendCluster> {
        self.active_clusters().find(|cluster| cluster.metadata.name.as_deref() == Some(name))
    }

    /// The running clusters have the last word, since a Region can be deleted, or made anew, under them.
    pub fn has_literal_keys(&self, region: &str) -> bool {
        match self.active_clusters().find(|cluster| cluster.spec.region == region) {
            Some(cluster) => cluster.status.as_ref().is_some_and(|status| status.literal_keys),
            None => self.region(region).is_some_and(|region| region.spec.literal_keys),
        }
    }

    /// Every slot of every pool.
    pub fn each_slot(&self) -> impl Iterator<Item = (&Pool, &Slot)> {
        self.pools.iter().flat_map(|pool| slots_of(pool).iter().map(move |slot| (pool, slot)))
    }

    pub fn pool_has_literal_keys(&self, pool: &Pool) -> bool {
        self.region_of(pool).is_some_and(|region| self.has_literal_keys(region))
    }

    pub fn region_of<'a>(&'a self, pool: &'a Pool) -> Option<&'a str> {
        pool.spec.region.as_deref().or_else(|| Some(&self.cluster(pool.spec.cluster.as_deref()?)?.spec.region))
    }

    pub fn pools_in<'a>(&'a self, region: Option<&'a str>) -> impl Iterator<Item = &'a Pool> {
        self.pools.iter().filter(move |pool| self.region_of(pool) == region)
    }

    /// The gutter of a pool's cluster, or of its region if it is shared.
    pub fn gutter_of(&self, pool: &Pool) -> Option<&Pool> {
        self.pools.iter().find(|other| other.spec.kind == PoolType::Gutter && scope_of(other) == scope_of(pool))
    }

    /// Whether `slot` is a gutter's, and another pool's slot is lodging in its pod.
    pub fn has_lodger(&self, pool: &Pool, slot: &Slot) -> bool {
        pool.spec.kind == PoolType::Gutter
            && self.pools.iter().flat_map(slots_of).any(|other| other.lodging && other.pod == slot.pod)
    }

    /// The pools that name a cluster.
    pub fn pools_of<'a>(&'a self, cluster: &'a FrontendCluster) -> impl Iterator<Item = &'a Pool> {
        self.pools.iter().filter(|pool| pool.spec.cluster.is_some() && pool.spec.cluster == cluster.metadata.name)
    }

    /// The slots that hold a cluster's own keys.
    pub fn main_slots_of<'a>(&'a self, cluster: &'a FrontendCluster) -> impl Iterator<Item = &'a Slot> {
        let routed = |pool: &&Pool| pool.status.as_ref().is_some_and(|status| status.prefixes.is_some());
        self.pools_of(cluster).filter(routed).filter(|pool| pool.spec.kind != PoolType::Gutter).flat_map(slots_of)
    }

    /// A pool of the cluster's own that is adopting old servers. A sibling would not pass the cluster's writes on to them.
    pub fn adopting_pool_of<'a>(&'a self, cluster: &'a FrontendCluster) -> Option<&'a Pool> {
        self.pools_of(cluster).find(|pool| adoption_of(pool).is_some())
    }

    /// The Secrets for the old servers that a region's routers may have to reach.
    pub fn adoption_secrets<'a>(&'a self, region: &'a str) -> BTreeSet<&'a String> {
        let secrets = |pool: &'a Pool| {
            let wanted = pool.spec.adopt.as_ref().and_then(|adopt| adopt.tls_secret.as_ref());
            wanted.into_iter().chain(adoption_of(pool).and_then(|adoption| adoption.tls_secret.as_ref()))
        };
        self.pools_in(Some(region)).flat_map(secrets).collect()
    }

    /// The active clusters whose routers use a pool.
    pub fn users_of<'a>(&'a self, pool: &'a Pool) -> impl Iterator<Item = &'a FrontendCluster> {
        self.active_clusters().filter(|cluster| match &pool.spec.region {
            Some(region) => *region == cluster.spec.region,
            None => pool.spec.cluster == cluster.metadata.name,
        })
    }

    /// Without its Region, nothing is changed or made: it would be made without the region's TLS and passwords.
    pub fn is_paused(&self, pool: &Pool) -> bool {
        let cluster = pool.spec.cluster.as_deref().and_then(|name| self.cluster(name));
        pool.spec.paused || cluster.is_some_and(|cluster| cluster.spec.paused) || self.security_of(pool).is_none()
    }

    pub fn security_of(&self, pool: &Pool) -> Option<&Security> {
        Some(&self.region(self.region_of(pool)?)?.spec.security)
    }

    pub fn image_of<'a>(&'a self, pool: &'a Pool, default: &'a str) -> &'a str {
        let of_cluster = || self.cluster(pool.spec.cluster.as_deref()?)?.spec.image.as_deref();
        pool.spec.image.as_deref().or_else(of_cluster).unwrap_or(default)
    }
}
