//! The misses that a node expects with other memory, beside those of a node that has it.

use anyhow::Result;

use super::simulate;
use super::trace::{MEBIBYTES, Trace};
use crate::report::{Table, percent, row, verdict};

const MOST_POINTS: f64 = 2.0;

pub fn run(traces: &[Trace]) -> Result<Table> {
    let mut table = Table::new(&[
        "Trace",
        "Sizes",
        "Memory",
        "Misses",
        "At half",
        "At twice",
        "At four times",
        "Worst, points",
        "Met",
    ]);
    let sizes = Vec::from_iter((0..MEBIBYTES.len() + 3).map(|doublings| (MEBIBYTES[0] / 2) << doublings));
    for work in traces.iter().flat_map(Trace::works) {
        let runs = Result::<Vec<_>>::from_iter(simulate::side_by_side(&sizes, |size| simulate::store(&work, *size)))?;
        for (mebibytes, runs) in MEBIBYTES.into_iter().zip(runs.windows(4)) {
            let (score, curve) = runs[1];
            let changes = [curve.lost_at_half as f64, -(curve.won_at_double as f64), -(curve.won_at_quadruple as f64)];
            let expected = changes.map(|change| ((score.misses + change) / score.reads).max(0.0));
            let pairs = expected.into_iter().zip([0, 2, 3].map(|run| runs[run].0.miss_ratio()));
            let worst = pairs.clone().map(|(expected, real)| (expected - real).abs() * 100.0).fold(0.0, f64::max);
            let start = row![work.trace.name, work.sizing, format!("{mebibytes} MiB"), percent(score.miss_ratio())];
            let pairs = pairs.map(|(expected, real)| format!("{} ({})", percent(expected), percent(real))).collect();
            table.add([start, pairs, row![format!("{worst:.1}"), verdict(worst <= MOST_POINTS)]].concat());
        }
    }
    Ok(table)
}
