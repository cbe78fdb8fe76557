//! What a pool's conditions say of its adoption.

use std::time::Duration;

use cistern_crds::{AdoptPhase, AdoptionStatus, AdoptionStep, CopyStatus, PoolStatus, Span};

use super::servers::{Server, Servers};
use super::sharing::nodes_serve;
use crate::decide::conditions::{Conditions, Why, find};
use crate::decide::pool::Subject;
use crate::derive::fleet::{self, DEFAULT_ASSUMED_TTL};
use crate::model::age;

const ADOPTED: &str = "Adopted";
const OTHER_CLIENTS: &str = "OtherClients";
const OLD_SERVER_DOWN: &str = "OldServerDown";
const SERVERS_DESCRIBED: usize = 3;
/// A pool that has begun to forward is not ready for this long, unless routers have reported on its servers before.
const FIRST_LOOK: Duration = Duration::from_secs(10);

/// An adoption's share of the pool's own conditions.
#[derive(Default)]
pub struct Standing {
    pub degraded: Option<Why>,
    pub progressing: Option<Why>,
}

impl Subject<'_, '_> {
    /// Sets the adoption's two conditions, or removes them if there is none.
    pub(in crate::decide::pool) fn report_adoption(
        &mut self,
        status: &mut PoolStatus,
        obstacle: Option<Why>,
    ) -> Standing {
        let (observed, wanted) = (self.round.observed, self.pool.spec.adopt.as_ref().map(|adopt| adopt.phase));
        let adoption = status.adoption.as_ref().filter(|adoption| adoption.step != AdoptionStep::Released);
        let mut conditions =
            Conditions { list: &mut status.conditions, generation: self.pool.metadata.generation, now: observed.now };
        let Some(adoption) = adoption else {
            conditions.list.retain(|it| it.type_ != OTHER_CLIENTS && (it.type_ != ADOPTED || obstacle.is_some()));
            if let Some((reason, message)) = obstacle.clone()
                && conditions.set(ADOPTED, false, (reason, message.clone()))
            {
                self.round.tell(self.pool, reason, message).warning = reason != "Waiting";
            }
            return Standing { progressing: obstacle, degraded: None };
        };
        let servers = Servers::of(self.pool, adoption, observed);
        let is_settled = match adoption.step {
            AdoptionStep::Forwarding => wanted == Some(AdoptPhase::Forward),
            AdoptionStep::Moving => wanted == Some(AdoptPhase::Move) && adoption.copy_ended,
            _ => false,
        };
        let (reason, message) = obstacle.clone().unwrap_or_else(|| describe(adoption, &servers, wanted));
        let mut told = message.clone() + &fallbacks(adoption, &servers);
        if self.pool.spec.transparent_leases && adoption.step == AdoptionStep::Forwarding {
            told += " Old servers give no transparent leases, so those begin in phase Move.";
        }
        let has_copied = adoption.step == AdoptionStep::Moving && is_settled;
        if conditions.set(ADOPTED, has_copied && reason == "CopyComplete", (reason, told.clone()))
            && (has_copied || obstacle.is_some())
        {
            self.round.tell(self.pool, reason, told).warning = !matches!(reason, "CopyComplete" | "Waiting" | "Paused");
        }
        let (are_there, (why, clients)) = other_clients(adoption);
        if conditions.set(OTHER_CLIENTS, are_there, (why, clients.clone()))
            && matches!(why, "StillConnected" | "Bypassed" | "BriefConnections")
        {
            self.round.tell(self.pool, "OtherClients", clients).warning = are_there;
        }
        let is_unseen = !servers.are_all_seen() && age(observed.now, Some(&adoption.since)) < FIRST_LOOK;
        let progressing = match () {
            () if obstacle.is_some() => obstacle,
            () if !is_settled => Some(("Adopting", message)),
            () if is_unseen => Some(("Adopting", "The routers have yet to reach the old servers.".into())),
            () => None,
        };
        let was_out = find(conditions.list, "Degraded").is_some_and(|it| it.reason == OLD_SERVER_DOWN);
        if was_out && servers.are_all_seen() && !servers.any_is_out() {
            self.round.tell(self.pool, "OldServersBack", "Every old server is in service again.".to_owned());
        }
        Standing { progressing, degraded: trouble(&servers) }
    }
}

fn describe(adoption: &AdoptionStatus, servers: &Servers<'_>, wanted: Option<AdoptPhase>) -> Why {
    let CopyStatus { copied, left, given_up, unread, .. } = adoption.copy.clone().unwrap_or_default();
    let counts = format!("{copied} items are copied, and about {left} are left");
    match adoption.step {
        AdoptionStep::Forwarding => ("Forwarding", "Every request goes to the old servers.".into()),
        AdoptionStep::Emptying => (
            "Emptying",
            "Requests go to the old servers until every node has been emptied. A slot that is fenced or hung holds that up.".into(),
        ),
        AdoptionStep::Moving if !adoption.copy_ended && wanted == Some(AdoptPhase::Forward) => {
            ("Copying", format!("The copy to the nodes ends before the return begins: {counts}."))
        }
        AdoptionStep::Moving if wanted == Some(AdoptPhase::Forward) => {
            ("Switching", "The routers look for other clients before the return begins.".into())
        }
        AdoptionStep::Moving if !adoption.copy_ended => ("Copying", format!("The nodes serve: {counts}.")),
        AdoptionStep::Moving if servers.is_hashing_wrong() => {
            ("WrongHashing", format!("The copy brought only {copied} items. Go back to Forward, and correct the hashing."))
        }
        AdoptionStep::Moving if given_up + unread == 0 => {
            ("CopyComplete", format!("The copy is complete, with {copied} items. Remove spec.adopt to let the old servers go."))
        }
        AdoptionStep::Moving if servers.any(|it| it.lacks_listing) => (
            "CopiedWhenRead",
            format!("The bulk copy brought {copied} items. Remove spec.adopt once the keys that matter have been read."),
        ),
        AdoptionStep::Moving => {
            let next = if adoption.interrupted { "It runs again when every old server is back" } else { "What the old servers still have is copied when it is read, unless it is over maxItemSize" };
            ("CopyIncomplete", format!("The copy brought {copied} items, gave up {given_up}, and could not list {unread} of the servers. {next}."))
        }
        AdoptionStep::Returning => ("Returning", format!("Items are being copied back to the old servers: {counts}.")),
        step => ("Switching", format!("The routers are changing over ({step:?}).")),
    }
}

/// Sentences on what some of the old servers cannot do.
fn fallbacks(adoption: &AdoptionStatus, servers: &Servers<'_>) -> String {
    let ttl = adoption.assumed_ttl.as_ref().map_or(DEFAULT_ASSUMED_TTL, Span::duration).as_secs();
    let misplaced = servers.misplaced() * 100.0;
    let sentences = [
        servers.named(|it| it.lacks_meta).map(|named| {
            format!(
                " No meta commands at {named}: an item that is copied when it is read gets the assumedTtl of {ttl} s."
            )
        }),
        servers
            .named(|it| it.lacks_listing)
            .map(|named| format!(" No metadump at {named}: only items that are read are copied.")),
        (misplaced >= 1.0).then(|| {
            format!(" About {misplaced:.0}% of keys are not where the hashing says, and are not read or copied.")
        }),
    ];
    sentences.into_iter().flatten().collect()
}

fn other_clients(adoption: &AdoptionStatus) -> (bool, Why) {
    let who = match adoption.other_clients {
        Some(count @ 1..) => format!("The old servers have connections from other clients ({count} in all)."),
        _ if adoption.bypassed && nodes_serve(adoption) => {
            let message = "Other clients have written to the old servers in phase Move, or a set from phase Forward has \
                           come late, so the nodes may hold old values. Go back to Forward, move any such clients \
                           to the Service, and set Move again.";
            return (true, ("Bypassed", message.into()));
        }
        Some(0) if adoption.new_connections > 0 => {
            let message = format!(
                "No other client stays connected, but others made about {} connections in the last minute. Check that \
                 those are health checks, and not clients that connect for each request.",
                adoption.new_connections
            );
            return (false, ("BriefConnections", message));
        }
        Some(0) => return (false, ("OnlyRouters", "Only the routers are connected to the old servers.".into())),
        None => {
            return (
                false,
                ("NotKnown", "The old servers have yet to tell who is connected. A proxy never does.".into()),
            );
        }
    };
    if nodes_serve(adoption) {
        let danger = "The nodes do not get their writes and deletes. Move them to the Service, or go back to Forward.";
        return (true, ("StillConnected", format!("{who} {danger}")));
    }
    (true, ("Connected", format!("{who} Move them to the Service before phase Move.")))
}

fn trouble(servers: &Servers<'_>) -> Option<Why> {
    let sentence = |server: &Server<'_>| {
        let address = fleet::address(server.entry);
        match server.sighting.and_then(|it| it.error.as_ref()) {
            Some(error) => format!("Old server {address} cannot be reached: {error}."),
            None if server.has(|it| it.lacks_flush) => format!(
                "Old server {address} is not read until it has had the writes that it missed. If that lasts, routers \
                 have lost track of them, and it refuses flush_all: empty it, and raise adopt.revision in phase Forward."
            ),
            None => format!("Old server {address} is not read until it has had the writes that it missed."),
        }
    };
    let out = Vec::from_iter(servers.0.iter().filter(|server| server.is_out()));
    let mut sentences = Vec::from_iter(out.iter().copied().take(SERVERS_DESCRIBED).map(sentence));
    sentences.extend(
        (out.len() > SERVERS_DESCRIBED).then(|| format!("{} more are out too.", out.len() - SERVERS_DESCRIBED)),
    );
    let misplaced = servers.is_hashing_wrong().then(|| {
        let message = format!(
            "{:.0}% of the keys in a sample are on another old server than spec.adopt says. Routers and the old clients \
             would miss each other's deletes. Check the hashing with `cistern adopt`, and that the servers are \
             named as the clients name them.",
            servers.misplaced() * 100.0
        );
        ("WrongHashing", message)
    });
    misplaced.or((!out.is_empty()).then(|| (OLD_SERVER_DOWN, sentences.join(" "))))
}
