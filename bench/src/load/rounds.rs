//! Paired rounds: the servers take short turns, so a disturbance falls on all alike or spoils only one round.

use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_harness::Server;

use super::Work;
use super::closed::{self, Until};
use crate::report::median;
use crate::rig::{Core, cpu_seconds, own_cpu_seconds};

#[derive(Clone, Copy, clap::Args)]
pub struct Rounds {
    /// Turns that each server takes at each kind of work
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn
    #[arg(long, value_name = "MS", default_value_t = 200, value_parser = clap::value_parser!(u64).range(10..))]
    turn_ms: u64,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub per_cpu_second: f64,
    pub per_second: f64,
    pub p99: f64,
    /// The cores that the server and the load kept busy.
    pub server_cores: f64,
    pub load_cores: f64,
}

/// One server's turns.
#[derive(Default)]
pub struct Samples(Vec<Sample>);

impl Samples {
    pub fn median(&self, figure: fn(&Sample) -> f64) -> f64 {
        median(self.0.iter().map(figure))
    }

    /// The median over the rounds of this server's figure divided by the other's.
    pub fn ratio(&self, other: &Self, figure: fn(&Sample) -> f64) -> f64 {
        median(self.0.iter().zip(&other.0).map(|(own, other)| figure(own) / figure(other)))
    }

    pub fn rate(&self) -> f64 {
        self.median(|sample| sample.per_cpu_second)
    }

    pub fn p99(&self) -> f64 {
        self.median(|sample| sample.p99)
    }

    /// The ratios of items per CPU-second, and of p99.
    pub fn against(&self, other: &Self) -> (f64, f64) {
        (self.ratio(other, |sample| sample.per_cpu_second), self.ratio(other, |sample| sample.p99))
    }
}

impl Rounds {
    /// Gives each server its work, from the load's core.
    pub fn pinned<const N: usize>(self, turns: [(&Server, Work); N]) -> Result<[Samples; N]> {
        Core::Load.run(|| self.with_threads(1, turns))
    }

    /// The same from several threads, each with a share of the connections.
    pub fn with_threads<const N: usize>(self, threads: usize, turns: [(&Server, Work); N]) -> Result<[Samples; N]> {
        let mut samples = std::array::from_fn(|_| Samples::default());
        for round in 0..=usize::from(self.rounds) {
            for index in (0..N).map(|turn| (turn + round) % N) {
                let (server, work) = turns[index];
                let sample = self.turn(server, Work { connections: work.connections / threads, ..work }, threads)?;
                // The first round only warms up.
                if round > 0 {
                    samples[index].0.push(sample);
                }
            }
        }
        Ok(samples)
    }

    fn turn(self, server: &Server, work: Work, threads: usize) -> Result<Sample> {
        let (address, until) = (server.address, Until::Elapsed(Duration::from_millis(self.turn_ms)));
        let (before, load_before, began) = (cpu_seconds(server)?, own_cpu_seconds(), Instant::now());
        let runs = std::thread::scope(|scope| {
            let loads: Vec<_> = (0..threads).map(|_| scope.spawn(|| closed::run(address, work, until))).collect();
            loads.into_iter().map(|load| load.join().expect("the load does not panic")).collect::<Result<Vec<_>>>()
        })?;
        let (seconds, load_busy) = (began.elapsed().as_secs_f64(), own_cpu_seconds() - load_before);
        let busy = cpu_seconds(server)? - before;
        Ok(Sample {
            server_cores: busy / seconds,
            load_cores: load_busy / seconds,
            per_cpu_second: runs.iter().map(|run| run.items as f64).sum::<f64>() / busy,
            per_second: runs.iter().map(|run| run.items as f64 / run.seconds).sum(),
            p99: runs.iter().map(|run| run.latency(0.99)).fold(0.0, f64::max),
        })
    }
}
