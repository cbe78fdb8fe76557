//! Watches the old servers that a cluster is adopting, on the operator's behalf. One router of each cluster does.
//!
//! It reports what each server can do, who else uses it, and whether its keys are where the hashing says. It also empties
//! a server that is owed deletes by a router that has died, as the operator does for a node.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::link::Peer;
use cistern_servermap::timing::RECONNECT;
use cistern_servermap::{self as map, Dials, Orphan, Sighting, SlotId};
use futures::future::{AbortHandle, Abortable, FutureExt};
use tracing::warn;

use super::strangers::{Strangers, count_writes};
use crate::core::contents::{Lines, Listing, Stats};
use crate::core::engine::Engine;
use crate::core::state::World;
use crate::host::Moment;
use crate::link::Target;
use crate::testing;

const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(3);
/// A server with more connections than this is not asked to list them. Its own count includes its listening sockets.
const LISTED_CONNECTIONS: u64 = 500;
/// How many of a server's keys are checked against the hashing. One that has fewer is sampled again after the pause.
const SAMPLE: (u32, Duration) = (200, Duration::from_secs(30));
const MAX_ERROR: usize = 200;

/// Starts a watch for each old server that falls to this router, and stops those that no longer do.
pub async fn run(engine: Rc<Engine>) {
    let mut watches = BTreeMap::<SlotId, (AbortHandle, Target)>::new();
    loop {
        let world = engine.world();
        let targets = targets(&engine, &world);
        for (id, (task, _)) in watches.extract_if(.., |id, (_, target)| targets.get(id) != Some(target)) {
            task.abort();
            engine.board.report(|reports| {
                reports.sightings.get_mut(&id.pool).map(|fleet| fleet.remove(&id.number));
                reports.sightings.retain(|_, fleet| !fleet.is_empty());
            });
        }
        for (id, target) in targets {
            watches.entry(id).or_insert_with_key(|id| {
                let (task, registration) = AbortHandle::new_pair();
                let watch = Watch::new(engine.clone(), id.clone(), target.clone()).run();
                engine.host.spawn(Box::pin(Abortable::new(watch, registration).map(drop)));
                (task, target)
            });
        }
        let is_news = || {
            let new = engine.world();
            (&new.map, &new.copiers) != (&world.map, &world.copiers)
        };
        engine.wait_for(is_news).await;
    }
}

fn targets(engine: &Engine, world: &World) -> BTreeMap<SlotId, Target> {
    let map = world.map.as_ref().filter(|_| world.copiers.first() == Some(&engine.board.incarnation));
    let pools = map.into_iter().flat_map(|map| map.cluster(&engine.board.clusters[0]).map(|it| map.pools_of(it)));
    let servers = pools.flatten().filter(|pool| pool.fleet.is_some()).flat_map(map::Pool::slots);
    servers.filter_map(|(id, _)| Some((id.clone(), engine.slot(&id)?.link()?.target.clone()))).collect()
}

struct Watch {
    engine: Rc<Engine>,
    id: SlotId,
    target: Target,
    sighting: Sighting,
    strangers: Strangers,
    sample_at: Moment,
    /// When each debt to it was found to have lost its router.
    orphans: BTreeMap<Orphan, Moment>,
}

impl Watch {
    fn new(engine: Rc<Engine>, id: SlotId, target: Target) -> Self {
        let (sighting, strangers, sample_at, orphans) = Default::default();
        Self { engine, id, target, sighting, strangers, sample_at, orphans }
    }

    async fn run(mut self) {
        let (engine, mut connection) = (self.engine.clone(), None);
        loop {
            let (world, was_quiet) = (engine.world(), self.is_quiet());
            self.note_orphans(&world);
            let was_connected = connection.is_some();
            let looked = engine.host.within(PATIENCE, self.look(connection.take())).await;
            match looked.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())) {
                Ok(kept) => (connection, self.sighting.error) = (Some(kept), None),
                // It may only have restarted, or closed a connection that it took for idle.
                Err(_) if was_connected => continue,
                Err(error) => {
                    self.sighting.error = Some(error.to_string().chars().take(MAX_ERROR).collect());
                    (self.sighting.other_clients, self.sighting.arrivals) = (None, 0);
                    (self.sighting.writes, self.sighting.written) = (None, false);
                }
            }
            if connection.is_some() {
                engine.host.within(PATIENCE, self.sample()).await;
            }
            self.report();
            let pause = if connection.is_some() { INTERVAL } else { RECONNECT[1] };
            let is_news = || engine.world().orphans != world.orphans || self.is_quiet() != was_quiet;
            engine.wait_until(engine.host.now() + pause, is_news).await;
        }
    }

    fn report(&self) {
        let (SlotId { pool, number, .. }, sighting) = (self.id.clone(), self.sighting.clone());
        self.engine.board.report(|reports| drop(reports.sightings.entry(pool).or_default().insert(number, sighting)));
    }

    fn note_orphans(&mut self, world: &World) {
        let now = self.engine.host.now();
        let own = world.orphans.iter().filter(|orphan| orphan.slot == self.id);
        self.orphans = own.map(|it| (it.clone(), self.orphans.get(it).copied().unwrap_or(now))).collect();
        self.engine.board.reports.lock().emptied.retain(|orphan| world.orphans.contains(orphan));
    }

    async fn connect(&mut self) -> io::Result<(Lines, Peer)> {
        let (host, server) = (&*self.engine.host, self.target.old_server.as_ref().ok_or(io::ErrorKind::InvalidInput)?);
        let (stream, peer) = server.open(host, &self.target.address).await?;
        let mut lines = Lines::new(stream, Stats::READ_SIZE);
        let settings =
            if peer.is_proxy() { Stats::default() } else { Stats::read(host, &mut lines, "stats settings").await? };
        self.sighting = Sighting {
            lacks_meta: matches!(peer, Peer::Classic { .. }),
            lacks_cas: settings.denies("cas_enabled"),
            lacks_flush: peer.is_proxy() || settings.denies("flush_enabled"),
            lacks_listing: peer.is_proxy() || settings.denies("dump_enabled") || settings.denies("lru_crawler"),
            ..Sighting::default()
        };
        (self.strangers, self.sample_at) = Default::default();
        Ok((lines, peer))
    }

    async fn look(&mut self, connection: Option<(Lines, Peer)>) -> io::Result<(Lines, Peer)> {
        let (mut lines, peer) = match connection {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let engine = self.engine.clone();
        if peer.is_proxy() {
            lines.send("get cistern:health\r\n").await?;
            lines.next(&*engine.host).await?;
            return Ok((lines, peer));
        }
        let (ours, was_quiet) = (self.routers_connections(), self.is_quiet());
        let stats = Stats::read(&*engine.host, &mut lines, "stats").await?;
        let mut clients = stats.number("curr_connections");
        if clients.is_some_and(|count| count <= LISTED_CONNECTIONS) {
            clients = Stats::read(&*engine.host, &mut lines, "stats conns").await?.clients().or(clients);
        }
        let (later, is_quiet) = (self.routers_connections(), was_quiet && self.is_quiet());
        let ours = Dials { open: ours.open.max(later.open), ..later };
        self.strangers.count_connections(clients, stats.number("total_connections"), ours, &mut self.sighting);
        count_writes(&stats, is_quiet, &mut self.sighting);
        self.pay_orphans(&mut lines, stats.number("uptime")).await?;
        Ok((lines, peer))
    }

    fn routers_connections(&self) -> Dials {
        let mut all = self.engine.world().peers_connections.get(&self.target.address).copied().unwrap_or_default();
        all += self.engine.board.fleet_connections.to(&self.target.address);
        all
    }

    /// Whether no router can be sending a write or a delete to any old server.
    fn is_quiet(&self) -> bool {
        let routes = self.engine.routes();
        routes.map.only_invalidates_fleets() && self.engine.world().floor >= routes.gate.epoch
    }

    /// The keys that those routers owed went with them, so the server must lose all of its own, unless it has restarted.
    async fn pay_orphans(&self, lines: &mut Lines, uptime: Option<u64>) -> io::Result<()> {
        let (board, host) = (&self.engine.board, &*self.engine.host);
        for (orphan, found) in &self.orphans {
            let has_restarted = uptime.is_some_and(|seconds| Duration::from_secs(seconds + 1) < host.now() - *found);
            if board.reports.lock().emptied.contains(orphan) || (self.sighting.lacks_flush && !has_restarted) {
                continue;
            }
            if !has_restarted {
                warn!(address = self.target.address, "a router has died that owed an old server deletes; emptying it");
                lines.send("flush_all\r\n").await?;
            }
            if has_restarted || lines.next(host).await? == b"OK" {
                testing::reached("an old server is emptied for a dead router's debt");
                board.report(|reports| _ = reports.emptied.insert(orphan.clone()));
            }
        }
        Ok(())
    }

    /// Checks the first keys of its list against the hashing. A server gives one list at a time, and a bulk copy's goes first.
    async fn sample(&mut self) {
        let (host, routes) = (&*self.engine.host, self.engine.routes());
        let mut adoptions = routes.map.pools.iter().filter_map(|pool| pool.adoption.as_ref());
        let is_due = host.now() >= self.sample_at && self.sighting.sampled < SAMPLE.0 && !self.sighting.lacks_listing;
        let is_due = is_due && adoptions.all(|adoption| adoption.prefill.is_none());
        let Some(fleet) = routes.fleets.get(&self.id.pool).filter(|_| is_due).cloned() else { return };
        drop(routes);
        self.sample_at = host.now() + SAMPLE.1;
        let Ok(mut listing) = Listing::open(host, &self.target).await else {
            return self.sample_at = host.now() + PATIENCE;
        };
        let (mut sampled, mut misplaced) = (0, 0);
        while sampled < SAMPLE.0 {
            match listing.next(host).await {
                Ok(Some(entry)) => {
                    let server = fleet.placement.as_ref().map(|placement| placement.server_of(&entry.key) as u32);
                    (sampled, misplaced) = (sampled + 1, misplaced + u32::from(server != Some(self.id.number)));
                }
                Ok(None) => break,
                Err(error) => return self.sighting.lacks_listing = error.kind() == io::ErrorKind::Unsupported,
            }
        }
        (self.sighting.sampled, self.sighting.misplaced) = (sampled, misplaced);
    }
}
