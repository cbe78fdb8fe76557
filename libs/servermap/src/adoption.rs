//! Adoption: a fleet of memcached servers that Cistern does not run, at the head of a pool's copy chain.
//!
//! The fleet is a [`Pool`](crate::Pool) of the map with no prefixes, and each server is one of its slots. So debts,
//! errands and the gutter work for an old server as they do for a node.

use cistern_hashings::Placement;
use serde::{Deserialize, Serialize};

use crate::{Phase, Prefill, SlotId};

/// No Pool resource can have a name with an underscore.
pub const FLEET_PREFIX: &str = "old_";

/// What makes a pool of the map a fleet of old servers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Fleet {
    /// As the Pool's spec has them, with one for each slot.
    pub servers: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hashing: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<FleetTls>,
    /// The seconds that an item is taken to have left, if its server cannot tell.
    pub assumed_ttl: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FleetTls {
    /// The name of the Secret with the certificates. Routers have its files in a folder of that name.
    pub secret: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
}

impl Fleet {
    pub fn placement(&self) -> Result<Placement, cistern_hashings::Error> {
        Placement::parse(&self.servers, self.hashing.as_deref())
    }
}

/// A pool's keys on their way to it from a fleet, or back.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Adoption {
    /// The fleet's name in the map.
    pub fleet: String,
    pub phase: Phase,
    /// The pool is the source, and the fleet is the destination.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub returning: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prefill: Option<Prefill>,
}

/// A router's connections to one old server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dials {
    pub open: u32,
    /// Those that it has closed too.
    pub ever: u64,
}

impl std::ops::AddAssign for Dials {
    fn add_assign(&mut self, other: Self) {
        (self.open, self.ever) = (self.open + other.open, self.ever + other.ever);
    }
}

/// What a router has seen of one old server. The operator has neither the certificates nor a route to ask it itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Sighting {
    /// Why it cannot be reached. The other fields are then from the last time that it could.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// Its connections that are no router's. A proxy does not tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_clients: Option<u32>,
    /// About how many connections others have made to it in the last minute.
    #[serde(skip_serializing_if = "crate::map::is_zero")]
    pub arrivals: u32,
    /// Its count of writes and deletes at this router's first look since routers stopped sending it any. By this the
    /// operator notices those that came while no router was looking.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub writes: Option<u64>,
    /// It has run more of them since.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub written: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_meta: bool,
    /// It runs with `-C`, so it can hold no lease.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_cas: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_flush: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub lacks_listing: bool,
    /// A sample of its keys, and how many of those the hashing gives to another server.
    pub sampled: u32,
    #[serde(skip_serializing_if = "crate::map::is_zero")]
    pub misplaced: u32,
}

/// A debt to an old server whose router is gone, with the keys that it owed. Only emptying the server pays it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Orphan {
    pub slot: SlotId,
    pub debtor: u64,
    /// The outage's name, which tells this debt from a later one of the same router.
    pub outage: u64,
}
