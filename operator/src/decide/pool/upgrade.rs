//! A new image goes onto one node at a time, in place, so that the cache in the pod's memory volume is kept.

use cistern_crds::{PoolStatus, SlotState};
use kube::ResourceExt;

use super::Subject;
use super::budget::Budget;
use crate::model::PodState;

impl Subject<'_, '_> {
    /// Starts the next slot's upgrade. Returns why it cannot, if one is due.
    pub(super) fn upgrade(&mut self, status: &mut PoolStatus, budget: &Budget) -> Option<String> {
        let observed = self.round.observed;
        let changing = status.change.is_some();
        let outdated =
            status.slots.iter_mut().filter(|slot| slot.image != self.image && slot.state != SlotState::Fenced);
        // A slot that an upgrade has left down goes first and needs no budget, or a bad image could never be undone.
        let slot = outdated.min_by_key(|slot| slot.upgrading_from.is_none())?;
        let pod = observed.pods.get(&slot.pod)?;
        let stuck = slot.upgrading_from.is_some();
        let obstacle = match () {
            () if self.hands_off => Some("the pool is paused".to_owned()),
            () if stuck => None,
            () if changing => Some("the pool's slots are changing".to_owned()),
            () if budget.moving.is_some() => {
                budget.moving.as_ref().map(|pool| format!("the keys of pool {pool} are moving"))
            }
            () if observed.current_etcd().is_none() => Some("etcd cannot be reached".to_owned()),
            () if !self.serves(slot) || pod.state != PodState::Running => {
                Some(format!("slot {} is out of service", slot.number))
            }
            () => budget.one_at_a_time().obstacle(&self.pool.name_any(), &[]).or_else(|| budget.settling()),
        };
        if obstacle.is_none() {
            // A pod whose image has not been changed yet will not restart for a roll-back.
            slot.upgrading_from = Some(pod.restarts).filter(|_| pod.image != self.image);
            slot.image = self.image.to_owned();
            self.set_state(slot, SlotState::Down, Some("it is being upgraded".into()));
            self.tell_of(slot, false, "Upgrading", format!("is being upgraded in place to {}", self.image));
        }
        obstacle
    }
}
