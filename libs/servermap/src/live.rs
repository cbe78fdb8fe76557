//! The records that routers write.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Errand, FLEET_PREFIX, Orphan, Sighting};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SlotId {
    pub pool: String,
    pub number: u32,
    pub generation: u32,
}

impl SlotId {
    /// Whether it is an old server's, and not a node's.
    pub fn is_adopted(&self) -> bool {
        self.pool.starts_with(FLEET_PREFIX)
    }
}

impl fmt::Display for SlotId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}.{}", self.pool, self.number, self.generation)
    }
}

/// One run of one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Incarnation(pub u64);

impl fmt::Display for Incarnation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

/// The time during which a slot is owed anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    /// Part of the key of each gutter entry, so that the next outage sees none of them. It is random, since etcd's
    /// revisions start again when it is wiped.
    pub name: u64,
    /// The etcd revision at which it began.
    pub revision: i64,
}

/// A router's record. It goes when the router has been silent past its lease.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Presence {
    pub name: String,
    pub cluster: String,
    /// All its threads know of the outages that began up to this revision.
    pub seen: i64,
    /// All its threads use this map or a later one, and the requests that used earlier ones have finished.
    pub epoch: u64,
    /// The jobs in the map that it knows to be finished.
    pub prefilled: Vec<u64>,
    /// It takes a share of each job. A router that does not does a whole job, if it is its cluster's first.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shares_jobs: bool,
    /// How far it has got with its share of each job.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub progress: BTreeMap<u64, Progress>,
    /// Reported only while some cluster is warming.
    pub reads: Option<Reads>,
    /// It runs its peers' errands, and answers the operator's doubts.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub helps: bool,
    /// The slots that it is having trouble with.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub unreached: BTreeSet<SlotId>,
    /// Its peers reach a node of its cluster that it does not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cut_off: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub errands: Vec<Errand>,
    /// The peers' errands that it has run.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub ran: BTreeSet<u64>,
    /// The slots in doubt whose nodes answer it.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub vouches: BTreeSet<SlotId>,
    /// It can read a map with an adoption.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub adopts: bool,
    /// Its connections to each old server, by address.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fleet_connections: BTreeMap<String, crate::Dials>,
    /// By fleet and slot number. One router of each cluster reports them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub sightings: BTreeMap<String, BTreeMap<u32, Sighting>>,
    /// The debts whose old servers it has seen emptied.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub emptied: BTreeSet<Orphan>,
}

/// A bulk copy's items so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Progress {
    /// They are at their new owners.
    pub copied: u64,
    /// An estimate, from the sources' item counts and the share of their keys that moves.
    pub left: u64,
    pub given_up: u64,
    /// The sources that were given up before they told how many items they had.
    pub unread: u64,
    /// The sources that are done with, by their places in the job.
    pub finished: BTreeSet<u32>,
}

impl Progress {
    pub fn add(&mut self, other: &Self) {
        self.copied += other.copied;
        self.left += other.left;
        self.given_up += other.given_up;
        self.unread += other.unread;
        self.finished.extend(&other.finished);
    }
}

/// Clients' reads since the router started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Reads {
    pub total: u64,
    pub hits: u64,
    /// The hits that came from a sibling cluster.
    pub borrowed: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Live {
    pub routers: BTreeMap<Incarnation, Presence>,
    pub outages: BTreeMap<SlotId, Outage>,
    /// Who owes each slot. A slot with a debt always has an outage.
    pub debts: BTreeMap<SlotId, BTreeSet<Incarnation>>,
}

impl Live {
    pub fn owes(&self, router: Incarnation, slot: &SlotId) -> bool {
        self.debts.get(slot).is_some_and(|debtors| debtors.contains(&router))
    }

    pub fn each_debt(&self) -> impl Iterator<Item = (&SlotId, Incarnation)> {
        self.debts.iter().flat_map(|(slot, debtors)| debtors.iter().map(move |debtor| (slot, *debtor)))
    }

    /// The debts to old servers whose routers have no presence.
    pub fn orphans(&self) -> impl Iterator<Item = Orphan> {
        let debts = self.each_debt().filter(|(slot, debtor)| slot.is_adopted() && !self.routers.contains_key(debtor));
        debts.map(|(slot, debtor)| Orphan {
            slot: slot.clone(),
            debtor: debtor.0,
            outage: self.outages.get(slot).map_or(0, |outage| outage.name),
        })
    }
}
