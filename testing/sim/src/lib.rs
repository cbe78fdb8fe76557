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
use std::rc::Rc;

use cistern_router::testing::{self, Flaw};

use clients::Clients;
use clients::herds::{Tally, Workload};
use journal::Journal;
use model::Sim;
use site::{Dialect, Plan, Site};

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// A fault to put back in the routers.
    pub flaw: Option<Flaw>,
    /// Has only one fault at a time.
    pub no_storms: bool,
    /// Has no faults, and compares a herd of readers without transparent leases and with them.
    pub herds: bool,
    /// A pool adopts old servers, gives them back and lets them go, among the other changes.
    pub adoptions: bool,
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
    if options.herds {
        return compare_herds(options);
    }
    let adopts = options.adoptions.then(|| if model::chance(25) { Dialect::Classic } else { Dialect::Meta });
    play(Plan { adopts, ..Plan::draw() }, options, |site| weather::play(site, !options.no_storms))
}

fn play<F: Future<Output = ()> + 'static>(plan: Plan, options: Options, story: impl FnOnce(Rc<Site>) -> F) -> Outcome {
    testing::set_flaw(options.flaw);
    testing::take_reached();
    let sim = Sim::new();
    let journal = Journal::new(sim.clone(), options.trace);
    let site = Site::new(sim.clone(), journal.clone(), plan);
    sim.run(story(site.clone()), || journal.has_failed());
    site.dismantle();
    journal.outcome()
}

fn compare_herds(options: Options) -> Outcome {
    let (plan, start) = (Plan { siblings: false, regional: false, ..Plan::draw() }, fastrand::u64(..));
    let workload = Rc::new(Workload::draw(&plan.prefixes()));
    let [(without, before), (with, mut outcome)] = [false, true].map(|transparent| {
        fastrand::seed(start);
        let (workload, tally) = (workload.clone(), Rc::new(Tally::default()));
        let counted = tally.clone();
        let outcome = play(Plan { transparent, ..plan.clone() }, options, async move |site| {
            if weather::dawn(&site).await {
                Clients::new(&site).graze(&workload, &counted).await;
            }
        });
        (tally, outcome)
    });
    let [reads, after_overtaking, after_waiting] = with.reads();
    outcome.counts.extend([
        ("database reads without leases", without.reads()[0]),
        ("old values served without leases", without.old_hits()),
        ("database reads with leases", reads),
        ("database reads with leases, after an overtaken fill", after_overtaking),
        ("database reads with leases, that a wait or a race has caused", after_waiting),
    ]);
    Outcome { failure: before.failure.or(outcome.failure).or_else(|| workload.verdict(&without, &with)), ..outcome }
}
