//! Miss ratio at equal resident memory, as the sizes shift from one of the paper's pools to another.

use anyhow::Result;
use cistern_harness::Server;

use crate::load::{LookAside, Sizes, Tally, Zipf, paced};
use crate::report::{Table, mebibytes, percent, row, verdict};
use crate::rig;

const MEBIBYTES: u32 = 64;
/// memcached keeps its index outside `-m`. This much more brings a node to just under the same resident size.
const INDEX_MEBIBYTES: u32 = 1;
/// memcached moves slabs by the clock, so the requests are paced to give it time.
const SECONDS: usize = 40;
const PAGES_PER_SECOND: usize = 500;
const PAGE: usize = 100;

/// Sends all servers the same requests, for new keys of other sizes from midway. Returns a tally for each second.
pub fn shifting<const N: usize>(servers: &[Server; N], seconds: usize, sizes: [Sizes; 2]) -> Result<[Vec<Tally>; N]> {
    let (mut clients, mut zipf) = (servers.each_ref().map(LookAside::new), Zipf::new(1_000_000));
    let mut tallies = std::array::from_fn(|_| vec![Tally::default(); seconds]);
    for second in paced(seconds, PAGES_PER_SECOND).map(|tick| tick / PAGES_PER_SECOND) {
        let half = second * 2 / seconds;
        let items = zipf.items(PAGE, ["earlier", "shifted"][half], sizes[half]);
        for (client, tallies) in clients.iter_mut().zip(&mut tallies) {
            tallies[second] += client.page(&items)?;
        }
    }
    Ok(tallies)
}

pub fn run() -> Result<Table> {
    let eager = rig::memcached(MEBIBYTES, &["-o", "slab_automove_window=3"]);
    let servers = [rig::node(MEBIBYTES + INDEX_MEBIBYTES, &[]), rig::memcached(MEBIBYTES, &[]), eager];
    let tallies = shifting(&servers, SECONDS, [Sizes::WILDCARD, Sizes::APP])?;

    let mut table = Table::new(&["Measure", "Cistern", "memcached", "memcached, 3 s window", "Target", "Met"]);
    let judged = |name: &str, [ours, stock, eager]: [f64; 3], show: fn(f64) -> String| {
        row![name, show(ours), show(stock), show(eager), "no higher", verdict(ours <= stock.min(eager))]
    };
    let [ours, stock, eager] = servers.each_ref().map(|server| rig::resident_bytes(server));
    table.add(judged("resident memory", [ours?, stock?, eager?], mebibytes));
    let ratios = |from, to| tallies.each_ref().map(|tallies| Tally::sum(&tallies[from..to]).miss_ratio());
    table.add(judged("misses", ratios(0, SECONDS), percent));
    for (name, end) in [("in the last 5 s before the shift", SECONDS / 2), ("in the last 5 s of the run", SECONDS)] {
        table.add(judged(name, ratios(end - 5, end), percent));
    }
    let [ours, stock, eager] = tallies.each_ref().map(|tallies| percent(Tally::sum(tallies).byte_ratio()));
    table.add(row!["missed bytes", ours, stock, eager, "", ""]);
    Ok(table)
}
