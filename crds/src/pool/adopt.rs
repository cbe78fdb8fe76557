//! A pool's adoption of memcached servers that are already running.

use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema};
use serde::{Deserialize, Serialize};

use super::CopyStatus;
use crate::{MicroTime, Span, is_default, rules};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = fields_agree)]
pub struct Adopt {
    /// The old servers, in the clients' order, each as `HOST:PORT[:WEIGHT][ NAME]`. Routers connect to `HOST:PORT`.
    /// Give `NAME` if the clients hash something else. One proxy's address can stand for a whole fleet. The list
    /// and `hashing` can change only in phase `Forward`.
    #[schemars(length(min = 1, max = 500), inner(length(max = 600), pattern("^[!-~]+:[0-9]+( [!-~]+)?$")))]
    pub servers: Vec<String>,
    /// How the clients choose a key's server, such as `libmemcached-ketama`. `cistern adopt` works it out. One server
    /// needs none.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 200))]
    pub hashing: Option<String>,
    /// Raise it to change `servers` or `hashing`, or to adopt again after letting go. That declares that the servers
    /// hold no old values. One that gains keys has missed their writes, so empty it first.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revision: u32,
    /// `Forward`: every request goes to the old servers. `Move`: the pool's nodes serve, items are copied to them, and
    /// writes also invalidate the old servers.
    #[serde(default)]
    pub phase: AdoptPhase,
    /// Routers reach the old servers over TLS. The Secret has `ca.crt`, and `tls.crt` and `tls.key` if the servers ask
    /// for a client's certificate.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern("^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub tls_secret: Option<String>,
    /// With `tlsSecret`, the name in the old servers' certificates. The default is each one's `HOST`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern("^[-_.:A-Za-z0-9]+$"))]
    pub tls_server_name: Option<String>,
    /// The TTL of an item that is copied from a server which cannot tell the real one: a proxy, or memcached before
    /// 1.6.10. The default is 1m.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::span("1s", "720h"))]
    pub assumed_ttl: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AdoptPhase {
    #[default]
    Forward,
    Move,
}

fn fields_agree(schema: &mut Schema) {
    let same_hashing = "(has(self.hashing) ? self.hashing : '') == (has(oldSelf.hashing) ? oldSelf.hashing : '')";
    let is_same = format!("(self.servers == oldSelf.servers && {same_hashing})");
    let rule = format!("{is_same} || (self.phase == 'Forward' && oldSelf.phase == 'Forward')");
    rules::field_rule(
        schema,
        "servers",
        &rule,
        "servers and hashing can change only in phase Forward: go back to that first",
    );
    let rule =
        format!("{is_same} || (has(self.revision) && self.revision > (has(oldSelf.revision) ? oldSelf.revision : 0))");
    let message = "must rise with a change of servers or hashing: first empty the servers that gain keys, which have missed their writes";
    rules::field_rule(schema, "revision", &rule, message);
    let needs_hashing = "several servers need a hashing, which `cistern adopt` works out";
    rules::field_rule(schema, "hashing", "size(self.servers) == 1 || has(self.hashing)", needs_hashing);
    rules::field_rule(schema, "tlsServerName", "has(self.tlsSecret) || !has(self.tlsServerName)", "needs tlsSecret");
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AdoptionStatus {
    /// `Forwarding` and `Moving` last, as the spec's two phases. The others are steps from one to the other, and
    /// `Released` is the end.
    pub step: AdoptionStep,
    /// When the step began.
    pub since: MicroTime,
    /// The old servers that routers use. They outlast `spec.adopt`, until the last step.
    pub servers: Vec<String>,
    /// The `revision` in use.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revision: u32,
    /// The `hashing` in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hashing: Option<String>,
    /// The `tlsSecret` in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_secret: Option<String>,
    /// The `tlsServerName` in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls_server_name: Option<String>,
    /// The `assumedTtl` in use.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub assumed_ttl: Option<Span>,
    /// The connections to the old servers that are not routers', summed. It is unset while no server tells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub other_clients: Option<u32>,
    /// About how many connections others have made to them in the last minute. Health checks make them, and so do
    /// clients that connect for each request, which `otherClients` misses.
    #[serde(default, skip_serializing_if = "is_default")]
    pub new_connections: u32,
    /// Another cluster has used the old servers since the move began, so a return copies nothing back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shared: bool,
    /// Other clients have written to them since then, with the same effect. The nodes may hold old values.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bypassed: bool,
    /// Each old server's count of writes and deletes, which routers do not raise in phase `Move`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub writes: BTreeMap<String, u64>,
    /// When a return to `Forward` was asked for, until it begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recalled_at: Option<MicroTime>,
    /// The bulk copy that is under way, or else the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy: Option<CopyStatus>,
    /// The bulk copy has ended.
    #[serde(default, skip_serializing_if = "is_default")]
    pub copy_ended: bool,
    /// An old server was down when the copy ended, so it runs again once all are back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub interrupted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum AdoptionStep {
    Joining,
    Forwarding,
    Emptying,
    Announced,
    Moving,
    Moved,
    ReturnAnnounced,
    Returning,
    Returned,
    Released,
}
