//! The adaptive slab allocator (section 6.2) and the transient item cache (6.3). A node has no switch for either, so
//! memcached with its own counterpart turned off stands for a node without.

use anyhow::Result;
use cistern_harness::Server;

use super::{Rows, line, miss_percent};
use crate::load::{Item, LookAside, Sizes, Tally, paced};
use crate::node::misses::shifting;
use crate::report::{Plot, percent, row};
use crate::rig;

pub fn rebalancing() -> Result<(Rows, Option<Plot>)> {
    let servers = [rig::memcached(64, &["-o", "slab_automove=0"]), rig::node(64, &[])];
    let [off, on] = shifting(&servers, 30, [Sizes::WILDCARD, Sizes::APP])?;
    let settled = |tallies: &[Tally]| percent(Tally::sum(&tallies[tallies.len() - 5..]).miss_ratio());
    let rows =
        vec![row!["Slab rebalancing", "misses after item sizes shift", settled(&off), settled(&on), "no figure"]];
    let misses = |tallies: &[Tally]| line(tallies, 1.0, miss_percent);
    let lines = vec![("memcached, slab_automove=0", misses(&off)), ("Cistern", misses(&on))];
    let title = "New keys with other sizes from 15 s";
    Ok((rows, Some(Plot { title, x: "seconds", y: "miss ratio, %", lines, ..Plot::default() })))
}

const SECONDS: usize = 45;
const TICKS_PER_SECOND: usize = 10;
/// Each tick stores this many new items, 6% of them short-lived. The run stores a little more than a cache holds.
const LASTING: u64 = 47;
const SHORT_LIVED: u64 = 3;
const VALUE: usize = 700;
const TTL: u32 = 2;

fn family(name: &str, per_tick: u64, ticks: std::ops::Range<usize>, ttl: u32) -> Vec<Item> {
    let numbers = ticks.start as u64 * per_tick..ticks.end as u64 * per_tick;
    numbers.map(|number| Item { ttl, ..Item::new(name, number, VALUE) }).collect()
}

pub fn transient() -> Result<(Rows, Option<Plot>)> {
    let lazy = rig::memcached(16, &["-o", "no_lru_crawler,no_lru_maintainer"]);
    let servers = [(rig::node(16, &[]), 0), (lazy, TTL), (rig::node(16, &[]), TTL)];
    let mut clients = servers.each_ref().map(|(server, ttl)| (LookAside::new(server), *ttl, Tally::default()));
    for tick in paced(SECONDS, TICKS_PER_SECOND) {
        for (client, ttl, rereads) in &mut clients {
            client.page(&family("lasting", LASTING, tick..tick + 1, 0))?;
            client.page(&family("passing", SHORT_LIVED, tick..tick + 1, *ttl))?;
            // A short-lived item is of use for half a second.
            if let Some(earlier) = tick.checked_sub(TICKS_PER_SECOND / 2) {
                *rereads += client.page(&family("passing", SHORT_LIVED, earlier..earlier + 1, *ttl))?;
            }
        }
    }
    let [forever, lazy, on] = servers.each_ref().map(|(server, _)| short_lived_share(server).map(percent));
    let (name, on, hits) = ("Transient item cache", on?, clients.map(|(.., rereads)| percent(rereads.hit_ratio())));
    let rows = vec![
        row![name, "a short-lived family's share of a pool, against no TTL", forever?, on, "6% → 0.3%"],
        row![name, "the same, against a TTL with lazy expiry", lazy?, on, "no figure"],
        row![name, "that family's hit rate, against no TTL", hits[0], hits[2], "unchanged"],
    ];
    Ok((rows, None))
}

/// A get cannot find an expired item that still takes room, so this counts the others.
fn short_lived_share(server: &Server) -> Result<f64> {
    let (mut client, lasting) = (LookAside::new(server), family("lasting", LASTING, 0..SECONDS * TICKS_PER_SECOND, 0));
    let (items, mut present) = (client.0.stat("curr_items"), 0);
    for page in lasting.chunks(100) {
        present += page.len() - client.missing(page)?.len();
    }
    Ok(1.0 - present as f64 / items as f64)
}
