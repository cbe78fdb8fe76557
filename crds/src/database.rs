//! A Region's databases, each of which has an invalidator.

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use crate::{MicroTime, Size, Span, is_default, rules};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = fields_suit_the_engine)]
pub struct Database {
    /// Names the invalidator and its checkpoint.
    #[schemars(length(max = 20), pattern("^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    pub name: String,
    /// `MySQL`, which covers MariaDB, or `PostgreSQL`.
    #[serde(default)]
    #[schemars(extend("maxLength" = 16), transform = stays)]
    pub engine: Engine,
    /// The name or address of this region's own server. It may move to a promoted one.
    #[schemars(length(max = 253), pattern("^[-.:0-9A-Za-z]+$"))]
    pub host: String,
    /// Its port. The default is 3306, or 5432 for PostgreSQL.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<u32>,
    /// The PostgreSQL database that has the publication `cistern`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63), transform = stays)]
    pub database: Option<String>,
    /// A Secret with the keys `username` and `password`.
    #[schemars(length(min = 1, max = 253))]
    pub credentials_secret: String,
    /// A Secret with the key `ca.crt`. With it, the connection uses TLS and the server's certificate is checked.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub ca_secret: Option<String>,
    /// Keys to delete when a row changes, such as `shop.users=user:{id}`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 256), inner(length(max = 512), pattern("^[^ =.]+[.][^ =]+=.+$")))]
    pub rules: Vec<String>,
    /// Use the rules alone, and no comments or messages. A statement whose text is not logged is then no gap.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ignore_comments: bool,
    /// What to do about a gap, which is a change whose keys are not known. `Report`, the default, keeps the condition
    /// `InvalidationGap` until it is acknowledged. `Flush` empties the prefixes of that table's rules, or else the
    /// pools.
    #[serde(default, skip_serializing_if = "is_default")]
    pub on_gap: OnGap,
    /// The least time between flushes of a cluster by `onGap: Flush`. The default is `1m`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("1s", "24h"))]
    pub flush_interval: Option<Span>,
    /// Closes the gap that has this id in the status.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 64))]
    pub acknowledged_gap: Option<String>,
    /// For PostgreSQL: a position that holds this much WAL and has not moved for a minute is given up, which is a gap.
    /// The default is `4Gi`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::size("16Mi", "16Ti"))]
    pub max_held_wal: Option<Size>,
    /// An order to send the deletes again from an earlier point.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replay: Option<Replay>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Engine {
    #[default]
    #[serde(rename = "MySQL")]
    MySql,
    #[serde(rename = "PostgreSQL")]
    Postgres,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum OnGap {
    #[default]
    Report,
    Flush,
}

/// The checkpoint and the replication slot belong to one database.
fn stays(schema: &mut Schema) {
    rules::rule(schema, "self == oldSelf", "cannot be changed: give the entry a new name too");
}

fn fields_suit_the_engine(schema: &mut Schema) {
    for (field, rule, message) in [
        (
            "database",
            "has(self.database) == (self.engine == 'PostgreSQL')",
            "must be set with engine: PostgreSQL, and only then",
        ),
        ("maxHeldWal", "!has(self.maxHeldWal) || self.engine == 'PostgreSQL'", "is only for engine: PostgreSQL"),
        (
            "ignoreComments",
            "!has(self.ignoreComments) || !self.ignoreComments || (has(self.rules) && size(self.rules) > 0)",
            "needs rules, or nothing would be deleted",
        ),
    ] {
        rules::field_rule(schema, field, rule, message);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Replay {
    /// Any text. Each id is obeyed once.
    #[schemars(length(min = 1, max = 64))]
    pub id: String,
    /// A position in the log, a UTC time such as `2026-01-31T09:00:00Z`, `oldest` or `end`.
    #[schemars(length(min = 1, max = 1024))]
    pub from: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DatabaseStatus {
    /// The database's name in the spec.
    pub name: String,
    /// Every cluster has acknowledged the deletes up to here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<String>,
    /// The transactions before `position`, by which it is found on a promoted MySQL or MariaDB server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtids: Option<String>,
    /// The age of the oldest commit that some cluster has not acknowledged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_ms: Option<u64>,
    /// What stands in the invalidator's way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What could go wrong unnoticed, and how to rule it out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Set while some change's keys may be stale.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gap: Option<GapStatus>,
    /// The replication slot that the invalidator makes in PostgreSQL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slot: Option<String>,
    /// When the database was removed. It is listed until its replication slot is dropped, or five minutes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removed_at: Option<MicroTime>,
    /// The id of the last replay order that it obeyed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replayed: Option<String>,
    /// When this was last changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<MicroTime>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct GapStatus {
    /// When the latest such change was found. `acknowledgedGap` takes this.
    pub id: String,
    /// The tables and causes of the latest few.
    pub cause: String,
    /// The keys that may be stale start with one of these. With none, any key may be.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub prefixes: Vec<String>,
}
