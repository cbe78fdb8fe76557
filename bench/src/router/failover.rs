//! The time that a failed node adds to a request.

use std::time::Instant;

use anyhow::{Result, ensure};
use cistern_harness::{Client, Process, Server};

use crate::report::{Table, Time, median, row, verdict};
use crate::rig;
use crate::rig::site::{self, Site};

const TRIALS: usize = 5;
const REQUESTS: usize = 10;
/// The router's default.
const TIMEOUT: f64 = 0.5;
/// What going to the gutter may cost, once the failure is known.
const ALLOWANCE: f64 = 0.005;

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Node", "Router", "Added to a get", "Added to a set", "Target", "Met"]);
    for (failure, fail, limit, target) in [
        ("refuses connections", Process::kill as fn(&mut Process), ALLOWANCE, "under 5 ms"),
        ("is silent", Process::freeze, TIMEOUT + ALLOWANCE, "one 500 ms time-out, and under 5 ms"),
    ] {
        for (router, with_etcd) in [("standalone", false), ("with etcd", true)] {
            let added =
                |write| (0..TRIALS).map(|_| trial(fail, with_etcd, write)).collect::<Result<Vec<_>>>().map(median);
            let (get, set) = (added(false)?, added(true)?);
            table.add(row![failure, router, Time(get), Time(set), target, verdict(get.max(set) < limit)]);
        }
    }
    Ok(table)
}

/// The slowest of the first requests after the failure, less the usual time.
fn trial(fail: fn(&mut Process), with_etcd: bool, write: bool) -> Result<f64> {
    let (mut node, gutter) = (rig::node(8, &[]), rig::node(8, &[]));
    let pools = vec![site::pool("main", "", &[node.address]), site::gutter("main", gutter.address)];
    let site = with_etcd.then(|| Site::publish(vec![site::cluster("main")], pools)).transpose()?;
    let router = match &site {
        Some(site) => site.router("main"),
        None => Server::standalone_router(&[node.address], &[gutter.address], &[]),
    };
    let mut client = router.client();
    let usual = median(time_requests(&mut client, write)?);
    fail(&mut node);
    Ok(time_requests(&mut client, write)?.into_iter().fold(usual, f64::max) - usual)
}

fn time_requests(client: &mut Client, write: bool) -> Result<Vec<f64>> {
    let (request, due) = if write { ("set key 0 0 5\r\nvalue", "STORED") } else { ("get key", "END") };
    let time = |_| {
        let (started, reply) = (Instant::now(), client.ask(request));
        ensure!(reply == due, "expected {due}, and got {reply:?}");
        Ok(started.elapsed().as_secs_f64())
    };
    (0..REQUESTS).map(time).collect()
}
