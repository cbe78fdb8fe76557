//! The paper's claims, each tried on real processes with its mechanism off and on.

mod allocation;
mod batching;
mod leases;
mod outages;
mod pools;
mod transport;

use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::load::Tally;
use crate::name_of;
use crate::report::{Plot, Table};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Claim {
    Leases,
    Gutter,
    Warmup,
    Pools,
    Replication,
    Window,
    Udp,
    Batching,
    Rebalancing,
    Transient,
    Upgrade,
}

/// Rows of the claim, the measure, its value with the mechanism off and on, and the paper's figure.
type Rows = Vec<Vec<String>>;

/// Tries the chosen claims, or all if there are none, and writes their plots under `docs`.
pub fn run(chosen: &[Claim], docs: Option<&Path>) -> Result<Table> {
    let mut table = Table::new(&["Mechanism", "Measure", "Off", "On", "The paper"]);
    for claim in if chosen.is_empty() { Claim::value_variants() } else { chosen } {
        let name = name_of(claim);
        let (rows, plot): (Rows, Option<Plot>) = match claim {
            Claim::Leases => leases::run(),
            Claim::Gutter => outages::gutter(),
            Claim::Warmup => outages::warmup(),
            Claim::Pools => pools::churn(),
            Claim::Replication => pools::replication(),
            Claim::Window => transport::window(),
            Claim::Udp => transport::udp(),
            Claim::Batching => batching::run(),
            Claim::Rebalancing => allocation::rebalancing(),
            Claim::Transient => allocation::transient(),
            Claim::Upgrade => outages::upgrade(),
        }
        .with_context(|| format!("the {name} trial failed"))?;
        rows.into_iter().for_each(|row| table.add(row));
        if let Some((plot, docs)) = plot.zip(docs) {
            plot.write(&docs.join(format!("plots/{name}.svg")))?;
        }
    }
    Ok(table)
}

/// A line through a figure of each tally, placed at the end of its interval.
fn line(tallies: &[Tally], interval: f64, figure: impl Fn(Tally) -> f64) -> Vec<(f64, f64)> {
    (1..).zip(tallies).map(|(number, tally)| (f64::from(number) * interval, figure(*tally))).collect()
}

fn hit_percent(tally: Tally) -> f64 {
    tally.hit_ratio() * 100.0
}

fn miss_percent(tally: Tally) -> f64 {
    tally.miss_ratio() * 100.0
}
