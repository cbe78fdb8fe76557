//! The node's store beside the published policies.

use anyhow::Result;

use super::trace::{MEBIBYTES, Trace, both};
use super::{policies, simulate};
use crate::report::{Table, row};

pub fn run(traces: &[Trace]) -> Result<Table> {
    let names = policies::ALL.map(|(name, _)| name);
    let mut table = Table::new(&[&["Trace", "Sizes", "Cistern"], &names[..]].concat());
    let works = Vec::from_iter(traces.iter().flat_map(Trace::works));
    for cells in simulate::side_by_side(&works, |work| {
        let (ours, _) = simulate::store(work, MEBIBYTES[1])?;
        let theirs = policies::ALL.map(|(_, make)| both(simulate::policy(work, make, MEBIBYTES[1])));
        anyhow::Ok([row![work.trace.name, work.sizing, both(ours)], theirs.into()].concat())
    }) {
        table.add(cells?);
    }
    Ok(table)
}
