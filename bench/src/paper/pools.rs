//! Pools against churn (section 3.2.2), and replication against splitting (3.2.3).

use std::io::BufReader;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use cistern_harness::{Client, Server};
use cistern_servermap::{Pool, Replication, Strategy};
use socket2::{Domain, Socket, Type};

use super::{Rows, line, miss_percent};
use crate::load::{Item, LookAside, Tally};
use crate::report::{Plot, Time, median, percent, row};
use crate::rig;
use crate::rig::site::{self, Site};

const STEADY_KEYS: u64 = 10_000;
const VALUE: usize = 1000;
const PAGES: u64 = 4000;
const POINT: u64 = 100;
/// Each page reads this many steady keys. It also reads this many new keys, and those of the page before.
const STEADY_READS: usize = 20;
const NEW_KEYS: u64 = 80;

/// Both clusters have two nodes of 16 MiB. One shares them, and the other gives one to the churning keys.
pub fn churn() -> Result<(Rows, Option<Plot>)> {
    let nodes = [(); 4].map(|()| rig::node(16, &[]));
    let at = rig::addresses(&nodes);
    let pools =
        vec![site::pool("off", "", &at[..2]), site::pool("on", "", &at[2..3]), site::pool("on", "churn", &at[3..])];
    let site = Site::publish(["off", "on"].map(site::cluster).into(), pools)?;
    let [off, on] = ["off", "on"].map(|cluster| churn_through(&site.router(cluster)));
    let (off, on) = (off?, on?);

    let settled = |tallies: &[Tally]| percent(Tally::sum(&tallies[tallies.len() * 3 / 4..]).miss_ratio());
    let rows = vec![
        row!["Pools", "misses on low-churn keys, same memory", settled(&off[0]), settled(&on[0]), "no figure"],
        row!["Pools", "misses on the high-churn keys beside them", settled(&off[1]), settled(&on[1]), "no figure"],
    ];
    let misses = |tallies: &[Tally]| line(tallies, POINT as f64, miss_percent);
    let lines = vec![("one pool", misses(&off[0])), ("a pool for each", misses(&on[0]))];
    let title = "Low-churn keys beside high-churn keys";
    Ok((rows, Some(Plot { title, x: "pages served", y: "misses on low-churn keys, %", lines, ..Plot::default() })))
}

/// The tallies of the steady keys and of the churning ones.
fn churn_through(router: &Server) -> Result<[Vec<Tally>; 2]> {
    let (mut client, mut random) = (LookAside::new(router), fastrand::Rng::with_seed(2013));
    let mut tallies = [(); 2].map(|()| vec![Tally::default(); (PAGES / POINT) as usize]);
    for page in 0..PAGES {
        let steady: Vec<_> = (0..STEADY_READS).map(|_| Item::new("steady", random.u64(..STEADY_KEYS), VALUE)).collect();
        let recent = (page * NEW_KEYS..(page + 2) * NEW_KEYS).map(|key| Item::new("churn", key, VALUE)).collect();
        for (tallies, items) in tallies.iter_mut().zip([steady, recent]) {
            tallies[(page / POINT) as usize] += client.page(&items)?;
        }
    }
    Ok(tallies)
}

/// The paper's example: 100 items that every request asks for, on two nodes that split them or both hold them.
pub fn replication() -> Result<(Rows, Option<Plot>)> {
    let nodes = [(); 4].map(|()| rig::node(8, &[]));
    let at = rig::addresses(&nodes);
    let replication = Some(Replication { copies: 2, strategy: Strategy::WriteAnyReadAny });
    let pools = vec![site::pool("off", "", &at[..2]), Pool { replication, ..site::pool("on", "", &at[2..]) }];
    let site = Site::publish(["off", "on"].map(site::cluster).into(), pools)?;
    let routers = ["off", "on"].map(|cluster| site.router(cluster));
    let mut costs = [Vec::new(), Vec::new()];
    for _ in 0..7 {
        for ((router, nodes), costs) in routers.iter().zip(nodes.chunks(2)).zip(&mut costs) {
            costs.push(node_time_per_request(router, nodes)?);
        }
    }
    let [off, on] = costs.map(median);
    let (measure, saved) =
        ("each node's CPU time for a 100-key get", format!("{} ({} of off)", Time(on), percent(on / off)));
    Ok((vec![row!["Replication, not splitting", measure, Time(off), saved, "50%, if keys cost nothing"]], None))
}

fn node_time_per_request(router: &Server, nodes: &[Server]) -> Result<f64> {
    const CLIENTS: u8 = 20;
    const REQUESTS: usize = 2000;
    let items: Vec<_> = (0..100).map(|key| Item::new("key", key, 68)).collect();
    let mut clients = (1..=CLIENTS).map(|host| connect_from(host, router.address)).collect::<Result<Vec<_>>>()?;
    // The window of a new connection is under 100 keys, and opens as it is used.
    for client in &mut clients {
        (0..8).try_for_each(|_| client.page(&items).map(drop))?;
    }
    let used = || nodes.iter().map(|node| rig::cpu_seconds(node)).sum::<Result<f64>>();
    let before = used()?;
    for request in 0..REQUESTS {
        ensure!(clients[request % usize::from(CLIENTS)].missing(&items)?.is_empty(), "a key that was stored missed");
    }
    Ok((used()? - before) / (REQUESTS * nodes.len()) as f64)
}

/// A client's address chooses its copy.
fn connect_from(host: u8, server: SocketAddr) -> Result<LookAside> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 1, host), 0)).into())?;
    socket.connect(&server.into())?;
    Ok(LookAside(Client { stream: BufReader::new(socket.into()) }))
}
