//! Section 3.2.1: leases against thundering herds.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_harness::{Client, Server};

use super::Rows;
use crate::load::paced;
use crate::report::{Plot, grouped, row};
use crate::rig;

const READERS: usize = 100;
const KEYS: usize = 4;
const DELETES_PER_SECOND: usize = 10;
const QUERY: Duration = Duration::from_millis(20);
const THINKING: Duration = Duration::from_millis(10);
const SECONDS: usize = 5;
const INTERVALS_PER_SECOND: usize = 2;
/// The token that says "another client holds the lease".
const WAIT: u64 = 1;

/// Reads a key. On a miss it may call the database, and then fills.
type Read = fn(&mut Client, &str, &mut dyn FnMut());

fn plain(client: &mut Client, key: &str, query: &mut dyn FnMut()) {
    if client.get(key).is_none() {
        query();
        let reply = client.set(key, "row");
        assert!(reply.ends_with("STORED"), "a fill got {reply:?}");
    }
}

fn leased(client: &mut Client, key: &str, query: &mut dyn FnMut()) {
    while let Err((token, _)) = client.lease_get(key) {
        if token != WAIT {
            query();
            let reply = client.lease_set(key, token, "row");
            return assert!(reply.ends_with("STORED"), "a fill got {reply:?}");
        }
        thread::sleep(QUERY / 4);
    }
}

pub fn run() -> Result<(Rows, Option<Plot>)> {
    let (off, on, transparent) = (herd(plain, &[]), herd(leased, &[]), herd(plain, &["--transparent-leases"]));
    let peak = |rates: &[(f64, f64)]| format!("{}/s", grouped(rates.iter().map(|(_, rate)| *rate).fold(0.0, f64::max)));
    let rows = vec![
        row!["Leases", "peak database reads", peak(&off), peak(&on), "17,000/s → 1,300/s"],
        row!["Transparent leases", "the same, for unmodified clients", peak(&off), peak(&transparent), "not in it"],
    ];
    let lines = vec![("no leases", off), ("leases", on), ("transparent leases", transparent)];
    let (title, x, y) = ("Hot keys that are deleted again and again", "seconds", "database reads per second");
    Ok((rows, Some(Plot { title, x, y, lines, ..Plot::default() })))
}

/// The rate of database reads over time.
fn herd(read: Read, router_arguments: &[&str]) -> Vec<(f64, f64)> {
    let node = rig::node(8, &[]);
    let router = Server::standalone_router(&[node.address], &[], router_arguments);
    let (mut writer, keys) = (router.client(), (0..KEYS).map(|key| format!("hot:{key}")).collect::<Vec<_>>());
    keys.iter().for_each(|key| assert_eq!(writer.set(key, "row"), "STORED"));
    let started = Instant::now();
    let reader = || {
        let (mut client, mut queries) = (router.client(), Vec::new());
        while started.elapsed().as_secs() < SECONDS as u64 {
            thread::sleep(THINKING.mul_f64(fastrand::f64() * 2.0));
            read(&mut client, &keys[fastrand::usize(..KEYS)], &mut || {
                queries.push((started.elapsed().as_secs_f64() * INTERVALS_PER_SECOND as f64) as usize);
                thread::sleep(QUERY);
            });
        }
        queries
    };
    let queries: Vec<_> = thread::scope(|scope| {
        let readers: Vec<_> = (0..READERS).map(|_| scope.spawn(reader)).collect();
        for tick in paced(SECONDS, DELETES_PER_SECOND) {
            let reply = writer.ask(&format!("delete {}", keys[tick % KEYS]));
            assert!(reply == "DELETED" || reply == "NOT_FOUND", "a delete got {reply:?}");
        }
        readers.into_iter().flat_map(|reader| reader.join().expect("a reader does not panic")).collect()
    });
    let point = |interval| {
        let count = queries.iter().filter(|at| **at == interval).count();
        ((interval + 1) as f64 / INTERVALS_PER_SECOND as f64, (count * INTERVALS_PER_SECOND) as f64)
    };
    (0..SECONDS * INTERVALS_PER_SECOND).map(point).collect()
}
