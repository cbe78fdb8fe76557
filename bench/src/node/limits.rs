//! Warm restart, idle connections, and pauses while the index grows.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use cistern_harness::Server;
use rustix::process::{Resource, getrlimit};
use rustix::thread::disable_transparent_huge_pages;
use tempfile::TempDir;

use crate::load::closed::{self, Until, fill};
use crate::load::{Keys, Shape, Work};
use crate::report::{MIB, Table, Time, grouped, mebibytes, median, row, verdict};
use crate::rig::{self, Core};

const IDLE_CONNECTIONS: u64 = 10_000;

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Measure", "Cistern", "memcached", "Target", "Met"]);
    let (items, restart) = warm_restart()?;
    let name = format!("SIGTERM to the next process's first hit, 1 GiB ({} items)", grouped(items as f64));
    table.add(row![name, Time(restart), "", "under 1 s", verdict(restart < 1.0)]);

    let files = getrlimit(Resource::Nofile).current;
    ensure!(files.is_none_or(|files| files >= 11_000), "this needs 11,000 open files: raise `ulimit -Hn`");
    let [ours, theirs] = rig::rivals(64, &["-c", "10500"]).map(|server| idle_bytes(&server));
    let (name, ours) = ("memory for 10,000 idle connections", ours?);
    table.add(row![name, mebibytes(ours), mebibytes(theirs?), "under 50 MiB", verdict(ours < 50.0 * MIB)]);

    // Whatever else runs on the machine only lengthens a pause, so the shortest of three is the server's own.
    let mut pauses = [f64::MAX; 3];
    for _ in 0..3 {
        disable_transparent_huge_pages(true)?;
        let [node, memcached] = rig::rivals(512, &[]);
        disable_transparent_huge_pages(false)?;
        for (server, pause) in [node, memcached, Core::Server.run(|| rig::node(512, &[]))].into_iter().zip(&mut pauses)
        {
            *pause = pause.min(longest_pause(&server)?);
        }
    }
    let (name, [ours, theirs, huge]) = ("longest wait for 32 sets, as the index grows to 2 M items", pauses);
    table.add(row![name, Time(ours), Time(theirs), "no longer", verdict(ours <= theirs)]);
    table.add(row!["the same, with the node's huge pages", Time(huge), "", "", ""]);
    Ok(table)
}

/// A folder in memory, as a pod's volume is.
pub fn memory_folder() -> Result<TempDir> {
    TempDir::new_in("/dev/shm").context("cannot make a folder in /dev/shm")
}

/// The number of items kept, and the median time of three restarts.
fn warm_restart() -> Result<(u64, f64)> {
    let (folder, shape, keys) = (memory_folder()?, Shape { key: 24, value: 135 }, 6_500_000);
    let mut node = rig::node(1024, &["-e", &folder.path().join("cache").to_string_lossy()]);
    fill(node.address, shape, keys)?;
    ensure!(node.client().stat("evictions") > 0, "the cache is not full");
    let items = node.client().stat("curr_items");
    let mut times = Vec::new();
    for _ in 0..3 {
        let started = Instant::now();
        node.terminate();
        node.restart();
        closed::run(
            node.address,
            Work { connections: 1, keys: Keys::From(keys - 1), shape, ..Work::SINGLE },
            Until::Items(1),
        )?;
        times.push(started.elapsed().as_secs_f64());
        ensure!(node.client().stat("curr_items") == items, "the restart lost items");
    }
    Ok((items, median(times)))
}

/// What the process grows by, for connections that have each made one request.
fn idle_bytes(server: &Server) -> Result<f64> {
    ensure!(server.client().set("key", "value") == "STORED", "the server refused a set");
    let before = rig::resident_bytes(server)?;
    let mut clients = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut client = server.client();
        ensure!(client.get("key").is_some(), "the server lost a key");
        clients.push(client);
    }
    Ok(rig::resident_bytes(server)? - before)
}

fn longest_pause(server: &Server) -> Result<f64> {
    let work = Work { connections: 1, keys: Keys::From(0), ..Work::SETS };
    Ok(Core::Load.run(|| closed::run(server.address, work, Until::Items(2_000_000)))?.latency(1.0))
}
