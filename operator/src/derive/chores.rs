//! The commands that the operator owes nodes: to drop what they no longer own, to empty themselves, and to stop.

use std::collections::BTreeSet;

use cistern_crds::{AdoptionStep, FrontendCluster, Membership, Phase, Pool, PoolType, Service, Slot, SlotState};
use cistern_servermap::timing::DEBTORS_ROLL_CALL;
use cistern_servermap::{Incarnation, Outage, Side, SlotId};
use kube::ResourceExt;

use super::{fleet, map};
use crate::model::{
    Chore, Observed, PodState, Resources, adoption_of, change_of, is_joining_lodger, slot_id, slots_of,
};

const RESET: &str = "cistern reset";
pub const LEAVE: &str = "cistern leave";

/// All the chores that should be running or done.
pub fn wanted(resources: &Resources, observed: &Observed) -> BTreeSet<Chore> {
    let mut chores = BTreeSet::from_iter(orphans(resources, observed).into_iter().filter_map(|orphan| orphan.reset));
    chores.extend(leaving(resources, observed));
    let is_preparing = |pool: &&Pool| change_of(pool).is_some_and(|change| change.phase == Phase::Preparing);
    chores.extend(resources.pools.iter().filter(is_preparing).flat_map(slots_of).flat_map(lodging).flatten());
    // A router on an earlier map could still read or fill what these remove.
    if map::is_acknowledged(resources, observed) {
        chores.extend(resources.pools.iter().flat_map(|pool| dropping(resources, pool, observed)).flatten());
        chores.extend(resources.pools.iter().flat_map(|pool| before_moving(resources, pool, observed)).flatten());
        chores.extend(resources.active_clusters().flat_map(|cluster| emptying(resources, cluster)).flatten());
    }
    chores
}

/// Whether every one of these could be run, and has been.
pub fn all_done(chores: Vec<Option<Chore>>, observed: &Observed) -> bool {
    chores.iter().all(|chore| chore.as_ref().is_some_and(|chore| observed.done.contains(chore)))
}

/// A chore for a slot that holds items, or `None` inside if it cannot be run yet.
fn chore(slot: &Slot, command: &str, occasion: impl std::fmt::Display) -> Option<Option<Chore>> {
    let (address, identity) = slot.address.clone().zip(slot.identity.clone())?;
    let chore = Chore { address, identity, command: command.to_owned(), occasion: occasion.to_string() };
    Some((slot.state != SlotState::Fenced).then_some(chore))
}

/// Lets the nodes go that have been told to stop, and that no slot is read from. Otherwise they would linger.
fn leaving<'a>(resources: &'a Resources, observed: &'a Observed) -> impl Iterator<Item = Chore> {
    let slots = || resources.pools.iter().flat_map(slots_of);
    let terminating = observed.pods.iter().filter(|(_, pod)| pod.state == PodState::Terminating).map(|(name, _)| name);
    let is_read =
        move |pod: &String| !observed.terminating && slots().any(|it| it.pod == *pod && it.state == SlotState::Up);
    let upgrading = slots().filter(|slot| slot.upgrading_from.is_some()).map(|slot| &slot.pod);
    terminating.filter(move |pod| !is_read(pod)).chain(upgrading).filter_map(|name| {
        let (pod, health) = (observed.pods.get(name)?, observed.health.get(name).filter(|health| health.answers())?);
        let (address, identity) = (pod.address?.to_string(), format!("{:016x}", health.probe?.identity));
        Some(Chore {
            address,
            identity,
            command: LEAVE.to_owned(),
            occasion: format!("{} {}", pod.restarts, pod.image),
        })
    })
}

/// A gutter node is emptied before a slot joins in it, since it may hold old values from an earlier lodger.
pub fn lodging(slot: &Slot) -> Vec<Option<Chore>> {
    let occasion = map::job_number(slot.pod_since.as_ref());
    Vec::from_iter(is_joining_lodger(slot).then(|| chore(slot, RESET, occasion).flatten()))
}

/// What the old owners of a pool's moved keys must do before the change is over.
pub fn dropping(resources: &Resources, pool: &Pool, observed: &Observed) -> Vec<Option<Chore>> {
    let Some((status, change)) = pool.status.as_ref().and_then(|status| Some((status, status.change.as_ref()?))) else {
        return Vec::new();
    };
    if change.phase != Phase::Dropping {
        return Vec::new();
    }
    let occasion = map::job_number(Some(&change.since));
    // Another pool may be preparing a change of its own, and its slots serve until that begins or is given up.
    let staying = |other| {
        let leaves = move |slot: &Slot| Pool::name_any(other) == pool.name_any() && slot.membership.is_some();
        slots_of(other).iter().filter(move |slot| slot.membership != Some(Membership::Joining) && !leaves(slot))
    };
    let count = |without| status.slots.iter().filter(|slot| slot.membership != Some(without)).count() as u32;
    let (copies, slots) = (pool.spec.copies(), count(Membership::Leaving));
    let mut chores = Vec::new();
    if slots > count(Membership::Joining) {
        let hashing = if resources.pool_has_literal_keys(pool) { " literal" } else { "" };
        let retain = |slot: &Slot| {
            chore(slot, &format!("cistern retain {} {}{hashing}", slot.number / copies, slots / copies), occasion)
        };
        // That would take a lodger's items too. The gutter's own entries there are dropped below.
        chores.extend(staying(pool).filter(|slot| !resources.has_lodger(pool, slot)).filter_map(retain));
    }

    // A key that left a slot and came back during one outage would find its old gutter entry, which starts with the
    // outage's name.
    let gutters = || {
        resources
            .pools_in(resources.region_of(pool))
            .filter(|pool| pool.spec.kind == PoolType::Gutter)
            .flat_map(staying)
    };
    for outage in observed.etcd.iter().flat_map(|etcd| etcd.live.outages.values()) {
        chores.extend(gutters().filter_map(|slot| chore(slot, &drop_from_gutter(outage), occasion)));
    }

    let both = map::with_both_sides(resources);
    for prefix in status.prefixes.iter().chain(&change.prefixes).flatten() {
        for cluster in resources.users_of(pool).filter_map(|cluster| both.cluster(&cluster.name_any())) {
            let [before, after] =
                [Side::Before, Side::After].map(|side| both.pool_for(cluster, side, prefix.as_bytes()));
            let Some((loser, kept)) =
                before.filter(|_| before != after).and_then(|loser| Some((loser, loser.layout_on(Side::After)?)))
            else {
                continue;
            };
            let longer = kept.prefixes.iter().filter(|kept| kept.len() > prefix.len() && kept.starts_with(prefix));
            let command = longer.fold(format!("cistern drop {prefix}"), |command, except| command + " " + except);
            let slots = resources.pools.iter().filter(|pool| pool.name_any() == loser.name).flat_map(staying);
            chores.extend(slots.filter_map(|slot| chore(slot, &command, occasion)));
        }
    }
    chores
}

/// The resets of a cluster that missed invalidations while it was out of service.
pub fn emptying(resources: &Resources, cluster: &FrontendCluster) -> Vec<Option<Chore>> {
    let Some(status) = cluster.status.as_ref().filter(|status| status.service == Some(Service::Emptying)) else {
        return Vec::new();
    };
    let occasion = map::job_number(status.since.as_ref());
    resources.pools_of(cluster).flat_map(slots_of).filter_map(|slot| chore(slot, RESET, occasion)).collect()
}

/// The command that removes what a gutter node took in during an outage.
fn drop_from_gutter(outage: &Outage) -> String {
    format!("cistern drop {:016x}", outage.name)
}

/// The resets of a pool that missed invalidations while its requests were forwarded to old servers. A slot that has had
/// one outage since before then has missed them in the gutter too.
pub fn before_moving(resources: &Resources, pool: &Pool, observed: &Observed) -> Vec<Option<Chore>> {
    let Some(adoption) = adoption_of(pool).filter(|it| it.step == AdoptionStep::Emptying) else { return Vec::new() };
    let occasion = map::job_number(Some(&adoption.since));
    let mut chores = Vec::from_iter(slots_of(pool).iter().filter_map(|slot| chore(slot, RESET, occasion)));
    let outages = observed.etcd.iter().flat_map(|etcd| &etcd.live.outages);
    for (_, outage) in outages.filter(|(slot, _)| slot.pool == pool.name_any()) {
        let gutter = resources.gutter_of(pool).into_iter().flat_map(slots_of);
        chores.extend(gutter.filter_map(|slot| chore(slot, &drop_from_gutter(outage), occasion)));
    }
    chores
}

/// A debt whose router is gone, with the keys that it owed.
struct Orphan {
    slot: SlotId,
    debtor: Incarnation,
    /// `None` if there is no node to empty.
    reset: Option<Chore>,
}

fn orphans(resources: &Resources, observed: &Observed) -> Vec<Orphan> {
    let Some(etcd) = observed.current_etcd().filter(|etcd| etcd.age >= DEBTORS_ROLL_CALL) else { return Vec::new() };
    let orphan = |(id, debtor): (&SlotId, Incarnation)| {
        let pools = resources.pools.iter().filter(|pool| pool.name_any() == id.pool);
        let slot = pools.flat_map(|pool| slots_of(pool).iter().filter(move |slot| slot_id(pool, slot) == *id)).next();
        let outage = etcd.live.outages.get(id).map_or(0, |outage| outage.name);
        // A slot that is waiting for a new pod keeps its outage, and so its gutter entries, until the pod is there.
        let reset = match slot {
            Some(slot) => Some(chore(slot, RESET, format_args!("{debtor} {outage:x}"))??),
            None => None,
        };
        Some(Orphan { slot: id.clone(), debtor, reset })
    };
    let debts =
        etcd.live.each_debt().filter(|(slot, debtor)| !slot.is_adopted() && !etcd.live.routers.contains_key(debtor));
    debts.filter_map(orphan).collect()
}

/// The same for old servers. Routers empty those, since the operator cannot reach them.
fn paid_to_old_servers(resources: &Resources, observed: &Observed) -> Vec<(SlotId, Incarnation)> {
    let Some(etcd) = observed.current_etcd().filter(|etcd| etcd.age >= DEBTORS_ROLL_CALL) else { return Vec::new() };
    let is_in_use = |name: &String| {
        resources.pools.iter().any(|pool| adoption_of(pool).is_some_and(|it| fleet::name(pool, it) == *name))
    };
    let is_emptied = |orphan: &_| etcd.live.routers.values().any(|router| router.emptied.contains(orphan));
    let paid = etcd.live.orphans().filter(|orphan| is_emptied(orphan) || !is_in_use(&orphan.slot.pool));
    paid.map(|orphan| (orphan.slot, Incarnation(orphan.debtor))).collect()
}

/// The debts of routers that are gone, to slots that have since been emptied.
pub fn forgivable(resources: &Resources, observed: &Observed) -> Vec<(SlotId, Incarnation)> {
    let emptied = |orphan: &Orphan| orphan.reset.as_ref().is_none_or(|reset| observed.done.contains(reset));
    let paid = orphans(resources, observed).into_iter().filter(emptied).map(|orphan| (orphan.slot, orphan.debtor));
    paid.chain(paid_to_old_servers(resources, observed)).collect()
}
