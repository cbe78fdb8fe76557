//! Items per router CPU-second.

use anyhow::Result;
use cistern_harness::Server;
use tempfile::TempDir;

use crate::load::closed::fill;
use crate::load::{Rounds, Shape, Work};
use crate::node::speed::{Target, rate_and_p99};
use crate::report::{Table, row};
use crate::rig::proxies::{memcached_proxy, twemproxy};
use crate::rig::{self, Core};

pub fn run(rounds: Rounds) -> Result<Table> {
    let nodes = Core::Load.run(|| [(); 3].map(|()| rig::node(256, &[])));
    // Each proxy hashes in its own way, so each node holds every key.
    nodes.iter().try_for_each(|node| fill(node.address, Shape::SMALL, Work::KEYS))?;
    let (nodes, folder) = (rig::addresses(&nodes), TempDir::new()?);
    let proxies = Core::Server.run(|| {
        anyhow::Ok([
            Server::standalone_router(&nodes, &[], &["--threads", "1"]),
            twemproxy(&nodes, folder.path())?,
            memcached_proxy(&nodes, false, folder.path())?,
            memcached_proxy(&nodes, true, folder.path())?,
        ])
    })?;

    let names = ["Work", "Cistern", "twemproxy", "memcached's proxy", "The same, I/O thread"];
    let mut table = Table::new(&[&names[..], &["Ratio", "p99 ratio", "Target", "Met"]].concat());
    for ((name, work), target) in
        Work::GETS.into_iter().zip([Target(1.1, true), Target(1.5, false), Target(2.0, false)])
    {
        let samples = rounds.pinned(proxies.each_ref().map(|proxy| (proxy, work)))?;
        let best = samples[1..].iter().max_by(|a, b| a.rate().total_cmp(&b.rate())).expect("there are peers");
        table.add([row![name], samples.iter().map(rate_and_p99).collect(), target.judge(&samples[0], best)].concat());
    }
    Ok(table)
}
