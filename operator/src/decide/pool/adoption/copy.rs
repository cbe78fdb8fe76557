//! The account of an adoption's bulk copy, to the nodes or back to the old servers.

use cistern_crds::{AdoptionStatus, AdoptionStep, CopyStatus, Phase, PoolStatus};
use kube::ResourceExt;

use super::servers::Servers;
use crate::decide::pool::Subject;
use crate::decide::pool::copy::{STALLED, loss};
use crate::derive::fleet;
use crate::model::age;

impl Subject<'_, '_> {
    pub(super) fn begin_adoption_copy(&self, status: &PoolStatus, adoption: &mut AdoptionStatus) {
        (adoption.since, adoption.copy_ended, adoption.interrupted) = (self.round.time(), false, false);
        adoption.copy = Some(CopyStatus { evictions_before: self.evictions(status), ..CopyStatus::default() });
    }

    /// Brings the counts up to date, and ends the copy or starts it again.
    pub(super) fn follow_adoption_copy(
        &mut self,
        status: &mut PoolStatus,
        adoption: &mut AdoptionStatus,
        servers: &Servers<'_>,
    ) {
        let returning = adoption.step == AdoptionStep::Returning;
        if adoption.step != AdoptionStep::Moving && !returning {
            return;
        } else if adoption.copy_ended {
            let is_back = servers.are_all_seen() && !servers.any_is_out();
            if adoption.interrupted && is_back && self.rival_for_listing(adoption).is_none() {
                self.begin_adoption_copy(status, adoption);
            }
            return;
        }
        let job = fleet::job_number(self.pool, adoption);
        let users = Vec::from_iter(self.resources.users_of(self.pool).map(ResourceExt::name_any));
        let progress = self.round.progress(job, &users);
        let finished = progress.is_some() && self.round.is_prefilled(job, &users);
        // The routers list the nodes that the pool had at the start, and items may have left those since.
        if returning && finished && status.change.as_ref().is_some_and(|change| change.phase > Phase::Preparing) {
            return;
        } else if returning
            && finished
            && status.copy.as_ref().is_some_and(|it| it.updated_at.as_ref() > Some(&adoption.since))
        {
            return self.begin_adoption_copy(status, adoption);
        }
        let (evictions, copy) = (self.evictions(status), adoption.copy.get_or_insert_default());
        let moved = copy.updated_at.as_ref().unwrap_or(&adoption.since);
        let ends = finished || age(self.round.observed.now, Some(moved)) >= STALLED;
        progress.iter().for_each(|progress| self.round.count_copy(copy, progress, ends));
        if !ends {
            return;
        }
        copy.unread = progress.filter(|_| finished).map_or(servers.0.len() as u64, |progress| progress.unread);
        (copy.given_up, copy.left) = (copy.given_up + copy.left, 0);
        copy.evicted = if returning { 0 } else { evictions.saturating_sub(copy.evictions_before) };
        adoption.copy_ended = true;
        adoption.interrupted = !returning && copy.given_up + copy.unread > 0 && servers.any_is_out();
        // Items that could not be listed are not lost: they are copied as they are read.
        let is_unlisted = !returning && servers.any(|it| it.lacks_listing);
        if let Some(loss) = loss(copy, false).filter(|_| !is_unlisted) {
            self.note_loss(status, loss);
        }
    }

    /// Counts as lost what the bulk copy could not see, once the old servers are let go.
    pub(super) fn note_items_left(&mut self, status: &mut PoolStatus, servers: &Servers<'_>) {
        let left = if servers.is_hashing_wrong() {
            format!("about {:.0}% of their items, which were not where spec.adopt said", servers.misplaced() * 100.0)
        } else if let Some(named) = servers.named(|it| it.lacks_listing) {
            format!("any items at {named} that were never read, since their keys could not be listed")
        } else {
            return;
        };
        self.note_loss(status, ("CopyIncomplete", format!("The old servers were let go with {left}.")));
    }
}
