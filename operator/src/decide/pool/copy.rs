//! The account of a change's bulk copy, and what is said when items are lost.

use std::time::Duration;

use cistern_crds::Membership::{Joining, Leaving};
use cistern_crds::{Change, CopyStatus, PoolStatus, PoolType, Slot};
use cistern_protocol::link::Probe;
use kube::ResourceExt;

use super::Subject;
use super::budget::is_evicted;
use crate::decide::conditions::{Conditions, Why};
use crate::derive::map;
use crate::model::{age, is_joining_lodger, slots_of};

/// A copy whose counts have not moved for this long is given up.
pub(super) const STALLED: Duration = Duration::from_secs(30 * 60);
const KEPT: &str = "ItemsKept";
const LOSS_SHOWN: Duration = Duration::from_secs(60 * 60);

impl Subject<'_, '_> {
    fn probed(&self, slot: &Slot) -> Probe {
        self.round.observed.health.get(&slot.pod).and_then(|health| health.probe).unwrap_or_default()
    }

    /// The evictions at the slots that the items go to: the new ones, or in a shrink those that stay.
    pub(super) fn evictions(&self, status: &PoolStatus) -> u64 {
        let grows = status.slots.iter().any(|slot| slot.membership == Some(Joining));
        let owners = status.slots.iter().filter(|slot| slot.membership == grows.then_some(Joining));
        owners.map(|slot| self.probed(slot).evictions).sum()
    }

    pub(super) fn begin_copy(&self, status: &mut PoolStatus) {
        if self.pool.spec.kind != PoolType::Gutter {
            let mut shares = std::collections::BTreeMap::<u32, u64>::new();
            for slot in status.slots.iter().filter(|slot| slot.membership == Some(Leaving)) {
                let items = shares.entry(slot.number / self.pool.spec.copies()).or_default();
                *items = self.probed(slot).items.max(*items);
            }
            let (expected, evictions_before) = (shares.values().sum(), self.evictions(status));
            status.copy = Some(CopyStatus { expected, left: expected, evictions_before, ..CopyStatus::default() });
        }
    }

    /// Brings the counts up to date, and returns whether the copy is over. `cut_short` ends it whatever is left.
    pub(super) fn follow_copy(&mut self, status: &mut PoolStatus, change: &Change, cut_short: bool) -> bool {
        if self.pool.spec.kind == PoolType::Gutter {
            return true;
        }
        let (job, evictions) = (map::job_number(Some(&change.since)), self.evictions(status));
        let users = Vec::from_iter(self.resources.users_of(self.pool).map(ResourceExt::name_any));
        let (finished, progress) = (self.round.is_prefilled(job, &users), self.round.progress(job, &users));
        let holds_items = |slot: &&Slot| slot.membership != Some(Joining) && self.probed(slot).items > 0;
        let holders = status.slots.iter().filter(holds_items).count() as u64;
        let mut region = self.resources.pools_in(self.resources.region_of(self.pool)).flat_map(slots_of);
        let hurried = region.any(|slot| is_evicted(slot, self.round.observed));
        let lodges = status.slots.iter().any(is_joining_lodger);
        let copy = status.copy.get_or_insert_default();
        copy.hurried = hurried && !change.handover;
        let moved = copy.updated_at.as_ref().unwrap_or(&change.since);
        let ends = finished || cut_short || age(self.round.observed.now, Some(moved)) >= STALLED;
        if let Some(progress) = &progress {
            self.round.count_copy(copy, progress, ends);
        }
        if ends {
            // Routers of release 0.1.0 finish a job with no counts.
            let is_uncounted = finished && progress.is_none() && self.round.has_routers(&users);
            copy.unread = progress.as_ref().map_or(if is_uncounted { 0 } else { holders }, |progress| progress.unread);
            if copy.unread > 0 || !finished {
                copy.given_up = (copy.given_up + copy.left).max(copy.expected.saturating_sub(copy.copied));
            }
            (copy.left, copy.evicted) = (0, evictions.saturating_sub(copy.evictions_before));
            copy.hurried = false;
            if let Some(loss) = loss(copy, lodges) {
                self.note_loss(status, loss);
            }
        }
        ends
    }

    pub(super) fn note_loss(&mut self, status: &mut PoolStatus, loss: Why) {
        self.round.warn(self.pool, "ItemsLost", loss.1.clone());
        self.show_loss(status, loss);
    }

    pub(super) fn show_loss(&self, status: &mut PoolStatus, loss: Why) {
        status.items_lost_at = Some(self.round.time());
        let (generation, now) = (self.pool.metadata.generation, self.round.observed.now);
        Conditions { list: &mut status.conditions, generation, now }.set(KEPT, false, loss);
    }

    /// Keeps the condition up to date. A later copy that loses nothing does not clear it, since the items are still gone.
    pub(super) fn report_losses(&self, status: &mut PoolStatus) {
        let (generation, now) = (self.pool.metadata.generation, self.round.observed.now);
        match status.conditions.iter_mut().find(|condition| condition.type_ == KEPT) {
            Some(loss) if age(now, status.items_lost_at.as_ref()) < LOSS_SHOWN => loss.observed_generation = generation,
            _ => {
                let kept = ("NothingLost", "No copy or eviction has lost items in the last hour.".to_owned());
                Conditions { list: &mut status.conditions, generation, now }.set(KEPT, true, kept);
            }
        }
    }
}

pub(super) fn loss(CopyStatus { copied, given_up, unread, evicted, .. }: &CopyStatus, lodges: bool) -> Option<Why> {
    match () {
        () if *unread > 0 => Some((
            "CopyIncomplete",
            format!(
                "A copy moved {copied} items, and gave up {given_up} or more: no router read {unread} of the nodes."
            ),
        )),
        () if *given_up > 0 && lodges => Some((
            "DidNotFit",
            format!("A gutter node took the hottest {copied} items, and had no room or time for the other {given_up}."),
        )),
        () if *given_up > 0 => Some((
            "CopyIncomplete",
            format!(
                "A copy moved {copied} items and gave up {given_up}: a node failed, time ran out, or they did not fit."
            ),
        )),
        // A full cache evicts for its clients all the time.
        () if *copied > 0 && *evicted > copied / 100 => Some((
            "DidNotFit",
            format!("A copy moved {copied} items, and their new owners evicted {evicted} to make room."),
        )),
        () => None,
    }
}
