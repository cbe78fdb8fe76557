//! Keeps the world in step with etcd, and etcd in step with the ledger.

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use cistern_servermap::etcd::{Connector, Error, LEASE_TTL, Lease, Mirror, Options};
use cistern_servermap::{Incarnation, Phase, Presence, Reads, SlotId, TRUST};
use tokio::time::{sleep, sleep_until};
use tracing::{info, warn};

use crate::shared::{OutageView, Shared, Stage};

const CONFIRM_INTERVAL: Duration = Duration::from_millis(200);
const RENEW_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// A router that has not acknowledged an outage in this time has stopped trusting its own view.
const SETTLE_TIME: Duration = Duration::from_secs(1);

/// What outlives one connection to etcd.
struct Follower<'a> {
    shared: &'a Shared,
    name: String,
    origin: Option<u64>,
    /// The debts and the routers that etcd last showed, in case it is wiped.
    debts: Vec<(SlotId, Incarnation)>,
    routers: Vec<Incarnation>,
    /// When this router learned of each outage, by name.
    learned: HashMap<u64, Instant>,
    /// After a wipe, routers that are not yet back have no presence to withhold an acknowledgement with. No outage
    /// settles until they are back, or until this time.
    roll_call_ends: Instant,
}

/// Sets `failed` to the start of each attempt that fails.
pub async fn follow(shared: &Shared, options: Options, namespace: &str, name: String, failed: &Cell<Option<Instant>>) {
    let mut connector = Connector::new(options);
    let mut follower = Follower {
        shared,
        name,
        origin: None,
        debts: Vec::new(),
        routers: Vec::new(),
        learned: HashMap::new(),
        roll_call_ends: Instant::now(),
    };
    let mut last_error = String::new();
    while shared.world.borrow().stage != Stage::Stopped {
        let started = Instant::now();
        let session = async {
            let mut mirror = Mirror::open(connector.connect().await?, namespace).await?;
            let lease = follower.join(&mut mirror).await?;
            info!(incarnation = %shared.incarnation, "following etcd");
            last_error.clear();
            follower.run(mirror, lease).await
        };
        let Err(error) = session.await else { return };
        if error.to_string() != last_error {
            warn!(%error, "cannot follow etcd; serving from the last map");
            last_error = error.to_string();
        }
        failed.set(Some(started));
        // A member that was silent has cost time enough.
        if !matches!(error, Error::Timeout) {
            sleep(RETRY_INTERVAL).await;
        }
    }
}

impl Follower<'_> {
    /// Takes a lease and appears in etcd. If etcd has been wiped, puts back every debt that this router knew of: a
    /// living owner takes its own over again, and the operator settles the others.
    async fn join(&mut self, mirror: &mut Mirror) -> Result<Lease, Error> {
        let lease = mirror.grant_lease().await?;
        mirror.announce(self.shared.incarnation, &self.presence(0, None), &lease).await?;
        mirror.ensure_origin().await?;
        if self.origin.is_some() && mirror.origin != self.origin {
            warn!("etcd has lost its data; recording the known debts again");
            self.roll_call_ends = Instant::now() + LEASE_TTL;
            // Each outage gets a new name: another router may have seen it end, and stopped invalidating its entries.
            for (slot, debtor) in &self.debts {
                mirror.record_debt(slot, *debtor, fastrand::u64(..)).await?;
            }
        }
        self.origin = mirror.origin;
        Ok(lease)
    }

    async fn run(&mut self, mut mirror: Mirror, mut lease: Lease) -> Result<(), Error> {
        let shared = self.shared;
        let mut worlds = shared.world.subscribe();
        let (mut confirm_at, mut renew_at) = (Instant::now(), Instant::now());
        // Worlds that some worker has yet to apply, each with the latest outage in it.
        let mut unapplied = VecDeque::new();
        let (mut seen, mut reads) = (0, None);
        loop {
            let now = Instant::now();
            if now >= renew_at {
                lease.renew().await?;
                reads = self.reads(&mirror);
            }
            if now >= confirm_at {
                mirror.confirm().await?;
            }
            if mirror.origin != self.origin {
                return Err(Error::WatchEnded);
            }
            let generation = self.publish(&mirror);
            // Only now, since the ledger has just learned of any debt that was forgiven while the router was away.
            if now >= renew_at {
                renew_at = now + RENEW_INTERVAL;
                shared.debts_trusted.extend_to(now + LEASE_TTL - RENEW_INTERVAL / 2);
            }
            if now >= confirm_at {
                confirm_at = now + CONFIRM_INTERVAL;
                shared.outages_trusted.extend_to(now + TRUST);
                super::guard::trust_map(shared, now);
            }

            let latest = mirror.live.outages.values().map(|outage| outage.revision).max().unwrap_or(0);
            if latest > unapplied.back().map_or(seen, |(_, revision)| *revision) {
                unapplied.push_back((generation, latest));
            }
            let applied = shared.slowest(|worker| &worker.generation);
            while let Some((_, revision)) = unapplied.pop_front_if(|(generation, _)| *generation <= applied) {
                seen = revision;
            }

            let stopped = worlds.borrow_and_update().stage == Stage::Stopped;
            if self.write_one_debt(&mut mirror).await? {
                continue;
            }
            if stopped {
                return mirror.revoke(lease).await;
            }
            let presence = self.presence(seen, reads);
            if mirror.live.routers.get(&shared.incarnation) != Some(&presence) {
                mirror.announce(shared.incarnation, &presence, &lease).await?;
                continue;
            }
            tokio::select! {
                watched = mirror.next() => watched?,
                () = shared.attention.notified() => {}
                _ = worlds.changed() => {}
                () = sleep_until(confirm_at.into()) => {}
            }
        }
    }

    /// Gives the workers what the mirror shows, and returns that world's generation.
    fn publish(&mut self, mirror: &Mirror) -> u64 {
        let (shared, live, now) = (self.shared, &mirror.live, Instant::now());
        self.debts = live.each_debt().map(|(slot, debtor)| (slot.clone(), debtor)).collect();
        let all_back = now >= self.roll_call_ends || self.routers.iter().all(|id| live.routers.contains_key(id));
        if all_back {
            (self.roll_call_ends, self.routers) = (now, live.routers.keys().copied().collect());
        }
        self.learned.retain(|name, _| live.outages.values().any(|outage| outage.name == *name));
        let all_seen = live.routers.values().map(|router| router.seen).min();
        let first = live.routers.iter().find(|(_, router)| router.cluster == shared.clusters[0]).map(|(id, _)| *id);
        shared.update(|world| {
            let was_settled = |slot, name| world.outages.get(slot) == Some(&OutageView { name, settled: true });
            let outages = live.outages.iter().map(|(slot, outage)| {
                let age = now - *self.learned.entry(outage.name).or_insert(now);
                let known = all_seen >= Some(outage.revision) || age >= SETTLE_TIME;
                let settled = was_settled(slot, outage.name) || (all_back && known);
                (slot.clone(), OutageView { name: outage.name, settled })
            });
            world.outages = outages.collect();
            // With no map in etcd, the last one still serves.
            world.map = mirror.map.clone().or(world.map.take());
            world.prefills_for = if first == Some(shared.incarnation) { shared.clusters.clone() } else { Vec::new() };
        });
        let generation = shared.world.borrow().generation;
        if shared.ledger.note_records(generation, |slot| live.owes(shared.incarnation, slot)) {
            shared.nudge();
        }
        generation
    }

    /// Makes one write towards etcd showing what the ledger does. Returns whether there was one to make.
    async fn write_one_debt(&self, mirror: &mut Mirror) -> Result<bool, Error> {
        let (me, owed) = (self.shared.incarnation, self.shared.ledger.slots());
        if let Some(slot) = owed.iter().find(|slot| !mirror.live.owes(me, slot)) {
            mirror.record_debt(slot, me, fastrand::u64(..)).await?;
            info!(%slot, "recorded a debt");
            return Ok(true);
        }
        let paid = mirror.live.each_debt().find(|(slot, debtor)| *debtor == me && !owed.contains(slot));
        let Some(slot) = paid.map(|(slot, _)| slot.clone()) else { return Ok(false) };
        mirror.clear_debt(&slot, me).await?;
        info!(%slot, "cleared a debt");
        Ok(true)
    }

    /// The operator needs hit rates only to judge a warm-up. At other times a router at rest writes nothing.
    fn reads(&self, mirror: &Mirror) -> Option<Reads> {
        let handovers = mirror.map.iter().flat_map(|map| &map.clusters).filter_map(|cluster| cluster.handover.as_ref());
        handovers.into_iter().any(|handover| handover.phase == Phase::Copying).then(|| self.shared.reads())
    }

    fn presence(&self, seen: i64, reads: Option<Reads>) -> Presence {
        let shared = self.shared;
        let (epoch, prefilled) = (shared.slowest(|worker| &worker.epoch), shared.prefilled.lock().clone());
        Presence { name: self.name.clone(), cluster: shared.clusters[0].clone(), seen, epoch, prefilled, reads }
    }
}
