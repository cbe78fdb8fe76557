//! Adoption: a pool takes its keys over from memcached servers that are already running, or gives them back.
//!
//! ```text
//! at first:    Joining → Forwarding                                                    if the pool was in use
//! to Move:     Forwarding → Emptying → Announced → Moving
//! to Forward:  Moving → Moved → ReturnAnnounced → Returning → Returned → Forwarding    with the items copied back
//!              Moving → Announced → Forwarding                                         without
//! to the end:  Moving → Moved → Released
//! ```
//!
//! Each step waits for every router, as the phases of a resize do. The nodes are emptied on each way to `Move`, since no
//! write reaches them while requests are forwarded.

mod copy;
mod report;
mod servers;
mod sharing;

use std::collections::BTreeSet;

use cistern_crds::AdoptionStep::{
    Announced, Emptying, Forwarding, Joining, Moved, Moving, Released, ReturnAnnounced, Returned, Returning,
};
use cistern_crds::{Adopt, AdoptPhase, AdoptionStatus, AdoptionStep, Change, PoolStatus, PoolType, Service};
use cistern_hashings::Placement;
use cistern_servermap::timing::RELINK;
use kube::ResourceExt;

use super::Subject;
use crate::decide::conditions::Why;
use crate::derive::{chores, fleet, routers_name};
use crate::model::{adoption_of, age};
pub use report::Standing;
use servers::{Server, Servers};
use sharing::why_not_copy_back;

fn have_a_server_in_common(one: &AdoptionStatus, other: &AdoptionStatus) -> bool {
    let addresses = BTreeSet::from_iter(one.servers.iter().map(|entry| fleet::address(entry)));
    other.servers.iter().any(|entry| addresses.contains(&fleet::address(entry)))
}

impl Subject<'_, '_> {
    /// Takes the next step towards `spec.adopt`. Returns what keeps it from being followed, if that is not just the routers.
    pub(super) fn advance_adoption(&mut self, status: &mut PoolStatus) -> Option<Why> {
        let adopt = self.pool.spec.adopt.as_ref();
        let Some(mut adoption) = status.adoption.clone().filter(|adoption| adoption.step != Released) else {
            let obstacle = self.obstacle_to_adopting(adopt?, status);
            if obstacle.is_none() {
                // Routers must all invalidate the old servers before any reads them.
                let step = if status.prefixes.is_some() { Joining } else { Forwarding };
                status.adoption = Some(self.begin_adoption(adopt?, step));
            }
            return obstacle;
        };
        let mut obstacle = adopt.and_then(|adopt| self.follow_settings(adopt, &mut adoption, status));
        let current = adoption.clone();
        let servers = Servers::of(self.pool, &current, self.round.observed);
        self.note_other_users(&mut adoption, &servers);
        let is_recalled = adoption.step == Moving && adopt.is_some_and(|adopt| adopt.phase == AdoptPhase::Forward);
        adoption.recalled_at = is_recalled.then(|| adoption.recalled_at.take().unwrap_or_else(|| self.round.time()));
        self.follow_adoption_copy(status, &mut adoption, &servers);
        // A pool that is not yet in the map has no routers to wait for, and must not run ahead of them.
        let may_step = self.round.acknowledged
            && status.prefixes.is_some()
            && adoption_of(self.pool).is_some_and(|it| it.since == adoption.since);
        match self.next_step(&adoption, &servers) {
            Ok(Some(_)) if self.hands_off => obstacle = obstacle.or(Some(("Paused", "The pool is paused.".into()))),
            Ok(Some(step)) if may_step => self.take_step(status, &mut adoption, step, &servers),
            Ok(_) => {}
            Err(why) => obstacle = obstacle.or(Some(("Waiting", why))),
        }
        status.adoption = Some(adoption);
        obstacle
    }

    fn begin_adoption(&mut self, adopt: &Adopt, step: AdoptionStep) -> AdoptionStatus {
        let Adopt { servers, hashing, revision, tls_secret, tls_server_name, assumed_ttl, .. } = adopt.clone();
        self.round.tell(self.pool, "Adopting", format!("Adopting the old servers ({} in all).", servers.len()));
        let (other_clients, new_connections, shared, copy, copy_ended, interrupted) = Default::default();
        let (bypassed, writes, recalled_at) = Default::default();
        let since = self.round.time();
        AdoptionStatus {
            step,
            since,
            servers,
            revision,
            hashing,
            tls_secret,
            tls_server_name,
            assumed_ttl,
            other_clients,
            new_connections,
            shared,
            bypassed,
            writes,
            recalled_at,
            copy,
            copy_ended,
            interrupted,
        }
    }

    fn obstacle_to_adopting(&self, adopt: &Adopt, status: &PoolStatus) -> Option<Why> {
        if let Err(error) = Placement::parse(&adopt.servers, adopt.hashing.as_deref()) {
            return Some(("BadAdoption", format!("spec.adopt cannot be used: {error}.")));
        }
        if let Some(entry) = adopt.servers.iter().find(|entry| self.is_a_clusters_service(entry)) {
            let message = format!(
                "spec.adopt names {entry}, which is a FrontendCluster's Service. Give the cluster another name."
            );
            return Some(("BadAdoption", message));
        }
        if let Some(earlier) = status.adoption.as_ref().filter(|earlier| adopt.revision <= earlier.revision) {
            let remedy = format!("set adopt.revision to {}", u64::from(earlier.revision) + 1);
            return Some(match earlier.step {
                Released => (
                    "AlreadyReleased",
                    format!(
                        "The old servers have missed every write since they were let go, so spec.adopt is ignored. \
                         Remove it. To adopt servers that hold no old values, {remedy}."
                    ),
                ),
                _ => (
                    "NeedsRevision",
                    format!(
                        "The new servers or hashing are not in force, since a server that gains keys has missed their \
                         writes. Empty each that does, and {remedy}."
                    ),
                ),
            });
        }
        let waiting = |why: String| Some(("Waiting", format!("The adoption waits, because {why}.")));
        let mut routers = self.round.observed.etcd.iter().flat_map(|etcd| etcd.live.routers.values());
        if let Some(router) = routers.find(|router| !router.adopts) {
            return waiting(format!("router {} is of a release that cannot adopt", router.name));
        }
        let cluster = self.pool.spec.cluster.as_deref().and_then(|name| self.resources.cluster(name));
        if cluster.is_some_and(|it| it.status.as_ref().and_then(|status| status.service) != Some(Service::Serving)) {
            return waiting("the cluster is warming from a sibling, or is out of service".into());
        }
        if self.hands_off {
            return waiting("the pool is paused".into());
        }
        // A new pool has no clients yet that routers without the Secret could fail.
        let lacks_secret = adopt.tls_secret.is_some() && status.prefixes.is_some() && !self.routers_are_settled();
        lacks_secret.then(|| waiting("the routers are being rolled to get its tlsSecret".into()))?
    }

    fn is_a_clusters_service(&self, entry: &str) -> bool {
        let (address, namespace) = (fleet::address(entry), self.pool.namespace().unwrap_or_default());
        let labels = Vec::from_iter(address.strip_suffix(":11211").into_iter().flat_map(|host| host.split('.')));
        let is_here = labels.get(1).is_none_or(|it| *it == namespace) && labels.get(2).is_none_or(|it| *it == "svc");
        is_here && labels.first().is_some_and(|name| self.resources.cluster(name).is_some())
    }

    fn routers_are_settled(&self) -> bool {
        let (region, rollouts) = (self.resources.region_of(self.pool), &self.round.observed.rollouts);
        let mut clusters = self.resources.active_clusters().filter(|it| Some(&*it.spec.region) == region);
        clusters.all(|cluster| rollouts.get(&routers_name(cluster)).is_some_and(|routers| routers.settled))
    }

    /// Takes what has changed in the spec into the status, as far as it can be yet.
    fn follow_settings(&mut self, adopt: &Adopt, adoption: &mut AdoptionStatus, status: &PoolStatus) -> Option<Why> {
        (adoption.assumed_ttl, adoption.tls_server_name) = (adopt.assumed_ttl.clone(), adopt.tls_server_name.clone());
        if adoption.tls_secret != adopt.tls_secret && adopt.tls_secret.is_some() && !self.routers_are_settled() {
            return Some(("Waiting", "The routers are being rolled to get the new tlsSecret.".into()));
        }
        adoption.tls_secret.clone_from(&adopt.tls_secret);
        if (&adopt.servers, &adopt.hashing) == (&adoption.servers, &adoption.hashing)
            && adopt.revision <= adoption.revision
        {
            return None;
        } else if adoption.step != Forwarding {
            return Some(("Waiting", "New servers, hashing or revision are taken only in phase Forward.".into()));
        }
        // Another list has other slots, and would forget what these are owed.
        let servers = Servers::of(self.pool, adoption, self.round.observed);
        let can_be_paid = |server: &&Server<'_>| server.is_owed && !server.has(|it| it.lacks_flush);
        if let Some(owed) =
            servers.0.iter().filter(can_be_paid).find(|it| adopt.servers.iter().any(|new| new == it.entry))
        {
            let message =
                format!("The new servers or hashing wait until {} has had the writes that it missed.", owed.entry);
            return Some(("Waiting", message));
        }
        let obstacle = self.obstacle_to_adopting(adopt, status);
        if obstacle.is_none() {
            *adoption = self.begin_adoption(adopt, Forwarding);
        }
        obstacle
    }

    /// An error says what it waits for.
    fn next_step(&self, adoption: &AdoptionStatus, servers: &Servers<'_>) -> Result<Option<AdoptionStep>, String> {
        let (observed, wanted) = (self.round.observed, self.pool.spec.adopt.as_ref().map(|adopt| adopt.phase));
        let goes_back = wanted == Some(AdoptPhase::Forward);
        Ok(Some(match adoption.step {
            Emptying | Announced if goes_back => Forwarding,
            // That may have been meant to call the adoption off, and there would be no way back.
            Forwarding if wanted.is_none() && servers.are_shared() => {
                return Err(
                    "spec.adopt was removed in phase Forward. Requests go to the old servers until their other \
                            clients have gone, and the items are then moved. To stay in Forward, put it back."
                        .into(),
                );
            }
            Forwarding if !goes_back => Emptying,
            Emptying if chores::all_done(chores::before_moving(self.resources, self.pool, observed), observed) => {
                Announced
            }
            Announced if age(observed.now, Some(&adoption.since)) >= RELINK => match self.rival_for_listing(adoption) {
                Some(rival) => return Err(format!("Pool {rival} is copying from the same servers, and goes first.")),
                None => Moving,
            },
            Moving if goes_back && why_not_copy_back(adoption, servers).is_some() => Announced,
            Moving if goes_back && !self.has_looked_since_recall(adoption, servers) => return Ok(None),
            // In `Moved` nothing is copied, so the nodes must have every item by then.
            Moving if wanted != Some(AdoptPhase::Move) && adoption.copy_ended => Moved,
            Moved if goes_back => ReturnAnnounced,
            Moved if wanted.is_none() => Released,
            Moved => Moving,
            ReturnAnnounced if goes_back => Returning,
            ReturnAnnounced => Moved,
            Returning if adoption.copy_ended || why_not_copy_back(adoption, servers).is_some() => Returned,
            Joining | Returned => Forwarding,
            _ => return Ok(None),
        }))
    }

    /// A memcached that is asked for a second list of its keys stalls until the first has been read.
    fn rival_for_listing(&self, own: &AdoptionStatus) -> Option<String> {
        let is_listing =
            |other: &AdoptionStatus| other.step == Moving && !other.copy_ended && have_a_server_in_common(other, own);
        let mut others = self.resources.pools.iter().filter(|other| other.metadata.name != self.pool.metadata.name);
        others.find(|other| adoption_of(other).is_some_and(is_listing)).map(ResourceExt::name_any)
    }

    fn take_step(
        &mut self,
        status: &mut PoolStatus,
        adoption: &mut AdoptionStatus,
        step: AdoptionStep,
        servers: &Servers<'_>,
    ) {
        let message = match (adoption.step, step) {
            (_, Forwarding) => Some(("Forwarding", "Requests go to the old servers.".to_owned())),
            (_, Moving) => Some(("Moving", "The nodes serve, and the old servers' items are being copied.".into())),
            (_, Returning) => Some(("Returning", "The old servers serve, and new items are being copied back.".into())),
            (_, Released) => Some(("Released", "The old servers are no longer used, and can be turned off.".into())),
            (Moving, Announced) => why_not_copy_back(adoption, servers).map(|why| {
                ("NotCopiedBack", format!("Keys that were written in phase Move are not copied back, because {why}."))
            }),
            (Returning, Returned) => why_not_copy_back(adoption, servers).map(|why| {
                let danger = "A key that was deleted there during the return may have been put back.";
                ("NotCopiedBack", format!("The copy back has stopped, because {why}. {danger}"))
            }),
            _ => None,
        };
        if let Some((reason, message)) = message {
            self.round.tell(self.pool, reason, message).warning = reason == "NotCopiedBack";
        }
        (adoption.step, adoption.since) = (step, self.round.time());
        match step {
            Moving | Returning => self.begin_adoption_copy(status, adoption),
            Emptying => (adoption.shared, adoption.bypassed, adoption.copy) = (false, false, None),
            Released => {
                (adoption.other_clients, adoption.new_connections, adoption.writes) = Default::default();
                self.note_items_left(status, servers);
            }
            _ => {}
        }
    }

    /// Keys may leave a pool that is adopting, but none may come to it: its old servers have missed their writes.
    pub(super) fn obstacle_to_moving_prefixes(&self, status: &PoolStatus, change: &Change) -> Option<String> {
        if status.prefixes.is_none() || status.prefixes == change.prefixes || self.pool.spec.kind == PoolType::Gutter {
            return None;
        }
        let staying = self.resources.pools.iter().filter(|other| other.metadata.deletion_timestamp.is_none());
        let adopting = staying.filter(|other| self.has_a_user_of(other)).find(|other| adoption_of(other).is_some())?;
        Some(format!(
            "pool {} is adopting old servers, which have missed the writes of any keys that come to it",
            adopting.name_any()
        ))
    }
}
