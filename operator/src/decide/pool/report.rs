//! A pool's conditions and counts.

use cistern_crds::{Membership, Phase, PoolStatus, Slot, SlotState, labels};
use kube::ResourceExt;

use super::adoption::Standing;
use super::diagnosis::{self, Climate, Trouble};
use super::handover::Cause;
use super::{Subject, change, claims, slot_count};
use crate::decide::conditions::{Conditions, Why};
use crate::model::PodState;

const SLOTS_NAMED: usize = 3;

impl Subject<'_, '_> {
    pub(super) fn report(
        &mut self,
        status: &mut PoolStatus,
        waiting: Option<String>,
        adoption: Standing,
        climate: &Climate,
    ) {
        let (observed, generation) = (self.round.observed, self.pool.metadata.generation);
        let up = status.slots.iter().filter(|slot| slot.state == SlotState::Up).count();
        status.observed_generation = generation;
        status.nodes = slot_count(status, Membership::Joining) / self.pool.spec.copies();
        status.up = Some(format!("{up}/{}", status.slots.len()));
        status.selector = Some(self.selector(status.nodes));
        self.report_losses(status);

        let conflict = claims::conflict(self.resources, self.pool);
        let lost =
            conflict.as_ref().filter(|conflict| conflict.lost).map(|conflict| ("Conflict", conflict.message.clone()));
        let blind = "Most nodes fail the operator's probes, but routers and kubelets reach them. Nothing is marked down or deleted.";
        let degraded = self
            .degradation(status)
            .or(climate.blind.then(|| ("OperatorCannotReachNodes", blind.to_owned())))
            .or(adoption.degraded);
        let progressing = self.progress(status, waiting);
        let unsettled =
            adoption.progressing.clone().or(progressing.clone().filter(|_| !self.is_only_preparing(status)));
        let progressing = progressing.or(adoption.progressing);
        let obstacle = self.missing_reference().or(lost).or(self.refused_udp()).or(degraded.clone()).or(unsettled);

        let mut conditions = Conditions { list: &mut status.conditions, generation, now: observed.now };
        conditions.unless("Ready", obstacle, ("AllSlotsServing", format!("Every slot serves ({up} in all).")));
        conditions.when("Progressing", progressing, ("UpToDate", "The pool is as its spec says.".into()));
        let told = degraded.clone().filter(|(reason, _)| {
            matches!(
                *reason,
                "OperatorCannotReachNodes" | "BadImage" | "NetworkBlocked" | "OldServerDown" | "WrongHashing"
            )
        });
        if let (true, Some((reason, message))) =
            (conditions.when("Degraded", degraded, ("Healthy", "No slot is out of service.".into())), told)
        {
            self.round.warn(self.pool, reason, message);
        }
        let message = conflict.map(|conflict| conflict.message);
        let cause = message.clone().map(|message| ("SameKeysClaimed", message));
        if let (true, Some(message)) =
            (conditions.when("Conflict", cause, ("NoConflict", "No other pool claims its keys.".into())), message)
        {
            self.round.warn(self.pool, "Conflict", message);
        }
    }

    /// An autoscaler multiplies the count of the pods that this selects, so it must select one for each of `nodes`.
    fn selector(&self, nodes: u32) -> String {
        let (pool, copies) = (format!("{}={}", labels::POOL, self.pool.name_any()), self.pool.spec.copies());
        let firsts = Vec::from_iter((0..nodes.max(1)).map(|node| (node * copies).to_string()));
        if copies == 1 { pool } else { format!("{pool},{} in ({})", labels::SLOT, firsts.join(",")) }
    }

    /// Whether all that is under way is a hand-over that nothing forces, and that has no room yet.
    fn is_only_preparing(&self, status: &PoolStatus) -> bool {
        let observed = self.round.observed;
        let is_optional = |slot: &Slot| match slot.membership {
            Some(Membership::Leaving) => self.cause(status, slot) >= Some(Cause::Cordoned),
            Some(Membership::Joining) => {
                let is_misplaced = observed.pods.get(&slot.pod).is_some_and(|pod| observed.is_closing(pod));
                slot.held_up || is_misplaced || observed.refusals.contains_key(&slot.pod)
            }
            None => slot.image == self.image,
        };
        status.change.as_ref().is_some_and(|change| change.handover && change.phase == Phase::Preparing)
            && status.slots.iter().all(is_optional)
    }

    fn refused_udp(&self) -> Option<Why> {
        let tls = self.resources.security_of(self.pool).is_some_and(|security| security.node_tls_secret.is_some());
        let message = "UDP stays off, since it would let strangers past the region's nodeTlsSecret. Remove spec.udp.";
        (tls && self.pool.spec.udp).then(|| ("UdpWithTls", message.to_owned()))
    }

    fn degradation(&self, status: &PoolStatus) -> Option<Why> {
        let observed = self.round.observed;
        let state_of = |slot: &Slot| observed.pods.get(&slot.pod).map(|pod| &pod.state);
        let is_blocked = |slot: &Slot| diagnosis::diagnose(self.pool, slot, observed) == Some(Trouble::Blocked);
        let preparing = status.change.as_ref().filter(|change| change.phase == Phase::Preparing);
        let is_handover = preparing.is_some_and(|change| change.handover);
        let is_unused = |slot: &Slot| {
            preparing.is_some() && status.prefixes.is_some() && slot.membership == Some(Membership::Joining)
        };
        let stuck = |slot: &Slot| {
            observed.refusals.contains_key(&slot.pod)
                || is_blocked(slot)
                || matches!(
                    state_of(slot),
                    Some(PodState::BadImage(_) | PodState::Unschedulable(_) | PodState::Crashed(_))
                )
        };
        let failing: Vec<_> = status
            .slots
            .iter()
            .filter(|slot| !(is_handover && slot.membership == Some(Membership::Joining)))
            .filter(|slot| slot.lodging || (!self.serves(slot) && (slot.state != SlotState::Starting || stuck(slot))))
            .collect();
        let reason = |slot: &&Slot| match (slot.state, state_of(slot)) {
            (SlotState::Up, _) if self.serves(slot) => (0, "LodgingInGutter"),
            (SlotState::Up, _) => (0, "DebtsOutstanding"),
            _ if is_blocked(slot) => (6, "NetworkBlocked"),
            _ if observed.refusals.contains_key(&slot.pod) => (4, "Refused"),
            (SlotState::Fenced, _) => (1, "SlotFenced"),
            (_, Some(PodState::BadImage(_))) => (5, "BadImage"),
            (_, Some(PodState::Unschedulable(_))) => (4, "Unschedulable"),
            _ if slot.upgrading_from.is_some() => (2, "Upgrading"),
            _ => (3, "SlotDown"),
        };
        let sentence = |slot: &&Slot| match &slot.reason {
            _ if self.serves(slot) => {
                format!("Slot {} is lodging in gutter pod {} until its own pod is up.", slot.number, slot.pod)
            }
            Some(reason) if is_unused(slot) => {
                format!(
                    "The new slot {}, which has no keys yet, is not up: {}.",
                    slot.number,
                    reason.trim_end_matches('.')
                )
            }
            Some(reason) => format!("Slot {} is out of service: {}.", slot.number, reason.trim_end_matches('.')),
            None => {
                format!("Slot {} is out of service until routers have replayed the writes that it missed.", slot.number)
            }
        };
        let mut sentences: Vec<_> = failing.iter().take(SLOTS_NAMED).map(sentence).collect();
        sentences
            .extend((failing.len() > SLOTS_NAMED).then(|| format!("So are {} more.", failing.len() - SLOTS_NAMED)));
        Some((failing.iter().map(reason).max()?.1, sentences.join(" ")))
    }

    fn progress(&self, status: &PoolStatus, waiting: Option<String>) -> Option<Why> {
        let outdated = status
            .slots
            .iter()
            .filter(|slot| (slot.image != self.image && !slot.lodging) || slot.upgrading_from.is_some())
            .count();
        let (reason, doing) = match &status.change {
            Some(change) => {
                let reason = match () {
                    () if status.prefixes.is_none() => "Starting",
                    () if change.handover => "HandingOver",
                    () => "Changing",
                };
                (
                    reason,
                    format!(
                        "The operator is {} ({:?})",
                        change::describe(status, change, self.pool.spec.copies()),
                        change.phase
                    ),
                )
            }
            None if outdated > 0 => (
                "Upgrading",
                format!("{outdated} of {} nodes are still to be upgraded to {}", status.slots.len(), self.image),
            ),
            None if waiting.is_some() || self.differs_from_spec(status) => {
                ("Changing", "The spec has changed".to_owned())
            }
            None => return None,
        };
        Some(match waiting {
            Some(obstacle) => (reason, format!("{doing}. It waits, because {}.", obstacle.trim_end_matches('.'))),
            None => (reason, doing + "."),
        })
    }

    /// True between two changes, so that the pool does not look ready for a moment.
    fn differs_from_spec(&self, status: &PoolStatus) -> bool {
        let spec = &self.pool.spec;
        status.prefixes.is_some()
            && (status.slots.len() as u32 != spec.nodes * spec.copies()
                || status.slots.iter().any(|slot| slot.template != self.template))
            || (status.prefixes != Some(spec.claims())
                && self.missing_reference().is_none()
                && claims::conflict(self.resources, self.pool).is_none())
    }
}
