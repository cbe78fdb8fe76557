//! From a key to its slots. An engine builds its own [`Routes`] from each map.

mod address;
mod path;
mod slot;
mod spool;

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cistern_hashings::Placement;
use cistern_protocol::{DEFAULT_ITEM_LIMIT, item_fits};
use cistern_servermap::hash::routing_hash;
use cistern_servermap::{self as map, Phase, Scope, ServerMap, Side, SlotId, Strategy};

use crate::host::Moment;
pub use address::Audience;
pub use path::{Client, Hop, MOST_SHARES, Path, Share};
pub use slot::{Slot, Trouble};
pub use spool::{Instalment, Owed, Spool};

/// The most nodes that stand witness for one cluster.
const WITNESSES: usize = 9;

#[derive(Default)]
pub struct Routes {
    pub map: Arc<ServerMap>,
    /// In the map's order.
    pub clusters: Vec<Cluster>,
    gutters: HashMap<Scope, Gutter>,
    /// By name.
    pub fleets: HashMap<String, Rc<Pool>>,
    pub item_limit: usize,
    /// Some pool has transparent leases.
    pub has_leases: bool,
    /// Some pool is giving its items back to old servers.
    pub copies_back: bool,
    /// Differs from an earlier map's if a rank has changed since, or the other routers have gone on without this one.
    pub era: u64,
    pub gate: Rc<Gate>,
}

/// Holds back the keys that have begun to move, until no router can still be changing them at their old owners.
#[derive(Default)]
pub struct Gate {
    /// The first map in which they move.
    pub epoch: u64,
    /// A router that has not acknowledged that map by then has failed, and is not waited for.
    pub opens_by: Moment,
    pub open: Cell<bool>,
}

pub struct Cluster {
    pub table: Table,
    /// The sibling that it is warming from or leaning on.
    pub handover: Option<(usize, Phase)>,
    /// The other clusters that its clients' deletes go to.
    pub siblings: Vec<usize>,
    /// The slots through which a router that has lost etcd learns whether it has fallen behind. All choose the same.
    pub witnesses: Vec<Rc<Slot>>,
}

pub struct Gutter {
    pub table: Table,
    pub max_ttl: u32,
}

/// Prefixes and their pools, longest first.
pub type Prefixes = Vec<(Box<[u8]>, Rc<Pool>)>;

pub struct Table {
    pub before: Prefixes,
    /// Set while a pool is changing.
    pub after: Option<(Phase, Prefixes)>,
}

/// One layout of a pool.
pub struct Pool {
    /// The copies of each share of the keys, in the order in which items may be copied.
    pub shares: Vec<Vec<Rc<Slot>>>,
    pub strategy: Option<Strategy>,
    pub leases: Option<LeaseTerms>,
    /// Keys are hashed whole.
    literal_keys: bool,
    /// More than one cluster uses it.
    pub shared: bool,
    /// Its slots are in more than one zone.
    pub spans_zones: bool,
    item_limit: usize,
    pub adoption: Option<Adoption>,
    /// Set if it is a fleet of old servers: how their own clients choose among them.
    pub placement: Option<Placement>,
}

/// A pool's keys on their way to it from a fleet of old servers, or back.
pub struct Adoption {
    pub fleet: Rc<Pool>,
    pub phase: Phase,
    pub returning: bool,
}

impl PartialEq for Adoption {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.fleet, &other.fleet) && (self.phase, self.returning) == (other.phase, other.returning)
    }
}

impl Adoption {
    /// What belongs to the pool and what belongs to the fleet, as the source and the destination.
    pub fn direct<T>(&self, own: T, old: T) -> [T; 2] {
        if self.returning { [own, old] } else { [old, own] }
    }
}

/// A pool's settings for transparent leases.
#[derive(Clone, Copy)]
pub struct LeaseTerms {
    pub wait: Duration,
    pub last_set_wins: bool,
}

impl Routes {
    pub fn new(map: Arc<ServerMap>, slots: &BTreeMap<SlotId, Rc<Slot>>) -> Self {
        let fleets = map.pools.iter().filter(|pool| pool.fleet.is_some());
        let fleets = HashMap::<_, _>::from_iter(
            fleets.map(|fleet| (fleet.name.clone(), Rc::new(Pool::new(&map, fleet, Side::Before, slots)))),
        );
        let mut built = HashMap::new();
        let mut pool = |pool: &map::Pool, side| -> Rc<Pool> {
            let changes = side == Side::After && pool.change.is_some();
            let adoption = pool.adoption.as_ref().map(|map::Adoption { fleet, phase, returning, .. }| Adoption {
                fleet: fleets[fleet].clone(),
                phase: *phase,
                returning: *returning,
            });
            built
                .entry((pool.name.clone(), changes))
                .or_insert_with(|| Rc::new(Pool { adoption, ..Pool::new(&map, pool, side, slots) }))
                .clone()
        };
        let phase_of = |pool: &map::Pool| pool.change.as_ref().map(|change| change.phase);

        let mut clusters = Vec::new();
        for cluster in &map.clusters {
            let mut prefixes = |side| -> Prefixes {
                map.prefixes(cluster, side)
                    .into_iter()
                    .map(|(prefix, of)| (prefix.as_bytes().into(), pool(of, side)))
                    .collect()
            };
            let phase = map.pools_of(cluster).filter(|pool| pool.gutter_ttl.is_none()).find_map(phase_of);
            let table =
                Table { before: prefixes(Side::Before), after: phase.map(|phase| (phase, prefixes(Side::After))) };
            let handover = cluster.handover.as_ref().and_then(|handover| {
                Some((map.clusters.iter().position(|sibling| sibling.name == handover.from)?, handover.phase))
            });
            let is_sibling = |other: &map::Cluster| other.region == cluster.region && other.name != cluster.name;
            let siblings =
                (0..map.clusters.len()).filter(|at| !cluster.local_deletes && is_sibling(&map.clusters[*at]));
            let used = [cluster].into_iter().chain(handover.map(|(sibling, _)| &map.clusters[sibling]));
            let entries = used.flat_map(|cluster| map.pools_of(cluster)).flat_map(|pool| pool.slots());
            let mut witnesses: Vec<_> =
                entries.filter(|(id, entry)| entry.up && !id.is_adopted()).map(|(id, _)| slots[&id].clone()).collect();
            witnesses.sort_by_cached_key(|slot| routing_hash(slot.id.to_string().as_bytes()));
            witnesses.dedup_by_key(|slot| Rc::as_ptr(slot));
            witnesses.truncate(WITNESSES);
            clusters.push(Cluster { table, handover, siblings: siblings.collect(), witnesses });
        }

        let mut gutters = HashMap::new();
        for (gutter, max_ttl) in map.pools.iter().filter_map(|pool| Some((pool, pool.gutter_ttl?))) {
            let mut only = |side| Vec::from_iter(gutter.layout_on(side).map(|_| (Box::default(), pool(gutter, side))));
            // A gutter's items are not worth copying.
            let phase = phase_of(gutter).map(|phase| if phase == Phase::Copying { Phase::Moved } else { phase });
            let table = Table { before: only(Side::Before), after: phase.map(|phase| (phase, only(Side::After))) };
            gutters.entry(gutter.scope.clone()).or_insert(Gutter { table, max_ttl });
        }
        let item_limit = map.pools.iter().map(|pool| pool.item_limit as usize).max().unwrap_or(DEFAULT_ITEM_LIMIT);
        let has_leases = map.pools.iter().any(|pool| pool.lease_wait_ms.is_some());
        let copies_back = map.pools.iter().any(|pool| pool.adoption.as_ref().is_some_and(|it| it.returning));
        Self { map, clusters, gutters, fleets, item_limit, has_leases, copies_back, ..Self::default() }
    }

    pub fn cluster_named(&self, name: &str) -> Option<usize> {
        self.map.clusters.iter().position(|cluster| cluster.name == name)
    }

    pub fn gutters_of(&self, cluster: usize) -> impl Iterator<Item = &Gutter> {
        let map::Cluster { name, region, .. } = &self.map.clusters[cluster];
        [Scope::Cluster(name.clone()), Scope::Region(region.clone())]
            .into_iter()
            .filter_map(|scope| self.gutters.get(&scope))
    }

    /// The gutter that stands in for a slot. A gutter's own slots have none.
    pub fn gutter_for(&self, slot: &Slot) -> Option<&Gutter> {
        self.gutters.get(slot.gutter_scope.as_ref()?)
    }
}

impl Pool {
    /// A connection refuses only the items that fit no pool, since it does not know where they go.
    #[inline]
    pub fn fits(&self, key: &[u8], value: &[u8]) -> bool {
        item_fits(key.len(), value.len(), self.item_limit)
    }

    fn new(map: &ServerMap, pool: &map::Pool, side: Side, slots: &BTreeMap<SlotId, Rc<Slot>>) -> Self {
        let share = |copies: &[map::Slot]| {
            let mut copies: Vec<_> = copies.iter().collect();
            copies.sort_by_key(|slot| (slot.rank, slot.number));
            copies.into_iter().map(|slot| slots[&pool.id_of(slot)].clone()).collect()
        };
        let users = map
            .clusters
            .iter()
            .filter(|cluster| matches!(&pool.scope, Scope::Region(region) if *region == cluster.region));
        let mut zones = pool.slots().filter_map(|(_, slot)| slot.zone.as_ref());
        Self {
            spans_zones: zones.next().is_some_and(|first| zones.any(|zone| zone != first)),
            shared: users.count() > 1,
            item_limit: pool.item_limit as usize,
            shares: pool
                .layout_on(side)
                .iter()
                .flat_map(|layout| layout.slots.chunks(pool.copies()))
                .map(share)
                .collect(),
            strategy: pool.replication.map(|replication| replication.strategy),
            leases: pool.lease_wait_ms.map(|millis| LeaseTerms {
                wait: Duration::from_millis(millis.into()),
                last_set_wins: pool.last_set_wins,
            }),
            literal_keys: pool.literal_keys,
            adoption: None,
            placement: pool.fleet.as_ref().map(|fleet| fleet.placement().expect("a map's hashings have been checked")),
        }
    }
}

impl Table {
    /// Every slot, in groups such that items are only ever copied from an earlier group to a later one.
    pub fn stages(&self) -> Vec<Vec<&Rc<Slot>>> {
        let sides = || [&self.before].into_iter().chain(self.after.as_ref().map(|(_, after)| after));
        let old_servers = |returning| {
            let adoptions = sides().flatten().filter_map(|(_, pool)| pool.adoption.as_ref());
            let fleets = adoptions.filter(|it| it.returning == returning).map(|it| &it.fleet);
            let slots = fleets.flat_map(|fleet| fleet.shares.iter().flatten()).map(|slot| (&slot.id, slot));
            Vec::from_iter(BTreeMap::from_iter(slots).into_values())
        };
        let mut stages = vec![old_servers(false)];
        for prefixes in sides() {
            let mut pools: Vec<_> = prefixes.iter().map(|(_, pool)| pool).collect();
            pools.sort_by_key(|pool| pool.shares.first().map(|share| &share[0].id));
            pools.dedup_by_key(|pool| Rc::as_ptr(pool));
            for place in 0..map::MAX_COPIES as usize {
                stages.push(pools.iter().flat_map(|pool| &pool.shares).filter_map(|share| share.get(place)).collect());
            }
        }
        stages.push(old_servers(true));
        stages
    }
}
