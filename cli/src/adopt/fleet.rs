//! Asks all the old servers, side by side, and makes sure that each is listed once.

use std::net::IpAddr;

use anyhow::{Result, bail};
use cistern_hashings::Server;
use futures::{StreamExt, stream};

use super::ask::{Answers, ask};
use super::stats::Stats;
use super::wire::{Endpoint, Fault, Tls};

const AT_ONCE: usize = 64;
/// Enough to tell apart two hashings that differ on one key in five hundred.
const SAMPLE: usize = 6000;
/// A large fleet's sample is larger, so that it says something of every server.
const LEAST_SAMPLE_EACH: usize = 50;
/// Statistics that never fall. The first two rise whenever a server is asked for them on a new connection.
const COUNTERS: [&str; 5] = ["total_connections", "bytes_written", "bytes_read", "cmd_get", "total_items"];

pub struct Member {
    pub server: Server,
    /// `None` if its name does not resolve.
    pub endpoint: Option<Endpoint>,
    pub answers: Result<Answers, Fault>,
}

impl Member {
    pub fn keys(&self) -> &[Vec<u8>] {
        self.answers.as_ref().map_or(&[], |answers| &answers.sample.keys)
    }

    pub fn ips(&self) -> impl Iterator<Item = IpAddr> {
        self.endpoint.iter().flat_map(|endpoint| &endpoint.addresses).map(|address| address.ip())
    }

    /// Other hosts by which clients may know it, and so may hash: its IP addresses, and the shorter forms of its name.
    pub fn aliases(&self) -> Vec<String> {
        let Some(Endpoint { host, .. }) = &self.endpoint else { return Vec::new() };
        let mut aliases = Vec::from_iter(self.ips().map(|ip| ip.to_string()));
        if host.parse::<IpAddr>().is_err() {
            aliases.extend(host.rmatch_indices('.').map(|(end, _)| host[..end].to_owned()));
        }
        aliases.retain(|alias| alias != host);
        aliases
    }

    /// Its process id, its start time and its port.
    fn process(&self) -> Option<(u64, u64, Option<u64>)> {
        let Answers { stats, settings, .. } = self.answers.as_ref().ok()?;
        let start = stats.number("time")?.checked_sub(stats.number("uptime")?)?;
        Some((stats.number("pid")?, start, settings.number("tcpport")))
    }

    async fn counters(&self) -> Option<[u64; COUNTERS.len()]> {
        let stats = Stats::ask(&mut self.endpoint.as_ref()?.connect().await.ok()?, "stats").await.ok()?;
        Some(COUNTERS.map(|name| stats.number(name).unwrap_or(0)))
    }
}

pub async fn survey(servers: Vec<Server>, tls: Option<Tls>) -> Result<Vec<Member>> {
    let keys = (SAMPLE / servers.len()).max(LEAST_SAMPLE_EACH);
    let visit = async |server: Server| match Endpoint::resolve(&server, tls.clone()).await {
        Ok(endpoint) => Member { server, answers: ask(&endpoint, keys).await, endpoint: Some(endpoint) },
        Err(fault) => Member { server, endpoint: None, answers: Err(fault) },
    };
    let fleet: Vec<_> = stream::iter(servers).map(visit).buffered(AT_ONCE).collect().await;
    let twins = match at_one_address(&fleet) {
        None => in_one_process(&fleet).await,
        found => found,
    };
    if let Some([first, second]) = twins.map(|pair| pair.map(|place| &fleet[place].server.address)) {
        bail!("{first} and {second} are the same server. List it once, with a weight if it has more than its share");
    }
    Ok(fleet)
}

fn pairs(count: usize) -> impl Iterator<Item = [usize; 2]> {
    (0..count).flat_map(|second| (0..second).map(move |first| [first, second]))
}

fn at_one_address(fleet: &[Member]) -> Option<[usize; 2]> {
    let addresses = |place: usize| fleet[place].endpoint.iter().flat_map(|endpoint| &endpoint.addresses);
    pairs(fleet.len()).find(|[first, second]| addresses(*first).any(|one| addresses(*second).any(|other| one == other)))
}

/// Containers that start together have the same process id, start time and port. So those that match are asked twice
/// more, in turn: only one process has counters that rise through all four readings of a pair.
async fn in_one_process(fleet: &[Member]) -> Option<[usize; 2]> {
    let processes = Vec::from_iter(fleet.iter().map(Member::process));
    let alike = |[first, second]: &[usize; 2]| processes[*first].is_some() && processes[*first] == processes[*second];
    let mut is_suspect = vec![false; fleet.len()];
    pairs(fleet.len()).filter(alike).flatten().for_each(|place| is_suspect[place] = true);
    let mut passes = [Vec::new(), Vec::new()];
    for pass in &mut passes {
        for (member, is_suspect) in fleet.iter().zip(&is_suspect) {
            pass.push(if *is_suspect { member.counters().await } else { None });
        }
    }
    pairs(fleet.len()).filter(alike).find(|pair| {
        let readings: Option<Vec<_>> = passes.iter().flat_map(|pass| pair.map(|place| pass[place])).collect();
        readings.is_some_and(|readings| {
            readings.is_sorted_by(|before, after| {
                before[0] < after[0] && before[1] < after[1] && before.iter().zip(after).all(|(old, new)| old <= new)
            })
        })
    })
}
