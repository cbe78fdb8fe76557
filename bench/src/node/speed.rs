//! Items per server CPU-second.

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

pub fn run(rounds: Rounds) -> Result<Table> {
    let mut table = Table::new(&["Work", "Cistern", "memcached", "Floor", "Ratio", "p99 ratio", "Target", "Met"]);
    let floor = Core::Server.run(responder::start);
    let mut compare = |[node, memcached]: &[Server; 2], name: &str, work, target: Target| {
        let samples = rounds.pinned([(node, work), (memcached, work), (&floor, work)])?;
        let figures = samples.iter().map(rate_and_p99).collect();
        table.add([row![name], figures, target.judge(&samples[0], &samples[1])].concat());
        anyhow::Ok(())
    };

    let roomy = rig::rivals(512, &[]);
    roomy.iter().try_for_each(|server| fill(server.address, Shape::SMALL, Work::KEYS))?;
    for ((name, work), target) in
        Work::GETS.into_iter().zip([Target(1.0, true), Target(1.1, false), Target(2.0, false)])
    {
        compare(&roomy, name, work, target)?;
    }
    drop(roomy);

    let full = rig::evicting_rivals(64);
    for server in &full {
        fill(server.address, Shape::SMALL, Work::KEYS * 3 / 2)?;
        ensure!(server.client().stat("evictions") > 0, "the cache is not full");
    }
    compare(&full, "sets pipelined 32 deep, evicting", Work::SETS, Target(1.5, false))?;
    Ok(table)
}
