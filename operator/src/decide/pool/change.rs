//! Resizes, changes of prefix and roll-outs. Each is one walk through the phases, from one layout to the next.

use cistern_crds::Membership::{Joining, Leaving};
use cistern_crds::{Change, Phase, PoolStatus, Slot, SlotState};
use kube::ResourceExt;

use super::budget::Budget;
use super::handover::Cause;
use super::{Subject, claims, settle, slot_count};
use crate::derive::chores;
use crate::model::is_joining_lodger;

/// Prefixes, or `None` for a pool that is not in the map, and a number of slots.
type Shape = (Option<Vec<String>>, u32);

fn shape_before(status: &PoolStatus) -> Shape {
    (status.prefixes.clone(), slot_count(status, Joining))
}

fn shape_after(status: &PoolStatus, change: &Change) -> Shape {
    (change.prefixes.clone(), slot_count(status, Leaving))
}

/// Makes the destination the source.
fn turn_round(status: &mut PoolStatus, change: &mut Change) {
    std::mem::swap(&mut status.prefixes, &mut change.prefixes);
    for slot in &mut status.slots {
        slot.membership = slot.membership.map(|membership| if membership == Joining { Leaving } else { Joining });
    }
}

pub fn describe(status: &PoolStatus, change: &Change, copies: u32) -> String {
    let ((from, before), (to, after)) = (shape_before(status), shape_after(status, change));
    let rolled = status.slots.iter().find(|slot| slot.membership == Some(Leaving));
    match (from, to, rolled) {
        (None, ..) => "adding the pool".to_owned(),
        (_, None, _) => "removing the pool".to_owned(),
        _ if before != after => format!("resizing from {} to {} nodes", before / copies, after / copies),
        (.., Some(slot)) if change.handover => {
            let lodges = status.slots.iter().any(is_joining_lodger);
            let others = status.slots.iter().filter(|slot| slot.membership == Some(Leaving)).count() - 1;
            let others = if others > 0 { format!(" and {others} more") } else { String::new() };
            format!("handing slot {}{others} over to {}", slot.number, if lodges { "the gutter" } else { "a new pod" })
        }
        (.., Some(slot)) if status.slots.iter().all(|other| other.template == slot.template) => {
            format!("moving slot {} to a pod with the new image", slot.number)
        }
        (.., Some(slot)) => format!("moving slot {} to a pod with the new settings", slot.number),
        _ => "changing the prefixes".to_owned(),
    }
}

impl Subject<'_, '_> {
    fn wanted_shape(&self, status: &PoolStatus) -> Shape {
        let prefixes = match claims::conflict(self.resources, self.pool) {
            _ if self.pool.metadata.deletion_timestamp.is_some() => None,
            Some(conflict) if conflict.lost => status.prefixes.clone(),
            _ => Some(self.pool.spec.claims()),
        };
        let slots = prefixes.as_ref().map_or(0, |_| self.pool.spec.nodes * self.pool.spec.copies());
        (prefixes, slots)
    }

    fn is_outdated(&self, slot: &Slot) -> bool {
        slot.membership != Some(Joining) && slot.state != SlotState::Fenced && self.needs_new_pod(slot)
    }

    /// Takes the next step towards the spec. Returns what it is waiting for, if that is not just the routers.
    pub(super) fn advance_change(&mut self, status: &mut PoolStatus, budget: &Budget) -> Option<String> {
        let wanted = self.wanted_shape(status);
        let paused = self.hands_off && self.pool.metadata.deletion_timestamp.is_none();
        let due = wanted != shape_before(status) || status.slots.iter().any(|slot| self.is_outdated(slot));
        // A lodger gets the next room that there is, unless the change is one that makes room.
        let before_spec = match () {
            () if wanted.1 < shape_before(status).1 || wanted.0 != status.prefixes => Cause::Evicted,
            () if due => Cause::Lodging,
            () => Cause::Crowded,
        };
        if !self.hands_off
            && let Some(waiting) = self.hand_over(status, budget, before_spec)
        {
            return waiting;
        }
        let Some(mut change) = status.change.clone() else {
            return if due && paused { Some("the pool is paused".into()) } else { self.begin(status, wanted, budget) };
        };
        let rolled_back = status.slots.iter().all(|slot| slot.membership != Some(Leaving) || !self.needs_new_pod(slot));
        let reversed = !change.handover
            && wanted == shape_before(status)
            && (wanted != shape_after(status, &change) || rolled_back);
        // The new owners are the source on the way back, so they need every item first, if they can take them.
        let cut_short = reversed && !status.slots.iter().all(|slot| self.serves(slot));
        let phase = match change.phase {
            _ if paused => return Some("the pool is paused".into()),
            Phase::Preparing if reversed || wanted != shape_after(status, &change) => {
                let what = describe(status, &change, self.pool.spec.copies());
                self.round.tell(self.pool, "ChangeReversed", format!("Called off {what}, before any key had moved."));
                settle(status, Joining);
                return None;
            }
            Phase::Preparing => match self.obstacle_to_moving(status, &change, budget) {
                None => Phase::Announced,
                obstacle => return obstacle,
            },
            _ if !self.round.acknowledged => {
                return self.round.observed.etcd_error.as_ref().map(|_| "etcd cannot be reached".into());
            }
            // Nothing has been stored at the destination yet.
            Phase::Announced if reversed => {
                turn_round(status, &mut change);
                status.copy = None;
                Phase::Dropping
            }
            Phase::Announced => {
                self.begin_copy(status);
                Phase::Copying
            }
            Phase::Copying if self.follow_copy(status, &change, cut_short) => Phase::Moved,
            Phase::Copying => return None,
            // The source has had every invalidation, so it can be the destination as it stands.
            Phase::Moved if reversed => {
                turn_round(status, &mut change);
                self.round.tell(
                    self.pool,
                    "ChangeReversed",
                    format!("Turned round: {}.", describe(status, &change, self.pool.spec.copies())),
                );
                Phase::Announced
            }
            Phase::Moved => Phase::Dropping,
            Phase::Dropping => return self.finish(status, change),
        };
        status.change = Some(Change { phase, since: self.round.time(), ..change });
        None
    }

    fn begin(&mut self, status: &mut PoolStatus, (prefixes, slots): Shape, budget: &Budget) -> Option<String> {
        let before = shape_before(status);
        let mut joining: Vec<_> =
            (before.1..slots).map(|number| self.joining(Slot { number, ..Slot::default() })).collect();
        if (&prefixes, slots) != (&before.0, before.1) {
            status
                .slots
                .iter_mut()
                .filter(|slot| slot.number >= slots)
                .for_each(|slot| slot.membership = Some(Leaving));
        } else {
            let outdated = status.slots.iter_mut().filter(|slot| self.is_outdated(slot));
            // A slot that is down goes first, since the new settings may be its cure.
            let slot = outdated.min_by_key(|slot| slot.state == SlotState::Up && !slot.lodging)?;
            let busy = (budget.rolling || budget.moving.is_some())
                .then(|| "another pool of the region is changing".to_owned());
            if let Some(obstacle) = busy.or(budget.obstacle(&self.pool.name_any(), &[slot.number])) {
                return Some(obstacle);
            }
            if slot.template == self.template && self.image_for_new_pod(slot) != self.image {
                return Some(format!("image {} has been tried, and runs nowhere yet", self.image));
            }
            joining.push(self.successor_of(slot));
        }
        status.slots.append(&mut joining);
        status.slots.sort_by_key(|slot| (slot.number, slot.generation));
        let change = Change { phase: Phase::Preparing, since: self.round.time(), handover: false, prefixes };
        self.round.tell(
            self.pool,
            "ChangeStarted",
            format!("Started {}.", describe(status, &change, self.pool.spec.copies())),
        );
        status.change = Some(change);
        None
    }

    fn obstacle_to_moving(&self, status: &PoolStatus, change: &Change, budget: &Budget) -> Option<String> {
        let with = |membership| status.slots.iter().filter(move |slot| slot.membership == Some(membership));
        if let Some(slot) = with(Joining).find(|slot| matches!(slot.state, SlotState::Starting | SlotState::Down)) {
            return Some(format!(
                "the new slot {} is not up: {}",
                slot.number,
                slot.reason.as_deref().unwrap_or("its pod is starting")
            ));
        }
        if let Some(slot) = with(Leaving).find(|slot| slot.state == SlotState::Fenced && change.prefixes.is_some()) {
            return Some(format!("slot {} is fenced, and its pod would be deleted", slot.number));
        }
        if status.prefixes.is_none() && self.pool.spec.adopt.is_some() && status.adoption.is_none() {
            return Some("its adoption has not begun".into());
        }
        if let Some(obstacle) = self.obstacle_to_moving_prefixes(status, change) {
            return Some(obstacle);
        }
        if let Some(pool) = &budget.moving {
            return Some(format!("the keys of pool {pool} are moving"));
        }
        let leaving: Vec<_> = with(Leaving).map(|slot| slot.number).collect();
        // An evicted pod has only its grace period, and could not interrupt keys that have begun to move.
        let evicted = budget.evicted.as_ref().map(|pool| format!("an evicted pod of pool {pool} goes first"));
        (status.prefixes.is_some() && change.prefixes.is_some())
            .then(|| evicted.or_else(|| budget.obstacle(&self.pool.name_any(), &leaving)))?
    }

    fn finish(&mut self, status: &mut PoolStatus, change: Change) -> Option<String> {
        let chores = chores::dropping(self.resources, self.pool, self.round.observed);
        if chores.contains(&None) {
            return Some("a fenced slot still holds keys that it no longer owns".into());
        }
        if chores::all_done(chores, self.round.observed) {
            let counts = status.copy.iter().filter(|copy| copy.copied + copy.given_up > 0);
            let counts =
                counts.map(|copy| format!(" {} items were copied, and {} given up.", copy.copied, copy.given_up));
            let done = describe(status, &change, self.pool.spec.copies());
            self.round.tell(self.pool, "ChangeFinished", format!("Finished {done}.{}", String::from_iter(counts)));
            status.prefixes = change.prefixes;
            settle(status, Leaving);
        }
        None
    }
}
