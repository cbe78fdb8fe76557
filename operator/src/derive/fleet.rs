//! An adoption's part of the server map: the old servers as a pool, and how far the keys have moved from them.

use std::time::Duration;

use cistern_crds::{self as crds, AdoptPhase, AdoptionStatus, AdoptionStep};
use cistern_hashings::Server;
use cistern_servermap::{Adoption, FLEET_PREFIX, Fleet, FleetTls, Layout, Phase, Pool, Prefill, Scope, Slot};
use kube::ResourceExt;
use xxhash_rust::xxh3::xxh3_64;

use crate::model::{adoption_of, scope_of};

pub const DEFAULT_ASSUMED_TTL: Duration = Duration::from_secs(60);

pub fn name(pool: &crds::Pool, adoption: &AdoptionStatus) -> String {
    name_of(&scope_of(pool), &adoption.servers, adoption.hashing.as_deref(), adoption.revision)
}

/// Pools of one cluster that adopt the same servers share this name, and so the servers' slots and debts.
pub fn name_of(scope: &Scope, servers: &[String], hashing: Option<&str>, revision: u32) -> String {
    let identity = serde_json::to_vec(&(scope, servers, hashing, revision)).expect("strings are JSON");
    format!("{FLEET_PREFIX}{:08x}", xxh3_64(&identity) as u32)
}

/// Where routers reach the server of this entry in `adopt.servers`.
pub fn address(entry: &str) -> String {
    entry.parse::<Server>().map_or_else(|_| entry.to_owned(), |server| server.address)
}

/// Names the bulk copy of an adoption's step. Two pools may begin theirs in the same round.
pub fn job_number(pool: &crds::Pool, adoption: &AdoptionStatus) -> u64 {
    xxh3_64(format!("{} {}", pool.name_any(), adoption.since.0.as_millisecond()).as_bytes())
}

pub(super) fn adoption_entry(pool: &crds::Pool, unlimited: u32) -> Option<Adoption> {
    let adoption = adoption_of(pool)?;
    let (phase, returning) = match adoption.step {
        AdoptionStep::Forwarding | AdoptionStep::Emptying | AdoptionStep::Released => (Phase::Source, false),
        AdoptionStep::Announced => (Phase::Announced, false),
        AdoptionStep::Moving => (Phase::Copying, false),
        AdoptionStep::Joining | AdoptionStep::Moved => (Phase::Moved, false),
        AdoptionStep::ReturnAnnounced => (Phase::Announced, true),
        AdoptionStep::Returning => (Phase::Copying, true),
        AdoptionStep::Returned => (Phase::Moved, true),
    };
    // Someone who wants to go back is not kept waiting by `copyRate`.
    let is_hurried = pool.spec.adopt.as_ref().is_some_and(|adopt| adopt.phase == AdoptPhase::Forward);
    let prefill = (phase == Phase::Copying && !adoption.copy_ended).then(|| Prefill {
        job: job_number(pool, adoption),
        items_per_second: pool.spec.copy_rate.filter(|_| !is_hurried).unwrap_or(unlimited),
        ..Prefill::default()
    });
    Some(Adoption { fleet: name(pool, adoption), phase, returning, prefill })
}

pub(super) fn fleet_entry(pool: &crds::Pool) -> Option<Pool> {
    let adoption = adoption_of(pool)?;
    let slot =
        |(number, entry): (u32, &String)| Slot { number, address: Some(address(entry)), up: true, ..Slot::default() };
    let layout = Layout { prefixes: Vec::new(), slots: (0..).zip(&adoption.servers).map(slot).collect() };
    let fleet = Fleet {
        servers: adoption.servers.clone(),
        hashing: adoption.hashing.clone(),
        tls: adoption
            .tls_secret
            .clone()
            .map(|secret| FleetTls { secret, server_name: adoption.tls_server_name.clone() }),
        assumed_ttl: adoption.assumed_ttl.as_ref().map_or(DEFAULT_ASSUMED_TTL, crds::Span::duration).as_secs() as u32,
    };
    let item_limit = pool.spec.max_item_size.bytes() as u32;
    Some(Pool { fleet: Some(fleet), ..Pool::plain(name(pool, adoption), scope_of(pool), item_limit, layout) })
}
