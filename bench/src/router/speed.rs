//! Items per router CPU-second.

use std::path::Path;

use anyhow::Result;
use cistern_harness::Server;

use crate::load::closed::fill;
use crate::load::{Rounds, Shape, Work};
use crate::node::speed::{Target, rate_and_p99};
use crate::report::{Table, row};
use crate::rig::{self, Core};

/// twemproxy's cheapest distribution, and one connection to each node, which batches best.
const TWEMPROXY: [&str; 4] = ["hash: fnv1a_64", "distribution: modula", "preconnect: true", "server_connections: 1"];

/// `earlier` is a folder with an earlier release's router, which then takes its turns too.
pub fn run(rounds: Rounds, earlier: Option<&Path>) -> Result<Table> {
    let nodes = Core::Load.run(|| [(); 3].map(|()| rig::node(256, &[])));
    // Each proxy hashes in its own way, so each node holds every key.
    nodes.iter().try_for_each(|node| fill(node.address, Shape::SMALL, Work::KEYS))?;
    let nodes = rig::addresses(&nodes);
    let flags = [&["-t", "1", "-m", "64"], &rig::WHOLE_PIPELINES[..]].concat();
    let proxies = Core::Server.run(|| {
        [
            Server::standalone_router(&nodes, &[], &["--threads", "1"]),
            Server::twemproxy(&nodes, &TWEMPROXY),
            Server::memcached_proxy(&nodes, false, &flags),
            Server::memcached_proxy(&nodes, true, &flags),
        ]
    });

    let list = format!("--nodes={}", Vec::from_iter(nodes.iter().map(ToString::to_string)).join(","));
    let earlier =
        earlier.map(|folder| Core::Server.run(|| Server::router_of(folder.join("cistern-router"), &[], &[&list])));

    let names = ["Work", "Cistern", "twemproxy", "memcached's proxy", "The same, I/O thread"];
    let mut table = Table::new(
        &[
            &names[..],
            &["Ratio", "p99 ratio", "Target", "Met"],
            &Vec::from_iter(earlier.as_ref().map(|_| "To the earlier release")),
        ]
        .concat(),
    );
    for ((name, work), target) in
        Work::GETS.into_iter().zip([Target(1.1, true), Target(1.5, false), Target(2.5, false)])
    {
        let [ours, first, second, third] = proxies.each_ref().map(|proxy| (proxy, work));
        let mut samples: Vec<_> = match &earlier {
            Some(earlier) => rounds.pinned([ours, first, second, third, (earlier, work)])?.into(),
            None => rounds.pinned([ours, first, second, third])?.into(),
        };
        let change =
            samples.split_off(4).iter().map(|earlier| format!("{:.2}", samples[0].against(earlier).0)).collect();
        let best = samples[1..].iter().max_by(|a, b| a.rate().total_cmp(&b.rate())).expect("there are peers");
        table.add(
            [row![name], samples.iter().map(rate_and_p99).collect(), target.judge(&samples[0], best), change].concat(),
        );
    }
    Ok(table)
}
