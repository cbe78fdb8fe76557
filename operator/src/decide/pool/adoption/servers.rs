//! What the routers have reported of an adoption's old servers.

use cistern_crds::{AdoptionStatus, Pool};
use cistern_servermap::{Sighting, SlotId};

use crate::derive::fleet;
use crate::model::Observed;

const SERVERS_NAMED: usize = 3;
/// A fleet keeps some keys from before an ejection or a resize. More than this share, in a sample of at least this many,
/// means that its clients hash otherwise.
const MISPLACED: (f64, u32) = (0.25, 30);

pub struct Server<'a> {
    pub entry: &'a str,
    pub sighting: Option<&'a Sighting>,
    /// It has missed writes, and is not read until it has had them.
    pub is_owed: bool,
}

impl Server<'_> {
    pub fn has(&self, test: impl Fn(&Sighting) -> bool) -> bool {
        self.sighting.is_some_and(test)
    }

    pub fn is_out(&self) -> bool {
        self.is_owed || self.has(|it| it.error.is_some())
    }
}

pub struct Servers<'a>(pub Vec<Server<'a>>);

impl<'a> Servers<'a> {
    pub fn of(pool: &Pool, adoption: &'a AdoptionStatus, observed: &'a Observed) -> Self {
        let name = fleet::name(pool, adoption);
        let routers = || observed.etcd.iter().flat_map(|etcd| etcd.live.routers.values());
        let server = |(number, entry): (u32, &'a String)| Server {
            entry,
            // Each cluster that shares the pool reports, and one may have lost its way to the server.
            sighting: routers()
                .filter_map(|it| it.sightings.get(&name)?.get(&number))
                .min_by_key(|it| it.error.is_some()),
            is_owed: observed.has_outage(&SlotId { pool: name.clone(), number, generation: 0 }),
        };
        Self((0..).zip(&adoption.servers).map(server).collect())
    }

    pub fn are_all_seen(&self) -> bool {
        self.0.iter().all(|server| server.sighting.is_some())
    }

    pub fn any(&self, test: impl Fn(&Sighting) -> bool) -> bool {
        self.0.iter().any(|server| server.has(&test))
    }

    pub fn any_is_out(&self) -> bool {
        self.0.iter().any(Server::is_out)
    }

    /// Unset while a server that answers has not told, or none does.
    pub fn other_clients(&self) -> Option<u32> {
        let answering = self.0.iter().filter(|server| !server.has(|it| it.error.is_some()));
        answering.map(|server| server.sighting?.other_clients).reduce(|sum, count| Some(sum? + count?))?
    }

    pub fn arrivals(&self) -> u32 {
        self.0.iter().filter_map(|it| it.sighting).fold(0, |sum, it| sum.saturating_add(it.arrivals))
    }

    pub fn are_shared(&self) -> bool {
        self.any(|it| it.other_clients > Some(0))
    }

    pub fn is_hashing_wrong(&self) -> bool {
        self.misplaced() > MISPLACED.0
    }

    /// The share of sampled keys that are on other servers than the hashing says.
    pub fn misplaced(&self) -> f64 {
        let sum = |count: fn(&Sighting) -> u32| self.0.iter().filter_map(|it| it.sighting).map(count).sum::<u32>();
        let (sampled, misplaced) = (sum(|it| it.sampled), sum(|it| it.misplaced));
        if sampled >= MISPLACED.1 { f64::from(misplaced) / f64::from(sampled) } else { 0.0 }
    }

    /// The addresses of the first few that pass the test, if any does.
    pub fn named(&self, test: impl Fn(&Sighting) -> bool) -> Option<String> {
        let all = Vec::from_iter(self.0.iter().filter(|it| it.has(&test)).map(|it| fleet::address(it.entry)));
        let more =
            all.len().checked_sub(SERVERS_NAMED).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
        (!all.is_empty()).then(|| all[..all.len().min(SERVERS_NAMED)].join(", ") + &more.unwrap_or_default())
    }
}
