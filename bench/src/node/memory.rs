//! Resident bytes for each item, in caches that are full and evicting.

use anyhow::{Context, Result, ensure};
use cistern_harness::Server;

use crate::load::Shape;
use crate::load::closed::fill;
use crate::report::{Table, grouped, row, verdict};
use crate::rig;

const MEBIBYTES: u32 = 256;

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Key + value", "Cistern", "memcached", "Items per byte, ratio", "Target", "Met"]);
    for (key, value, target) in [(20, 32, 1.4), (24, 135, 1.2), (24, 1000, 1.05)] {
        let [ours, theirs] =
            rig::evicting_rivals(MEBIBYTES).map(|server| bytes_per_item(&server, Shape { key, value }));
        let (ours, theirs) = (ours.context("filling the node")?, theirs.context("filling memcached")?);
        let [shape, ratio] = [format!("{key} B + {} B", grouped(value as f64)), format!("{:.2}", theirs / ours)];
        let bytes = |bytes| format!("{} B", grouped(bytes));
        table.add(row![shape, bytes(ours), bytes(theirs), ratio, target, verdict(theirs / ours >= target)]);
    }
    Ok(table)
}

fn bytes_per_item(server: &Server, shape: Shape) -> Result<f64> {
    // The keys and values alone would fill the memory, so either server has to evict.
    fill(server.address, shape, (u64::from(MEBIBYTES) << 20) / (shape.key + shape.value) as u64)?;
    let mut client = server.client();
    ensure!(client.stat("evictions") > 0, "the cache is not full");
    Ok(rig::resident_bytes(server)? / client.stat("curr_items") as f64)
}
