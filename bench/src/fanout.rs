//! The time from publishing a map until each watcher has parsed it.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cistern_servermap::ServerMap;
use cistern_servermap::etcd::Mirror;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::report::{Table, Time, grouped, quantile, row, verdict};
use crate::rig::site;

const WATCHERS: usize = 200;
const MAPS: u64 = 30;

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Slots", "Map", "Median", "p99", "Slowest", "Target", "Met"]);
    for slots in [100, 1000] {
        let (etcd, map) = (site::start_etcd()?, map_of(slots));
        let size = format!("{} KiB", map.to_json().len() >> 10);
        let delays = Runtime::new()?.block_on(async {
            let mut watchers = Vec::new();
            for _ in 0..WATCHERS {
                watchers.push(site::mirror(&etcd).await?);
            }
            delays(site::mirror(&etcd).await?, watchers, map).await
        })?;
        let [middle, p99, slowest] = [0.5, 0.99, 1.0].map(|share| Time(quantile(delays.iter().copied(), share)));
        table.add(row![grouped(slots.into()), size, middle, p99, slowest, "p99 under 250 ms", verdict(p99.0 < 0.25)]);
    }
    Ok(table)
}

/// A map of the size that the operator writes. Nothing connects to its addresses.
fn map_of(slots: u32) -> ServerMap {
    let address = |slot| SocketAddr::from((Ipv4Addr::from_bits(0x7f64_6400 + slot), 11211));
    let mut pool = site::pool("main", "", &(0..slots).map(address).collect::<Vec<_>>());
    pool.layout
        .iter_mut()
        .flat_map(|layout| &mut layout.slots)
        .for_each(|slot| slot.identity = Some(fastrand::u64(..)));
    ServerMap { clusters: vec![site::cluster("main")], pools: vec![pool], ..ServerMap::default() }
}

async fn delays(mut publisher: Mirror, mut watchers: Vec<Mirror>, mut map: ServerMap) -> Result<Vec<f64>> {
    let mut delays = Vec::new();
    for epoch in 1..=MAPS {
        map.epoch = epoch;
        let started = Instant::now();
        let watch = |mut watcher: Mirror| async move {
            while watcher.map.as_ref().is_none_or(|map| map.epoch < epoch) {
                watcher.next().await.context("a watch failed")?;
            }
            anyhow::Ok((watcher, started.elapsed().as_secs_f64()))
        };
        let waiting: JoinSet<_> = watchers.drain(..).map(watch).collect();
        ensure!(publisher.publish(&map).await?, "another map was published");
        for arrival in waiting.join_all().await {
            let (watcher, delay) = arrival?;
            watchers.push(watcher);
            delays.push(delay);
        }
    }
    Ok(delays)
}
