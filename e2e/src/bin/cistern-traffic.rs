//! What the suite runs inside the cluster: look-aside traffic, and signals to the processes of its own pods.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cistern_history::{Config, Workload};
use clap::{Parser, ValueEnum};
use rustix::process::{Pid, Signal, kill_process};

/// A run that is forgotten stops by itself.
const LONGEST_RUN: Duration = Duration::from_secs(30 * 60);
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Parser)]
enum Command {
    /// Runs the workload that this JSON describes, and prints its report four times a second
    Run { config: String },
    /// Waits, so that `signal` can be run in this pod
    Idle,
    /// Signals the Cistern process of the pod with this UID. It needs the machine's process namespace
    Signal { pod_uid: String, signal: Blow },
}

#[derive(Clone, ValueEnum)]
enum Blow {
    Kill,
    Stop,
    Cont,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Run { config } => {
            let (workload, started) = (Workload::start(serde_json::from_str::<Config>(&config)?), Instant::now());
            while started.elapsed() < LONGEST_RUN {
                std::thread::sleep(REPORT_INTERVAL);
                println!("{}", serde_json::to_string(&workload.report())?);
            }
        }
        Command::Idle => std::thread::sleep(LONGEST_RUN),
        Command::Signal { pod_uid, signal } => {
            let signal = match signal {
                Blow::Kill => Signal::KILL,
                Blow::Stop => Signal::STOP,
                Blow::Cont => Signal::CONT,
            };
            kill_process(process_of(&pod_uid)?, signal)?;
        }
    }
    Ok(())
}

fn process_of(pod_uid: &str) -> Result<Pid> {
    ensure!(pod_uid.len() == 36, "{pod_uid} is not a pod's UID");
    let in_pod = |pid: &i32| {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        read("comm").starts_with("cistern-") && read("mountinfo").contains(&format!("/pods/{pod_uid}/"))
    };
    let pids = fs::read_dir("/proc")?.flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.into_iter().find(in_pod).and_then(Pid::from_raw).context("the pod has no process on this machine")
}
