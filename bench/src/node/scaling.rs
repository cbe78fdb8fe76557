//! Two threads against one, and ten times the keys.

use anyhow::Result;
use cistern_harness::Server;

use crate::load::closed::fill;
use crate::load::{Keys, Rounds, Sample, Samples, Shape, Work};
use crate::report::{Table, Time, row, thousands};
use crate::rig;

pub fn run(rounds: Rounds) -> Result<Table> {
    let mut table = Table::new(&["Change", "Measure", "Cistern", "Ratio", "memcached", "Ratio"]);
    threads(rounds, &mut table)?;
    keys(rounds, &mut table)?;
    Ok(table)
}

/// Each server's figure before and after a change, and the paired ratio. The samples are ours and theirs, twice.
fn cells(samples: &[Samples; 4], figure: fn(&Sample) -> f64, show: fn(f64) -> String) -> Vec<String> {
    let change = |server: usize| {
        let (before, after) = (&samples[server], &samples[server + 2]);
        let figures = format!("{} → {}", show(before.median(figure)), show(after.median(figure)));
        [figures, format!("{:.2}", after.ratio(before, figure))]
    };
    [change(0), change(1)].concat()
}

/// Nothing is pinned here, since two server threads and two load threads may have only two cores between them.
fn threads(rounds: Rounds, table: &mut Table) -> Result<()> {
    let two = ["-t", "2", "-m", "512"];
    let tuned = [&two[..], &rig::WHOLE_PIPELINES].concat();
    let servers = [rig::node(512, &[]), rig::memcached(512, &[]), Server::node(&two), Server::memcached(&tuned)];
    servers.iter().try_for_each(|server| fill(server.address, Shape::SMALL, Work::KEYS))?;
    let samples = rounds.with_threads(2, servers.each_ref().map(|server| (server, Work::PIPELINED)))?;
    let name = |measure: &str| row!["1 → 2 threads", format!("pipelined gets {measure}")];
    table.add([name("per second"), cells(&samples, |sample| sample.per_second, thousands)].concat());
    table.add([name("per CPU-second"), cells(&samples, |sample| sample.per_cpu_second, thousands)].concat());
    let (name, cores) = (|measure: &str| row!["1 → 2 threads", measure], |cores| format!("{cores:.2}"));
    table.add([name("cores that the server uses"), cells(&samples, |sample| sample.server_cores, cores)].concat());
    table.add([name("cores that the load uses"), cells(&samples, |sample| sample.load_cores, cores)].concat());
    Ok(())
}

fn keys(rounds: Rounds, table: &mut Table) -> Result<()> {
    let (few, many) = (rig::rivals(2048, &[]), rig::rivals(2048, &[]));
    let servers = [(&few[0], 1), (&few[1], 1), (&many[0], 10), (&many[1], 10)];
    servers.iter().try_for_each(|(server, times)| fill(server.address, Shape::SMALL, Work::KEYS * times))?;
    for (name, work) in [("a single get", Work::SINGLE), ("a pipelined get", Work::PIPELINED)] {
        let turn = |(server, times)| (server, Work { keys: Keys::Random(Work::KEYS * times), ..work });
        let cost =
            cells(&rounds.pinned(servers.map(turn))?, |sample| 1.0 / sample.per_cpu_second, |s| Time(s).to_string());
        table.add([row!["1 M → 10 M keys", format!("CPU time for {name}")], cost].concat());
    }
    Ok(())
}
