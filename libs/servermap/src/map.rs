//! The server map. It is stored as JSON, and readers ignore fields that they do not know.

use serde::{Deserialize, Serialize};

use crate::{Adoption, Fleet, SlotId};

/// Rises only with a change that an older reader would get wrong. A map has the lowest version that can describe it: 3
/// with an adoption, 2 with literal keys, and otherwise 1.
pub const FORMAT_VERSION: u32 = 3;
pub const MAX_COPIES: u32 = 5;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ServerMap {
    pub version: u32,
    /// Rises with every change.
    pub epoch: u64,
    /// The term of the leader that wrote the map. An earlier leader may not overwrite it.
    pub term: u64,
    pub clusters: Vec<Cluster>,
    pub pools: Vec<Pool>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    pub name: String,
    pub region: String,
    /// Set while the cluster is warming or out of service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handover: Option<Handover>,
    /// The clusters whose Services lead to this one's routers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub guests: Vec<String>,
    /// Its clients' deletes do not go on to the region's other clusters.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub local_deletes: bool,
    /// Its clients' keys have no routing prefixes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub literal_keys: bool,
}

/// A cluster's keys on their way to it from a sibling.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Handover {
    pub from: String,
    pub phase: Phase,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefill: Option<Prefill>,
}

/// An order for the routers of each cluster concerned to copy the keys that are moving.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Prefill {
    /// A router reports this number when the whole copy has finished.
    pub job: u64,
    pub items_per_second: u32,
    /// The source may go before the copy ends, so the hottest items go first, and clients get less room.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub urgent: bool,
    /// The destination has room for only this many bytes from each source, which are the hottest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub most_bytes: Option<u64>,
}

/// How far keys have moved from a source to a destination. Routers in neighbouring phases are safe together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Phase {
    /// Only the source is used.
    Source,
    /// The source serves. A write invalidates the destination afterwards.
    Announced,
    /// The destination serves, and copies its misses from the source. A write invalidates the source first.
    Copying,
    /// As `Copying`, with no more copies.
    Moved,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Scope {
    Cluster(String),
    Region(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pool {
    pub name: String,
    pub scope: Scope,
    /// Set on a gutter: the longest TTL, in seconds. It stands in for the pools of the same scope.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gutter_ttl: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replication: Option<Replication>,
    /// Set for transparent leases: how long a reader waits for a fill, in milliseconds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lease_wait_ms: Option<u32>,
    /// Under transparent leases, only a delete drops a fill.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub last_set_wins: bool,
    /// Its keys are hashed whole, even if they have `|#|` in them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub literal_keys: bool,
    pub item_limit: u32,
    /// `None` while a new pool is being added.
    pub layout: Option<Layout>,
    /// At most one pool of a region has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub change: Option<Change>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adoption: Option<Adoption>,
    /// Set if its slots are old servers, which another pool is adopting.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fleet: Option<Fleet>,
}

/// Which keys a pool holds, and on which slots.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Layout {
    /// A wildcard pool has the empty prefix, and a gutter has none.
    pub prefixes: Vec<String>,
    /// In order of number. With `n` copies, each run of `n` slots holds the same keys.
    pub slots: Vec<Slot>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Change {
    pub phase: Phase,
    /// `None` while the pool is being removed.
    pub to: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefill: Option<Prefill>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Slot {
    pub number: u32,
    /// Tells a slot from the one that it is replacing in a roll-out, while both are there.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub generation: u32,
    /// `HOST:PORT`, if the slot has a node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// The contents that must be behind the address. With `None`, any will do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<u64>,
    pub up: bool,
    /// Copies of the same keys are ordered by rank, then by number, and items are copied only down that order.
    /// A rank changes only while the slot is down.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub rank: u32,
    /// Its machine's `topology.kubernetes.io/zone`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
}

pub(crate) fn is_zero(number: &u32) -> bool {
    *number == 0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replication {
    pub copies: u32,
    pub strategy: Strategy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strategy {
    WriteAnyReadAny,
    WriteAllReadAny,
    PrimaryWithWarmBackup,
    PrimaryWithColdBackup,
}

/// Before or after a pool's change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Before,
    After,
}

#[derive(Debug, thiserror::Error)]
pub enum MapError {
    #[error("the server map is not valid: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the server map has format version {0}, and this build reads up to {FORMAT_VERSION}")]
    TooNew(u32),
    #[error("pool {0} in the server map has slots that do not divide into 1 to {MAX_COPIES} copies")]
    BadSlots(String),
    #[error("pool {0} in the server map adopts servers that cannot be used: {1}")]
    BadFleet(String, String),
}

impl Default for ServerMap {
    fn default() -> Self {
        Self { version: 1, epoch: 0, term: 0, clusters: Vec::new(), pools: Vec::new() }
    }
}

impl ServerMap {
    pub fn from_json(json: &[u8]) -> Result<Self, MapError> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        // Only a map that cannot be read is parsed again for its version, which spares every router a second pass.
        let map = serde_json::from_slice::<Self>(json);
        let version = match &map {
            Ok(map) => map.version,
            Err(_) => serde_json::from_slice::<Versioned>(json)?.version,
        };
        if version > FORMAT_VERSION {
            return Err(MapError::TooNew(version));
        }
        let map = map?;
        for pool in &map.pools {
            let divides =
                |layout: &Layout| !layout.slots.is_empty() && layout.slots.len().is_multiple_of(pool.copies());
            if !(1..=MAX_COPIES as usize).contains(&pool.copies()) || !pool.layouts().all(divides) {
                return Err(MapError::BadSlots(pool.name.clone()));
            }
            map.check_adoption(pool).map_err(|why| MapError::BadFleet(pool.name.clone(), why))?;
        }
        Ok(map)
    }

    fn check_adoption(&self, pool: &Pool) -> Result<(), String> {
        if pool.adoption.is_none() {
            return Ok(());
        }
        let servers = self.fleet_of(pool).and_then(|old| Some((old.fleet.as_ref()?, old.layout.as_ref()?)));
        let (fleet, _) =
            servers.filter(|(it, layout)| it.servers.len() == layout.slots.len()).ok_or("they are missing")?;
        fleet.placement().map(drop).map_err(|error| error.to_string())
    }

    /// The old servers that a pool is adopting.
    pub fn fleet_of(&self, pool: &Pool) -> Option<&Pool> {
        let adoption = pool.adoption.as_ref()?;
        self.pools.iter().find(|other| other.name == adoption.fleet)
    }

    /// Whether every adoption's nodes serve, so that routers store nothing on any old server.
    pub fn only_invalidates_fleets(&self) -> bool {
        self.pools
            .iter()
            .filter_map(|pool| pool.adoption.as_ref())
            .all(|it| !it.returning && it.phase >= Phase::Copying)
    }

    /// A map with no epoch.
    pub fn of(clusters: Vec<Cluster>, pools: Vec<Pool>) -> Self {
        let literal = clusters.iter().any(|it| it.literal_keys) || pools.iter().any(|it| it.literal_keys);
        let version = if pools.iter().any(|it| it.fleet.is_some()) { 3 } else { 1 + u32::from(literal) };
        Self { version, clusters, pools, ..Self::default() }
    }

    /// A key's routing prefix, as its region and cluster, and the rest of it. A first part that is neither `*` nor a
    /// region makes it an ordinary key, as a URL's path is.
    #[inline]
    pub fn split_prefix<'k>(&self, key: &'k [u8]) -> Option<[&'k [u8]; 3]> {
        let mut parts = key.strip_prefix(b"/")?.splitn(3, |byte| *byte == b'/').filter(|part| !part.is_empty());
        let parts @ [region, ..] = [parts.next()?, parts.next()?, parts.next()?];
        (region == b"*" || self.clusters.iter().any(|cluster| cluster.region.as_bytes() == region)).then_some(parts)
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a map has only string keys")
    }

    /// Whether two maps route alike, whatever their epochs.
    pub fn same_routes(&self, other: &Self) -> bool {
        (&self.clusters, &self.pools) == (&other.clusters, &other.pools)
    }

    pub fn cluster(&self, name: &str) -> Option<&Cluster> {
        self.clusters.iter().find(|cluster| cluster.name == name)
    }

    /// A cluster's own pools, and its region's.
    pub fn pools_of<'a>(&'a self, cluster: &Cluster) -> impl Iterator<Item = &'a Pool> {
        self.pools.iter().filter(|pool| pool.serves(cluster))
    }

    /// A cluster's prefixes and their pools, longest first, so that the first match wins.
    pub fn prefixes(&self, cluster: &Cluster, side: Side) -> Vec<(&str, &Pool)> {
        let layouts = self.pools_of(cluster).filter_map(|pool| Some((pool, pool.layout_on(side)?)));
        let mut table: Vec<_> = layouts
            .flat_map(|(pool, layout)| layout.prefixes.iter().map(move |prefix| (prefix.as_str(), pool)))
            .collect();
        table.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.len()));
        table
    }

    /// The pool that holds `key` for a cluster.
    pub fn pool_for(&self, cluster: &Cluster, side: Side, key: &[u8]) -> Option<&Pool> {
        self.prefixes(cluster, side)
            .into_iter()
            .find(|(prefix, _)| key.starts_with(prefix.as_bytes()))
            .map(|(_, pool)| pool)
    }

    pub fn gutter(&self, scope: &Scope, side: Side) -> Option<&Pool> {
        self.pools
            .iter()
            .find(|pool| pool.gutter_ttl.is_some() && pool.scope == *scope && pool.layout_on(side).is_some())
    }

    /// Every slot. One that is on both sides of a change comes twice.
    pub fn slots(&self) -> impl Iterator<Item = (SlotId, &Slot)> {
        self.pools.iter().flat_map(Pool::slots)
    }
}

impl Pool {
    /// A pool with one copy of each item, and no leases.
    pub fn plain(name: String, scope: Scope, item_limit: u32, layout: Layout) -> Self {
        let (gutter_ttl, replication, lease_wait_ms, last_set_wins, literal_keys, change) = Default::default();
        let layout = Some(layout);
        Self {
            name,
            scope,
            gutter_ttl,
            replication,
            lease_wait_ms,
            last_set_wins,
            literal_keys,
            item_limit,
            layout,
            change,
            adoption: None,
            fleet: None,
        }
    }

    /// Whether it is the cluster's own, or its region's.
    pub fn serves(&self, cluster: &Cluster) -> bool {
        match &self.scope {
            Scope::Cluster(name) => *name == cluster.name,
            Scope::Region(name) => *name == cluster.region,
        }
    }

    pub fn copies(&self) -> usize {
        self.replication.map_or(1, |replication| replication.copies as usize)
    }

    pub fn layout_on(&self, side: Side) -> Option<&Layout> {
        match (&self.change, side) {
            (Some(change), Side::After) => change.to.as_ref(),
            _ => self.layout.as_ref(),
        }
    }

    fn layouts(&self) -> impl Iterator<Item = &Layout> {
        self.layout.iter().chain(self.change.iter().flat_map(|change| &change.to))
    }

    pub fn slots(&self) -> impl Iterator<Item = (SlotId, &Slot)> {
        self.layouts().flat_map(|layout| &layout.slots).map(|slot| (self.id_of(slot), slot))
    }

    pub fn id_of(&self, slot: &Slot) -> SlotId {
        SlotId { pool: self.name.clone(), number: slot.number, generation: slot.generation }
    }
}
