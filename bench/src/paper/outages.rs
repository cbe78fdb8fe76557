//! Keeping the database safe when a cache is lost: the gutter (section 3.3), warm-up (4.3) and upgrades (6.4).

use anyhow::{Result, ensure};
use cistern_harness::Server;
use cistern_servermap::{Cluster, Handover, Phase};

use super::{Rows, hit_percent, line};
use crate::load::{LookAside, Sizes, Tally, Zipf, paced};
use crate::node::limits::memory_folder;
use crate::report::{Plot, grouped, percent, row};
use crate::rig;
use crate::rig::site::{self, Site};

const KEYS: u32 = 100_000;
const PAGE: usize = 100;
const PAGES_PER_SECOND: usize = 100;
/// Pages that warm a cache, and pages in each point of a plot.
const WARMING: usize = 10_000;
const POINT: usize = 25;
const INTERVAL: f64 = POINT as f64 / PAGES_PER_SECOND as f64;

struct Traffic(Zipf);

impl Traffic {
    fn warming(servers: &[&Server]) -> Result<Self> {
        let (mut zipf, mut clients) = (Zipf::new(KEYS), servers.iter().map(|s| LookAside::new(s)).collect::<Vec<_>>());
        for _ in 0..WARMING {
            let items = zipf.items(PAGE, "key", Sizes::REPLICATED);
            clients.iter_mut().try_for_each(|client| client.page(&items).map(drop))?;
        }
        Ok(Self(zipf))
    }

    /// Sends the same pages to the server with the mechanism off and to the one with it on.
    fn run(&mut self, servers: [&Server; 2], seconds: usize) -> Result<[Vec<Tally>; 2]> {
        let mut clients = servers.map(LookAside::new);
        let mut tallies = [(); 2].map(|()| vec![Tally::default(); seconds * PAGES_PER_SECOND / POINT]);
        for tick in paced(seconds, PAGES_PER_SECOND) {
            let items = self.0.items(PAGE, "key", Sizes::REPLICATED);
            for (client, tallies) in clients.iter_mut().zip(&mut tallies) {
                tallies[tick / POINT] += client.page_despite_errors(&items)?;
            }
        }
        Ok(tallies)
    }
}

fn hit_plot(title: &'static str, names: [&'static str; 2], tallies: &[Vec<Tally>; 2]) -> Option<Plot> {
    let lines = names.into_iter().zip(tallies).map(|(name, tallies)| (name, line(tallies, INTERVAL, hit_percent)));
    Some(Plot { title, x: "seconds", y: "hit rate, %", lines: lines.collect(), ..Plot::default() })
}

fn joined([off, on]: [Vec<Tally>; 2], [later_off, later_on]: [Vec<Tally>; 2]) -> [Vec<Tally>; 2] {
    [[off, later_off].concat(), [on, later_on].concat()]
}

/// Each cluster has one node, so every request is one that the dead node would have served.
pub fn gutter() -> Result<(Rows, Option<Plot>)> {
    let [mut off, mut on, gutter] = [(); 3].map(|()| rig::node(64, &[]));
    let pools = vec![
        site::pool("off", "", &[off.address]),
        site::pool("on", "", &[on.address]),
        site::gutter("on", gutter.address),
    ];
    let site = Site::publish(["off", "on"].map(site::cluster).into(), pools)?;
    let routers = ["off", "on"].map(|cluster| site.router(cluster));
    let mut traffic = Traffic::warming(&[&off, &on])?;
    let before = traffic.run(routers.each_ref(), 2)?;
    off.kill();
    on.kill();
    let after = traffic.run(routers.each_ref(), 20)?;

    let [off, on] = after.each_ref().map(|tallies| Tally::sum(tallies));
    let hits = [off, on].map(|tally| percent(tally.hit_ratio()));
    let rows = vec![
        row!["Gutter", "errors in the 20 s after a node dies", grouped(off.errors), grouped(on.errors), "99% fewer"],
        row!["Gutter", "hits on the dead node's keys in that time", hits[0], hits[1], "over 35% within 4 minutes"],
    ];
    Ok((rows, hit_plot("The keys of a node that dies at 2 s", ["no gutter", "gutter"], &joined(before, after))))
}

pub fn warmup() -> Result<(Rows, Option<Plot>)> {
    let (names, nodes) = (["warm", "off", "on"], [(); 3].map(|()| rig::node(64, &[])));
    let pools = names.iter().zip(&nodes).map(|(name, node)| site::pool(name, "", &[node.address])).collect();
    let handover = Some(Handover { from: "warm".to_owned(), phase: Phase::Copying, prefill: None });
    let clusters = vec![site::cluster("warm"), site::cluster("off"), Cluster { handover, ..site::cluster("on") }];
    let site = Site::publish(clusters, pools)?;
    let routers = ["off", "on"].map(|cluster| site.router(cluster));
    let tallies = Traffic::warming(&[&nodes[0]])?.run(routers.each_ref(), 10)?;

    let [off, on] = tallies.each_ref().map(|tallies| Tally::sum(tallies));
    ensure!(off.errors + on.errors == 0.0, "a router refused a fill");
    let spared = format!("{} ({} of off)", grouped(on.misses), percent(on.misses / off.misses));
    let measure = "database reads in a new cluster's first 10 s";
    let rows = vec![row!["Warm-up", measure, grouped(off.misses), spared, "warm in hours, not days"]];
    Ok((rows, hit_plot("A new cluster", ["no warm-up", "warm-up"], &tallies)))
}

pub fn upgrade() -> Result<(Rows, Option<Plot>)> {
    let folder = memory_folder()?;
    let mut nodes = [rig::node(64, &[]), rig::node(64, &["-e", &folder.path().join("cache").to_string_lossy()])];
    let mut traffic = Traffic::warming(&nodes.each_ref())?;
    let before = traffic.run(nodes.each_ref(), 2)?;
    let [off, on] = nodes.each_mut().map(|node| {
        let items = node.client().stat("curr_items");
        node.terminate();
        node.restart();
        percent(node.client().stat("curr_items") as f64 / items as f64)
    });
    let after = traffic.run(nodes.each_ref(), 8)?;

    let reads = after.each_ref().map(|tallies| grouped(Tally::sum(tallies).misses));
    let rows = vec![
        row!["Warm restart", "items kept across an upgrade", off, on, "the data stays live"],
        row!["Warm restart", "database reads in the next 8 s", reads[0], reads[1], "hours to refill without it"],
    ];
    Ok((rows, hit_plot("A node that restarts at 2 s", ["cold restart", "warm restart"], &joined(before, after))))
}
