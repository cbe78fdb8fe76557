//! Resident bytes for each item, in caches that are full and evicting.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use cistern_harness::Server;

use crate::load::Shape;

use crate::report::{Table, grouped, row, verdict};
use crate::rig;

const MEBIBYTES: u32 = 256;

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Key + value", "Cistern", "memcached", "Items per byte, ratio", "Target", "Met"]);
    for (key, value, target) in [(20, 32, 1.5), (24, 135, 1.25), (24, 1000, 1.1)] {
        let [ours, theirs] = rig::rivals(MEBIBYTES, &[]).map(|server| bytes_per_item(&server, Shape { key, value }));
        let (ours, theirs) = (ours.context("filling the node")?, theirs.context("filling memcached")?);
        let [shape, ratio] = [format!("{key} B + {} B", grouped(value as f64)), format!("{:.2}", theirs / ours)];
        let bytes = |bytes| format!("{} B", grouped(bytes));
        table.add(row![
            shape,
            bytes(ours),
            bytes(theirs),
            ratio,
            format!("{target:.2}"),
            verdict(theirs / ours >= target)
        ]);
    }
    Ok(table)
}

/// Offers the server `keys` items. memcached refuses some once it is full, which does not change what an item costs.
fn flood(server: &Server, shape: Shape, keys: u64) -> Result<()> {
    const BATCH: u64 = 500;
    let (mut stream, value) = (BufReader::new(TcpStream::connect(server.address)?), "v".repeat(shape.value));
    for batch in 0..keys.div_ceil(BATCH) {
        let mut sets = Vec::new();
        for key in batch * BATCH..(batch + 1) * BATCH {
            write!(sets, "set {key:0width$} 0 0 {}\r\n{value}\r\n", shape.value, width = shape.key)?;
        }
        stream.get_mut().write_all(&sets)?;
        let mut lines = (&mut stream).lines();
        for _ in 0..BATCH {
            let reply = lines.next().context("the server closed the connection")??;
            ensure!(reply == "STORED" || reply.starts_with("SERVER_ERROR out of memory"), "a wrong reply: {reply}");
        }
    }
    Ok(())
}

fn bytes_per_item(server: &Server, shape: Shape) -> Result<f64> {
    // The keys and values alone would fill the memory, so either server has to evict.
    flood(server, shape, (u64::from(MEBIBYTES) << 20) / (shape.key + shape.value) as u64)?;
    let mut client = server.client();
    ensure!(client.stat("evictions") > 0, "the cache is not full");
    Ok(rig::resident_bytes(server)? / client.stat("curr_items") as f64)
}
