//! Items per server CPU-second.

use std::path::Path;

use anyhow::{Result, ensure};
use cistern_harness::Server;

use crate::load::closed::fill;
use crate::load::{Rounds, Samples, Shape, Work};
use crate::report::{Table, Time, row, thousands, verdict};
use crate::rig::{self, Core, responder};

/// A ratio of items per CPU-second to reach, and whether p99 must be no worse too.
#[derive(Clone, Copy)]
pub struct Target(pub f64, pub bool);

impl Target {
    /// The cells for the two ratios, the target and the verdict.
    pub fn judge(self, ours: &Samples, peer: &Samples) -> Vec<String> {
        let (Self(least, with_p99), (ratio, p99)) = (self, ours.against(peer));
        let target = format!("{least:.1}{}", if with_p99 { ", p99 no worse" } else { "" });
        row![format!("{ratio:.2}"), format!("{p99:.2}"), target, verdict(ratio >= least && (!with_p99 || p99 <= 1.0))]
    }
}

pub fn rate_and_p99(samples: &Samples) -> String {
    format!("{} ({})", thousands(samples.rate()), Time(samples.p99()))
}

/// `earlier` is a folder with an earlier release's node, which then takes its turns too.
pub fn run(rounds: Rounds, earlier: Option<&Path>) -> Result<Table> {
    let headings =
        ["Work", "Cistern", "memcached", "Floor", "Ratio", "p99 ratio", "Target", "Met", "To the earlier release"];
    let mut table = Table::new(&headings[..headings.len() - usize::from(earlier.is_none())]);
    let floor = Core::Server.run(responder::start);
    let mut compare = |servers: &[Server], name: &str, work, target: Target| {
        let [node, memcached, floor] = [&servers[0], &servers[1], &floor].map(|server| (server, work));
        let mut samples: Vec<_> = match servers.get(2) {
            Some(earlier) => rounds.pinned([node, memcached, floor, (earlier, work)])?.into(),
            None => rounds.pinned([node, memcached, floor])?.into(),
        };
        let change =
            samples.split_off(3).iter().map(|earlier| format!("{:.2}", samples[0].against(earlier).0)).collect();
        let figures = samples.iter().map(rate_and_p99).collect();
        table.add([row![name], figures, target.judge(&samples[0], &samples[1]), change].concat());
        anyhow::Ok(())
    };
    let with_earlier = |rivals: [Server; 2], mebibytes| {
        let earlier = earlier.map(|folder| Core::Server.run(|| rig::node_in(folder, mebibytes)));
        Vec::from_iter(rivals.into_iter().chain(earlier))
    };

    let roomy = with_earlier(rig::rivals(512, &[]), 512);
    roomy.iter().try_for_each(|server| fill(server.address, Shape::SMALL, Work::KEYS))?;
    for ((name, work), target) in
        Work::GETS.into_iter().zip([Target(1.0, true), Target(1.1, false), Target(2.0, false)])
    {
        compare(&roomy, name, work, target)?;
    }
    drop(roomy);

    let full = with_earlier(rig::evicting_rivals(64), 64);
    for server in &full {
        fill(server.address, Shape::SMALL, Work::KEYS * 3 / 2)?;
        ensure!(server.client().stat("evictions") > 0, "the cache is not full");
    }
    compare(&full, "sets pipelined 32 deep, evicting", Work::SETS, Target(1.5, false))?;
    Ok(table)
}
