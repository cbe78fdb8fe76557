//! Resizes, changes of prefix and roll-outs. Each is one walk through the phases, from one layout to the next.

use std::time::Duration;

use cistern_crds::Membership::{Joining, Leaving};
use cistern_crds::{Change, Phase, PoolStatus, PoolType, Slot, SlotState};
use kube::ResourceExt;

use super::budget::Budget;
use super::{Subject, claims, slot_count};
use crate::derive::{chores, map};
use crate::model::age;

/// What has not been copied by then is left to be missed.
const LONGEST_COPY: Duration = Duration::from_secs(30 * 60);

/// Prefixes, or `None` for a pool that is not in the map, and a number of slots.
type Shape = (Option<Vec<String>>, u32);

fn shape_before(status: &PoolStatus) -> Shape {
    (status.prefixes.clone(), slot_count(status, Joining))
}

fn shape_after(status: &PoolStatus, change: &Change) -> Shape {
    (change.prefixes.clone(), slot_count(status, Leaving))
}

/// Keeps the slots on one side of the change, and ends it.
fn settle(status: &mut PoolStatus, drop: cistern_crds::Membership) {
    status.slots.retain(|slot| slot.membership != Some(drop));
    status.slots.iter_mut().for_each(|slot| slot.membership = None);
    status.change = None;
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

    /// Takes the next step towards the spec. Returns what it is waiting for, if that is not just the routers.
    pub(super) fn advance_change(&mut self, status: &mut PoolStatus, budget: &Budget) -> Option<String> {
        let wanted = self.wanted_shape(status);
        let paused = self.hands_off && self.pool.metadata.deletion_timestamp.is_none();
        let Some(mut change) = status.change.clone() else {
            let due = wanted != shape_before(status) || status.slots.iter().any(|slot| slot.template != self.template);
            return if due && paused { Some("the pool is paused".into()) } else { self.begin(status, wanted, budget) };
        };
        let rolled_back =
            status.slots.iter().all(|slot| slot.membership != Some(Leaving) || slot.template == self.template);
        let reversed = wanted == shape_before(status) && (wanted != shape_after(status, &change) || rolled_back);
        let phase = match change.phase {
            _ if paused => return Some("the pool is paused".into()),
            Phase::Preparing if reversed || wanted != shape_after(status, &change) => {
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
                Phase::Dropping
            }
            Phase::Announced => Phase::Copying,
            // The new owners are the source on the way back, so they need every item first, if they can take them.
            Phase::Copying
                if self.is_copied(&change) || (reversed && !status.slots.iter().all(|slot| self.serves(slot))) =>
            {
                Phase::Moved
            }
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
        let mut joining: Vec<_> = (before.1..slots).map(|number| Slot { number, ..Slot::default() }).collect();
        if (&prefixes, slots) != (&before.0, before.1) {
            status
                .slots
                .iter_mut()
                .filter(|slot| slot.number >= slots)
                .for_each(|slot| slot.membership = Some(Leaving));
        } else {
            let outdated = status
                .slots
                .iter_mut()
                .filter(|slot| slot.template != self.template && slot.state != SlotState::Fenced);
            // A slot that is down goes first, since the new settings may be its cure.
            let slot = outdated.min_by_key(|slot| slot.state == SlotState::Up)?;
            let busy = (budget.rolling || budget.moving.is_some())
                .then(|| "another pool of the region is changing".to_owned());
            if let Some(obstacle) = busy.or(budget.obstacle(&self.pool.name_any(), &[slot.number])) {
                return Some(obstacle);
            }
            slot.membership = Some(Leaving);
            joining.push(Slot {
                number: slot.number,
                generation: slot.generation + 1,
                rank: slot.rank,
                ..Slot::default()
            });
        }
        for mut slot in joining {
            self.assign_pod(&mut slot);
            status.slots.push(Slot { membership: Some(Joining), since: Some(self.round.time()), ..slot });
        }
        status.slots.sort_by_key(|slot| (slot.number, slot.generation));
        let change = Change { phase: Phase::Preparing, since: self.round.time(), prefixes };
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
                "slot {} is not up: {}",
                slot.number,
                slot.reason.as_deref().unwrap_or("its pod is starting")
            ));
        }
        if let Some(slot) = with(Leaving).find(|slot| slot.state == SlotState::Fenced && change.prefixes.is_some()) {
            return Some(format!("slot {} is fenced, and its pod would be deleted", slot.number));
        }
        if let Some(pool) = &budget.moving {
            return Some(format!("the keys of pool {pool} are moving"));
        }
        let leaving: Vec<_> = with(Leaving).map(|slot| slot.number).collect();
        (status.prefixes.is_some() && change.prefixes.is_some())
            .then(|| budget.obstacle(&self.pool.name_any(), &leaving))?
    }

    fn is_copied(&self, change: &Change) -> bool {
        let users = self.resources.users_of(self.pool).map(ResourceExt::name_any);
        self.pool.spec.kind == PoolType::Gutter
            || age(self.round.observed.now, Some(&change.since)) >= LONGEST_COPY
            || self.round.is_prefilled(map::job_number(Some(&change.since)), users)
    }

    fn finish(&mut self, status: &mut PoolStatus, change: Change) -> Option<String> {
        let chores = chores::dropping(self.resources, self.pool, self.round.observed);
        if chores.contains(&None) {
            return Some("a fenced slot still holds keys that it no longer owns".into());
        }
        if chores::all_done(chores, self.round.observed) {
            self.round.tell(
                self.pool,
                "ChangeFinished",
                format!("Finished {}.", describe(status, &change, self.pool.spec.copies())),
            );
            status.prefixes = change.prefixes;
            settle(status, Leaving);
        }
        None
    }
}
