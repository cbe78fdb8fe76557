//! Benchmarks against memcached and its proxies, and trials of the paper's claims.
//!
//! A benchmark starts real processes with [`rig`], drives them with [`load`], and returns a table for [`report`].
#![forbid(unsafe_code)]

mod eviction;
mod fanout;
mod invalidator;
mod load;
mod node;
mod paper;
mod report;
mod rig;
mod router;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

use crate::load::Rounds;

/// Runs benchmarks, and prints a Markdown table for each.
#[derive(Parser)]
#[command(name = "cistern-bench", version)]
struct Options {
    /// What to run [default: everything but `paper`, and but those that need a trace if none is given]
    benchmarks: Vec<Benchmark>,
    #[command(flatten)]
    rounds: Rounds,
    /// Also replace each table in the manual in this folder, and write the plots there
    #[arg(long, value_name = "FOLDER")]
    docs: Option<PathBuf>,
    /// Run only these of the paper's claims, separated by commas
    #[arg(long, value_name = "CLAIM", value_delimiter = ',', conflicts_with = "docs")]
    claims: Vec<paper::Claim>,
    /// A folder with an earlier release's node and router, to measure beside these
    #[arg(long, value_name = "FOLDER")]
    earlier: Option<PathBuf>,
    /// A file of big-endian 32-bit keys, which may be compressed with xz. Repeat it for each trace
    #[arg(long = "trace", value_name = "FILE")]
    traces: Vec<PathBuf>,
    /// Be the do-nothing responder
    #[arg(long, value_name = "ADDR", hide = true)]
    respond: Option<SocketAddr>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// The node's speed, beside memcached and a do-nothing responder
    Node,
    /// Resident bytes for each item
    Memory,
    /// Miss ratio at equal memory, as item sizes shift
    Misses,
    /// The store's misses on traces, beside published policies in a simulator
    Policies,
    /// Misses on traces at equal resident memory, beside memcached and Redis
    Traces,
    /// The estimates of misses at other sizes, beside the real misses on traces
    Curve,
    /// What two threads lose by sharing a store
    Contention,
    /// Two threads against one, and ten times the keys
    Scaling,
    /// Warm restart, idle connections and pauses
    Limits,
    /// The router's speed, beside twemproxy and memcached's proxy
    Router,
    /// The time that a failed node adds to a request
    Failover,
    /// Database reads and readers' p99, with transparent leases and without
    Leases,
    /// The bulk copy's speed, and its cost to clients
    Copy,
    /// A router's memory with a 1,000-slot map
    Sidecar,
    /// The time that a map takes to reach 200 watchers
    Fanout,
    /// The time from a commit to its deletes, a backlog, and batching
    Invalidator,
    /// The paper's claims, each with its mechanism on and off
    Paper,
}

fn main() -> Result<()> {
    let Options { mut benchmarks, rounds, docs, claims, earlier, traces, respond } = Options::parse();
    if let Some(address) = respond {
        return rig::responder::serve(address);
    }
    ensure!(!cfg!(debug_assertions), "a debug build measures nothing useful: build with --release");
    rig::prepare()?;
    let traces = Result::<Vec<_>>::from_iter(traces.iter().map(|path| eviction::Trace::read(path)))?;
    let can_run = |benchmark: &Benchmark| {
        !traces.is_empty() || !matches!(benchmark, Benchmark::Policies | Benchmark::Traces | Benchmark::Curve)
    };
    if benchmarks.is_empty() {
        benchmarks.extend(Benchmark::value_variants().iter().filter(|it| **it != Benchmark::Paper && can_run(it)));
    }
    ensure!(benchmarks.iter().all(can_run), "policies, traces and curve need --trace FILE");
    for benchmark in benchmarks {
        let name = name_of(&benchmark);
        let table = match benchmark {
            Benchmark::Node => node::speed::run(rounds, earlier.as_deref()),
            Benchmark::Memory => node::memory::run(),
            Benchmark::Misses => node::misses::run(),
            Benchmark::Policies => eviction::marks::run(&traces),
            Benchmark::Traces => {
                eviction::servers::run(&traces, docs.as_ref().map(|docs| docs.join("plots")).as_deref())
            }
            Benchmark::Curve => eviction::curve::run(&traces),
            Benchmark::Contention => node::contention::run(),
            Benchmark::Scaling => node::scaling::run(rounds),
            Benchmark::Limits => node::limits::run(),
            Benchmark::Router => router::speed::run(rounds, earlier.as_deref()),
            Benchmark::Failover => router::failover::run(),
            Benchmark::Leases => router::leases::run(),
            Benchmark::Copy => router::copy::run(),
            Benchmark::Sidecar => router::sidecar::run(),
            Benchmark::Fanout => fanout::run(),
            Benchmark::Invalidator => invalidator::run(),
            Benchmark::Paper => paper::run(&claims, docs.as_deref()),
        }?;
        let section = table.section(&name);
        println!("{section}\n");
        if let Some(folder) = &docs {
            let page = match benchmark {
                Benchmark::Paper => "paper.md",
                Benchmark::Invalidator => "invalidator.md",
                Benchmark::Policies | Benchmark::Traces | Benchmark::Curve | Benchmark::Misses => "eviction.md",
                _ => "benchmarks.md",
            };
            report::replace_section(&folder.join(page), &name, &section)?;
        }
    }
    Ok(())
}

/// What the command line calls a value.
fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is skipped").get_name().to_owned()
}
