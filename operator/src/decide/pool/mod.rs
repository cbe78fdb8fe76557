//! Pools: first the health and repair of every slot, and then the planned changes that the budget has room for.

mod adoption;
mod budget;
mod change;
mod claims;
mod copy;
mod diagnosis;
mod handover;
mod hit_rates;
mod repair;
mod report;
mod upgrade;

use cistern_crds::{Membership, MicroTime, Pool, PoolStatus, Slot, SlotState};
use kube::ResourceExt;
use xxhash_rust::xxh3::xxh3_64;

use super::Round;
use super::conditions::Why;
use crate::model::{Resources, slots_of};
use budget::Budget;
use diagnosis::Climate;

/// One pool being decided. `resources` still has the status that it started this step with.
struct Subject<'a, 'b> {
    round: &'a mut Round<'b>,
    resources: &'a Resources,
    pool: &'a Pool,
    image: &'a str,
    template: String,
    /// The operator may not create, change or delete its pods.
    hands_off: bool,
    /// Items that this step has found to be lost.
    loss: Option<Why>,
}

pub(super) fn decide_all(round: &mut Round<'_>, stored: &Resources, resources: &mut Resources) {
    let climate = Climate::assess(stored, round.observed);
    for index in 0..resources.pools.len() {
        let mut subject = Subject::new(round, resources, index);
        let mut status = subject.pool.status.clone().unwrap_or_default();
        if subject.missing_reference().is_some() {
            // Its nodes would miss every invalidation from here on, so they are not kept for later.
            (status.slots, status.prefixes, status.change, status.adoption) = Default::default();
        }
        let mut budget = Budget::of(resources, subject.pool, subject.round.observed);
        status.slots.iter_mut().for_each(|slot| subject.tend(slot, &climate, &mut budget));
        if let Some(loss) = subject.loss.take() {
            subject.note_loss(&mut status, loss);
        }
        resources.pools[index].status = Some(status);
    }
    for index in 0..resources.pools.len() {
        let mut subject = Subject::new(round, resources, index);
        let mut status = subject.pool.status.clone().unwrap_or_default();
        let budget = Budget::of(resources, subject.pool, subject.round.observed);
        let (mut waiting, mut unadopted) = (None, None);
        if subject.missing_reference().is_none() {
            unadopted = subject.advance_adoption(&mut status);
            let outlook = subject.review_upgrade(&mut status);
            waiting = subject.advance_change(&mut status, &budget).or(subject.upgrade(&mut status, &budget));
            if let (Some(obstacle), Some(outlook)) = (&mut waiting, outlook) {
                *obstacle = format!("{}. {outlook}", obstacle.trim_end_matches('.'));
            }
        }
        let adoption = subject.report_adoption(&mut status, unadopted);
        subject.report(&mut status, waiting, adoption, &climate);
        subject.report_hit_rates(&mut status);
        resources.pools[index].status = Some(status);
    }
}

/// A hash of the settings that a pod cannot change once it is made.
pub fn template_of(pool: &Pool) -> String {
    let spec = &pool.spec;
    let settings = (spec.memory.bytes(), spec.threads, spec.max_item_size.bytes(), spec.udp, &spec.pod);
    let mut json = serde_json::to_vec(&settings).expect("a spec is JSON");
    // These count only if they are set, so that the hashes which release 0.1.0 stored still hold.
    for (name, time) in [("lease", &spec.lease_time), ("handover", &spec.handover_time)] {
        json.extend(time.iter().flat_map(|time| format!("{name} {:?}", time.duration()).into_bytes()));
    }
    format!("{:08x}", xxh3_64(&json) as u32)
}

impl<'a, 'b: 'a> Subject<'a, 'b> {
    fn new(round: &'a mut Round<'b>, resources: &'a Resources, index: usize) -> Self {
        let pool = &resources.pools[index];
        let image = resources.image_of(pool, &round.observed.default_image);
        let hands_off = resources.is_paused(pool) || pool.metadata.deletion_timestamp.is_some();
        Self { round, resources, pool, image, template: template_of(pool), hands_off, loss: None }
    }

    fn missing_reference(&self) -> Option<Why> {
        let (resources, spec) = (self.resources, &self.pool.spec);
        let no_region = |name: &str| ("RegionNotFound", format!("Region {name} does not exist in this namespace."));
        let unused = || resources.users_of(self.pool).next().is_none();
        match (&spec.cluster, &spec.region) {
            (Some(name), _) => match resources.cluster(name) {
                None => Some(("ClusterNotFound", format!("FrontendCluster {name} does not exist in this namespace."))),
                Some(_) if resources.active_cluster(name).is_some() => None,
                Some(cluster) if resources.region(&cluster.spec.region).is_none() => {
                    Some(no_region(&cluster.spec.region))
                }
                Some(_) => Some(("Starting", format!("FrontendCluster {name} is starting."))),
            },
            // Deleting a Region takes nothing from the clusters that are still running in it.
            (_, Some(name)) if resources.region(name).is_none() => {
                (slots_of(self.pool).is_empty() || unused()).then(|| no_region(name))
            }
            // Invalidations reach a pool only through a cluster's routers.
            (_, Some(name)) if unused() => Some(("NoCluster", format!("No FrontendCluster is in region {name}."))),
            _ => None,
        }
    }

    /// Gives a slot a new pod, under a name that no pod has had, and with today's settings.
    fn assign_pod(&self, slot: &mut Slot) {
        let now = self.round.observed.now;
        let unique = xxh3_64(format!("{:?} {} {} {now}", self.pool.metadata.uid, slot.pod, slot.generation).as_bytes());
        slot.pod = format!("{}-{}-{:05x}", self.pool.name_any(), slot.number, unique & 0xfffff);
        (slot.pod_since, slot.launched, slot.upgrading_from) = (Some(MicroTime(now)), false, None);
        (slot.address, slot.identity, slot.zone, slot.held_up, slot.lodging) = (None, None, None, false, false);
        (slot.image, slot.template) = (self.image_for_new_pod(slot).to_owned(), self.template.clone());
    }

    /// Marks a slot as leaving, and returns the next generation of it, which has a pod of its own.
    fn successor_of(&self, slot: &mut Slot) -> Slot {
        slot.membership = Some(Membership::Leaving);
        let (number, generation, rank, image) = (slot.number, slot.generation + 1, slot.rank, slot.image.clone());
        self.joining(Slot { number, generation, rank, image, ..Slot::default() })
    }

    fn joining(&self, mut slot: Slot) -> Slot {
        self.assign_pod(&mut slot);
        Slot { membership: Some(Membership::Joining), since: Some(self.round.time()), ..slot }
    }

    /// An image that has been tried, and runs nowhere, is not spread by repairs.
    fn image_for_new_pod<'s>(&'s self, slot: &'s Slot) -> &'s str {
        let mut tried = self
            .resources
            .pools
            .iter()
            .flat_map(slots_of)
            .filter(|other| other.image == self.image && !other.lodging)
            .peekable();
        let doubtful = tried.peek().is_some() && tried.all(|other| other.state != SlotState::Up);
        if doubtful && !slot.image.is_empty() { &slot.image } else { self.image }
    }

    fn set_state(&self, slot: &mut Slot, state: SlotState, reason: Option<String>) {
        (slot.state, slot.since, slot.reason) = (state, Some(self.round.time()), reason);
    }

    /// Whether a slot is up and owed nothing.
    fn serves(&self, slot: &Slot) -> bool {
        budget::serves(self.pool, slot, self.round.observed)
    }
}

fn slot_count(status: &PoolStatus, without: Membership) -> u32 {
    status.slots.iter().filter(|slot| slot.membership != Some(without)).count() as u32
}

/// Keeps the slots on one side of the change, and ends it.
fn settle(status: &mut PoolStatus, drop: Membership) {
    status.slots.retain(|slot| slot.membership != Some(drop));
    status.slots.iter_mut().for_each(|slot| slot.membership = None);
    status.change = None;
}
