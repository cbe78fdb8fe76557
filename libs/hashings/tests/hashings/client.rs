//! Runs the programs in `tests/clients`, and compares their choices with ours.
//!
//! A program takes a file with one key on each line, and then one argument for each trial: its settings and its
//! servers, with spaces between. It prints a line for each trial, with the place in the list of each key's server.

use std::fs;
use std::path::Path;
use std::process::Command;

use cistern_harness::tool;
use cistern_hashings::Placement;
use tempfile::NamedTempFile;

use crate::fleet::{Fleet, resolve};
use crate::keys::KEYS;

pub struct Trial {
    /// In the words of the client's program.
    pub settings: String,
    pub hashing: String,
    pub fleet: Fleet,
    /// What the client puts before each key that it sends.
    pub prefix: &'static str,
}

impl Trial {
    pub fn new(settings: &str, hashing: &str, fleet: Fleet) -> Self {
        Self { settings: settings.to_owned(), hashing: hashing.to_owned(), fleet, prefix: "" }
    }

    pub fn each(settings: &str, hashing: &str, fleets: impl IntoIterator<Item = Fleet>) -> Vec<Self> {
        fleets.into_iter().map(|fleet| Self::new(settings, hashing, fleet)).collect()
    }

    pub fn prefixed(self, prefix: &'static str) -> Self {
        Self { prefix, ..self }
    }

    /// `chosen` is the real client's server for each key.
    pub fn assert_none_misplaced(&self, chosen: &[usize]) {
        let servers = self.fleet.servers();
        let placement = Placement::parse(&servers, Some(&self.hashing)).unwrap();
        assert_eq!(chosen.len(), KEYS.len());
        let ours = |key: &str| placement.server_of([self.prefix, key].concat().as_bytes());
        let wrong: Vec<_> = KEYS.iter().zip(chosen).filter(|(key, theirs)| ours(key) != **theirs).collect();
        let (count, Self { hashing, settings, .. }) = (wrong.len(), self);
        assert!(count == 0, "{hashing} misplaces {count} keys of {settings} on {servers:?}, first {:?}", wrong[0]);
    }
}

/// Runs a program on the trials, and returns what it printed.
pub fn run(program: &[&str], trials: &[Trial]) -> String {
    let keys = NamedTempFile::new().unwrap();
    fs::write(&keys, KEYS.join("\n")).unwrap();
    let mut command = Command::new(tool(program[0]));
    command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients"));
    command.args(&program[1..]).arg(keys.path());
    command.args(trials.iter().map(|trial| format!("{} {}", trial.settings, trial.fleet.unnamed())));
    let _hosts = resolve(&mut command, trials.iter().map(|trial| &trial.fleet));
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && !complaint.contains("LD_PRELOAD"), "{program:?}: {complaint}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn assert_matches(program: &[&str], trials: &[Trial]) {
    let printed = run(program, trials);
    assert_eq!(printed.lines().count(), trials.len());
    for (trial, line) in trials.iter().zip(printed.lines()) {
        let chosen: Vec<usize> = line.split_ascii_whitespace().map(|place| place.parse().unwrap()).collect();
        trial.assert_none_misplaced(&chosen);
    }
}
