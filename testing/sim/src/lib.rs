//! The deterministic simulation: real routers, real nodes and the operator's real decisions, in one thread.
//!
//! Only the [`model`] is made up: time, the network and etcd. The `site` starts and ends processes on it as Kubernetes
//! would, the `weather` breaks things and changes the specs, and the `clients` use the cache and judge what they see.
//! Every choice comes from one seed, so a [`run`] can be repeated.
#![cfg(debug_assertions)]
#![forbid(unsafe_code)]

mod clients;
mod journal;
pub mod model;
mod site;
pub mod suite;
mod weather;

use std::collections::BTreeMap;

use cistern_router::testing::{self, Flaw};

use journal::Journal;
use model::Sim;

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// A fault to put back in the routers.
    pub flaw: Option<Flaw>,
    /// Has only one fault at a time.
    pub no_storms: bool,
    /// Prints every event as it happens.
    pub trace: bool,
}

pub struct Outcome {
    /// A hash of every event, with its time.
    pub digest: u64,
    /// The promise that was broken, and what led up to it.
    pub failure: Option<String>,
    /// Faults by kind, requests, and the rare branches that were reached.
    pub counts: BTreeMap<&'static str, u64>,
}

pub fn run(seed: u64, options: Options) -> Outcome {
    fastrand::seed(seed);
    testing::set_flaw(options.flaw);
    testing::take_reached();
    let sim = Sim::new();
    let journal = Journal::new(sim.clone(), options.trace);
    let site = site::Site::new(sim.clone(), journal.clone());
    sim.run(weather::play(site.clone(), !options.no_storms), || journal.has_failed());
    site.dismantle();
    journal.outcome()
}
