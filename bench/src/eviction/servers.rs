//! The node, memcached and Redis on a trace, at equal resident memory.

use std::path::Path;

use anyhow::{Result, ensure};
use cistern_harness::{Server, free_address, tool};

use super::replay::{self, Dialect};
use super::trace::{MEBIBYTES, Trace, Work, both};
use super::{policies, simulate};
use crate::load::Tally;
use crate::report::{MIB, Plot, Table, row, verdict};
use crate::rig;

const TARGET: f64 = 0.88;

#[derive(Clone, Copy)]
struct Run {
    score: Tally,
    /// At the end, in MiB.
    resident: f64,
}

fn measure(work: &Work<'_>, server: &Server, dialect: Dialect) -> Result<Run> {
    let score = replay::run(work, server, dialect)?;
    ensure!(
        score.errors < score.misses / 100.0,
        "a server refused {} fills, which would count against it",
        score.errors
    );
    Ok(Run { score, resident: rig::resident_bytes(server)? / MIB })
}

fn redis(mebibytes: u32) -> Server {
    let address = free_address();
    let (ip, port, memory) = (address.ip().to_string(), address.port().to_string(), format!("{mebibytes}mb"));
    let settings =
        [("bind", &*ip), ("port", &port), ("maxmemory", &memory), ("maxmemory-policy", "allkeys-lfu"), ("save", "")];
    Server::start(
        address,
        tool("redis-server"),
        settings.into_iter().flat_map(|(name, value)| [format!("--{name}"), value.into()]),
    )
}

/// memcached runs first, and the node then gets the largest `-m` that keeps it within memcached's resident size.
fn compare(work: &Work<'_>, mebibytes: u32) -> Result<[Run; 4]> {
    let memcached = measure(work, &rig::memcached(mebibytes, &[]), Dialect::Memcached)?;
    let empty = rig::resident_bytes(&rig::node(mebibytes, &[]))? / MIB;
    let mut room = (memcached.resident - empty).round() as u32;
    let node = loop {
        match measure(work, &rig::node(room, &[]), Dialect::Memcached)? {
            node if node.resident <= memcached.resident => break node,
            _ => room -= 1,
        }
    };
    let redis = measure(work, &redis(mebibytes), Dialect::Redis)?;
    Ok([memcached, node, redis, Run { score: simulate::policy(work, policies::BELADY, room), resident: node.resident }])
}

pub fn run(traces: &[Trace], plots: Option<&Path>) -> Result<Table> {
    let mut table =
        Table::new(&["Trace", "Sizes", "Resident MiB", "Cistern", "memcached", "Redis", "Belady", "Ratio", "Met"]);
    for (work, file) in traces.iter().flat_map(|trace| trace.works().into_iter().zip(["mixed", "equal"])) {
        let sizes = Result::<Vec<_>>::from_iter(simulate::side_by_side(&MEBIBYTES, |size| compare(&work, *size)))?;
        for [memcached, node, redis, belady] in &sizes {
            let resident = format!("{:.1}, {:.1}, {:.0}", node.resident, memcached.resident, redis.resident);
            let ratio = node.score.misses / memcached.score.misses;
            let met = verdict(ratio <= TARGET);
            let [node, memcached, redis, belady] = [node, memcached, redis, belady].map(|run| both(run.score));
            table.add(row![
                work.trace.name,
                work.sizing,
                resident,
                node,
                memcached,
                redis,
                belady,
                format!("{ratio:.2}"),
                met
            ]);
        }
        if let Some(folder) = plots {
            let line = |server: usize| {
                sizes.iter().map(|runs| (runs[server].resident, runs[server].score.miss_ratio() * 100.0)).collect()
            };
            let lines =
                ["memcached", "Cistern", "Redis, allkeys-lfu", "Belady"].into_iter().zip((0..4).map(line)).collect();
            let title = format!("{}, {} values", work.trace.name, work.sizing).leak();
            let plot = Plot { title, x: "resident memory, MiB", y: "misses, %", lines, ..Plot::default() };
            plot.write(&folder.join(format!("misses-{}-{file}.svg", work.trace.name)))?;
        }
    }
    Ok(table)
}
