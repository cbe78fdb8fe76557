//! The processes under test: starting them on chosen cores, and reading what they use.

pub mod responder;
pub mod site;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use cistern_harness::{Process, Server, free_address};
use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

/// The cores that the program was started on.
static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).expect("a thread can read its affinity");
    (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect()
});

#[derive(Clone, Copy)]
pub enum Core {
    Server,
    Load,
}

impl Core {
    /// Runs `work` on this core. The threads and processes that it starts stay there.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        let before = sched_getaffinity(None).expect("a thread can read its affinity");
        let mut only = CpuSet::new();
        only.set(CORES[self as usize]);
        sched_setaffinity(None, &only).expect("the core is allowed");
        let result = work();
        sched_setaffinity(None, &before).expect("the cores were allowed");
        result
    }
}

pub fn prepare() -> Result<()> {
    ensure!(CORES.len() >= 2, "the benchmarks need two cores: one for the server and one for the load");
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files })?;
    // A release build aborts at a panic, so nothing would drop the servers.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        children().for_each(|child| _ = kill_process(child, Signal::KILL));
    }));
    Ok(())
}

fn children() -> impl Iterator<Item = Pid> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let ids = processes.filter_map(|process| process.file_name().to_str()?.parse().ok());
    ids.filter(|id| status(*id, "PPid:") == Some(std::process::id().into())).filter_map(|id| Pid::from_raw(id as i32))
}

fn status(process: u32, field: &str) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    text.lines().find_map(|line| line.strip_prefix(field))?.split_whitespace().next()?.parse().ok()
}

pub fn resident_bytes(process: &Process) -> Result<f64> {
    Ok(status(process.id(), "VmRSS:").with_context(|| format!("a server has ended: {}", process.log()))? as f64
        * 1024.0)
}

/// The time that all of a process's threads have run for, in user space and in the kernel.
pub fn cpu_seconds(process: &Process) -> Result<f64> {
    let mut nanoseconds = 0;
    for thread in fs::read_dir(format!("/proc/{}/task", process.id()))? {
        let path = thread?.path().join("schedstat");
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        nanoseconds += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(nanoseconds as f64 / 1e9)
}

/// The same for this process, with its threads that have ended.
pub fn own_cpu_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// A node with one thread and `mebibytes` of memory.
pub fn node(mebibytes: u32, arguments: &[&str]) -> Server {
    Server::node(&[&["-t", "1", "-m", &mebibytes.to_string()], arguments].concat())
}

/// The same, from the programs in `folder`.
pub fn node_in(folder: &Path, mebibytes: u32) -> Server {
    let address = free_address();
    Server::start(
        address,
        folder.join("cistern-node"),
        ["-l", &address.to_string(), "-t", "1", "-m", &mebibytes.to_string()],
    )
}

/// By default memcached turns to another connection after 20 requests, which would split a pipeline's replies.
pub const WHOLE_PIPELINES: [&str; 2] = ["-R", "200"];

/// A memcached with one worker thread and `mebibytes` of memory.
pub fn memcached(mebibytes: u32, arguments: &[&str]) -> Server {
    Server::memcached(&[&["-t", "1", "-m", &mebibytes.to_string()], &WHOLE_PIPELINES[..], arguments].concat())
}

/// A node and a memcached, alike, on the server's core.
pub fn rivals(mebibytes: u32, arguments: &[&str]) -> [Server; 2] {
    Core::Server.run(|| [node(mebibytes, arguments), memcached(mebibytes, arguments)])
}

/// The same for a flood of evicting sets. memcached refuses those while one of its background threads holds the oldest
/// items, so it runs without them.
pub fn evicting_rivals(mebibytes: u32) -> [Server; 2] {
    Core::Server.run(|| {
        [
            node(mebibytes, &[]),
            memcached(mebibytes, &["-o", "no_lru_maintainer,no_lru_crawler,no_slab_reassign,hashpower=20"]),
        ]
    })
}

pub fn addresses(servers: &[Server]) -> Vec<std::net::SocketAddr> {
    servers.iter().map(|server| server.address).collect()
}
