//! Whose fault a failed link is, and which routers help. Every router works this out alike from the same records.

use cistern_servermap::hash::routing_hash;
use cistern_servermap::{Incarnation, Live, Presence, ServerMap, SlotId};

/// Two, so that one that has just died or frozen holds nothing up.
const HELPERS: usize = 2;

/// Whether a router's own cluster reads the slot.
pub fn uses(map: &ServerMap, cluster: &str, slot: &SlotId) -> bool {
    let pool = map.pools.iter().find(|pool| pool.name == slot.pool);
    pool.zip(map.cluster(cluster)).is_some_and(|(pool, cluster)| pool.serves(cluster))
}

/// The routers that are to try a slot for `owner`, which cannot reach it, or else for the operator.
///
/// There are none if most of the slot's users have trouble with it. The node is then the fault, and is to be owed.
pub fn helpers(map: &ServerMap, live: &Live, slot: &SlotId, owner: Option<Incarnation>) -> Vec<Incarnation> {
    let troubled = |id: &Incarnation, router: &Presence| Some(*id) == owner || router.unreached.contains(slot);
    let users: Vec<_> = live.routers.iter().filter(|(_, router)| uses(map, &router.cluster, slot)).collect();
    if users.iter().filter(|(id, router)| troubled(id, router)).count() * 2 > users.len() {
        return Vec::new();
    }
    let spread = routing_hash(slot.to_string().as_bytes());
    let mut able: Vec<_> = live.routers.iter().filter(|(id, router)| router.helps && !troubled(id, router)).collect();
    able.sort_by_cached_key(|(id, router)| (router.cut_off, !uses(map, &router.cluster, slot), id.0 ^ spread));
    able.into_iter().take(HELPERS).map(|(id, _)| *id).collect()
}

/// Whether a cluster has enough other routers for those that are cut off to leave its Service.
pub fn may_turn_unready(live: &Live, cluster: &str, me: Incarnation) -> bool {
    let routers = || live.routers.iter().filter(|(_, router)| router.cluster == cluster);
    routers().filter(|(id, router)| router.cut_off || **id == me).count() * 2 <= routers().count()
}
