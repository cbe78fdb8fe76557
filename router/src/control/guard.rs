//! Decides whether the router may go on using its map.
//!
//! A router that hears from etcd may. So may one that reaches most of its nodes, since then it is etcd that has
//! failed. One that reaches neither is itself cut off, the others may have moved on without it, and it must stop.

use std::cell::Cell;
use std::time::{Duration, Instant};

use cistern_servermap::TRUST;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::link;
use crate::shared::Shared;

/// With less trust left than this, the nodes are asked.
const ASK_BELOW: Duration = Duration::from_millis(550);
const PROBE_TIMEOUT: Duration = Duration::from_millis(300);
const TICK: Duration = Duration::from_millis(50);
/// After a freeze, the nodes' word is taken only once this has passed and a new attempt to reach etcd has failed.
const THAW: Duration = Duration::from_millis(500);
const SAMPLE: usize = 9;

pub fn trust_map(shared: &Shared, asked: Instant) {
    let lapsed = !shared.map_trusted.holds(Instant::now());
    shared.map_trusted.extend_to(asked + TRUST);
    if lapsed && shared.map_trusted.holds(Instant::now()) {
        shared.update(|world| {
            if std::mem::take(&mut world.isolated) {
                info!("no longer isolated");
            }
        });
        shared.nudge();
    }
}

/// `etcd_failed` is when the last failed attempt to follow etcd began.
pub async fn run(shared: &Shared, etcd_failed: &Cell<Option<Instant>>) {
    let (mut awake, mut thawed) = (Instant::now(), None);
    loop {
        let started = Instant::now();
        if started - std::mem::replace(&mut awake, started) > TRUST {
            info!("this process was frozen; checking the map");
            thawed = Some(started);
        }
        let etcd_is_down = |at: Instant| started >= at + THAW && etcd_failed.get() >= Some(at);
        thawed = thawed.filter(|at| !shared.outages_trusted.holds(started) && !etcd_is_down(*at));
        let asks = thawed.is_none() && shared.map_trusted.left(started) < ASK_BELOW;
        let answered = asks && most_nodes_answer(shared).await;
        if answered {
            trust_map(shared, started);
        } else if asks && started.elapsed() < TRUST && !shared.map_trusted.holds(Instant::now()) {
            shared.update(|world| {
                if world.map.is_some() && !std::mem::replace(&mut world.isolated, true) {
                    warn!("neither etcd nor most cache nodes answer; serving only misses and errors");
                }
            });
        }
        sleep(TICK).await;
    }
}

async fn most_nodes_answer(shared: &Shared) -> bool {
    let Some(map) = shared.world.borrow().map.clone() else { return false };
    let own = map.cluster(&shared.clusters[0]);
    let sibling = own.and_then(|cluster| map.cluster(&cluster.handover.as_ref()?.from));
    let slots = own.into_iter().chain(sibling).flat_map(|cluster| map.pools_of(cluster)).flat_map(|pool| pool.slots());
    let addresses: Vec<_> = slots.filter(|(_, slot)| slot.up).filter_map(|(_, slot)| slot.address.as_deref()).collect();
    let sample = fastrand::choose_multiple(addresses, SAMPLE);
    let needed = sample.len() / 2 + 1;
    let probes: FuturesUnordered<_> =
        sample.into_iter().map(|address| timeout(PROBE_TIMEOUT, link::ping(shared, address))).collect();
    probes.filter(|answer| std::future::ready(matches!(answer, Ok(Ok(()))))).take(needed).count().await == needed
}
