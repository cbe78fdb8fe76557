//! Tells from an old server's counters who uses it besides the routers.

use std::collections::VecDeque;

use cistern_servermap::{Dials, Sighting};

use crate::core::contents::Stats;

/// The looks of about a minute.
const LOOKS: usize = 60;
const WRITES: [&str; 5] = ["cmd_set", "delete_hits", "delete_misses", "incr_hits", "decr_hits"];

#[derive(Default)]
pub struct Strangers {
    /// Their connections at the last look. A change counts only if it holds for two, since a health check or a
    /// router's new connection can put one look out either way.
    open: Option<u32>,
    /// At each of the last looks, the server's count of all the connections that it has had, less the routers'.
    made: VecDeque<i64>,
    routers_made: u64,
}

impl Strangers {
    pub fn count_connections(&mut self, open: Option<u64>, made: Option<u64>, routers: Dials, out: &mut Sighting) {
        let others = open.map(|count| (count as u32).saturating_sub(routers.open));
        out.other_clients = match others.zip(self.open) {
            Some((now, before)) => Some(out.other_clients.unwrap_or(0).clamp(now.min(before), now.max(before))),
            None => None,
        };
        self.open = others;

        // A router that leaves takes its count with it.
        if routers.ever < std::mem::replace(&mut self.routers_made, routers.ever) {
            self.made.clear();
        }
        self.made.extend(made.map(|made| made as i64 - routers.ever as i64));
        self.made.drain(..self.made.len().saturating_sub(LOOKS));
        // A peer tells of its connection a moment after the server has counted it, so each end is two looks.
        let (first, last) = (self.made.iter().take(2).max(), self.made.iter().rev().take(2).min());
        let arrivals = first.zip(last).map_or(0, |(first, last)| (last - first).max(0) as u32);
        // Each change is a write to etcd and to the Pool's status.
        if arrivals.abs_diff(out.arrivals) * 2 > out.arrivals {
            out.arrivals = arrivals;
        }
    }
}

/// `is_quiet` says that no router can have sent it a write or delete, since before the figures were asked for.
pub fn count_writes(stats: &Stats, is_quiet: bool, out: &mut Sighting) {
    let writes = is_quiet.then(|| WRITES.iter().filter_map(|name| stats.number(name)).sum());
    out.writes = writes.and(out.writes).or(writes);
    // `stats reset` takes the count to zero.
    out.written = is_quiet && (out.written || (writes != out.writes && writes != Some(0)));
}
