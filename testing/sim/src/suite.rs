//! Runs many seeds, and shows that the checks have teeth.

use std::collections::BTreeMap;
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cistern_router::testing::Flaw;
use clap::Parser;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Options, Outcome, run};

/// The seeds that run when none is chosen.
const FIXED: Range<u64> = 1..151;
const ADOPTIONS: Range<u64> = 1..101;
/// A flaw must be caught within this many of them.
const TEETH_SEEDS: u64 = 500;
const FAILURES_SHOWN: usize = 3;

/// Each flaw, and a word of the verdict that it must bring.
const FLAWS: [(Flaw, &str); 18] = [
    (Flaw::NoDebts, "old value"),
    (Flaw::RefusedSetsAreOwed, "recover"),
    (Flaw::NoErrands, "healthy"),
    (Flaw::NoFence, "old value"),
    (Flaw::SilentStamps, "old value"),
    (Flaw::NoExpiry, "old value"),
    (Flaw::CopyLoserGoesOn, "no order"),
    (Flaw::BulkReadsFirst, "old value"),
    (Flaw::NoGate, "no order"),
    (Flaw::RetryUnanswered, "old value"),
    (Flaw::ForgetHoldOffs, "hold-off"),
    (Flaw::SlowIsHealthy, "deadline"),
    (Flaw::NoDeadline, "deadline"),
    (Flaw::KeepBuffers, "memory"),
    (Flaw::DiscardAtDrain, "old value"),
    (Flaw::LocalDeletes, "old value"),
    (Flaw::NoSpareMember, "fail over"),
    (Flaw::FillsCancel, "settle"),
];

/// The branches that a run with storms, of at least the fixed seeds' number, must reach.
const RARE: [&str; 28] = [
    "a bulk copy starts again, since a new owner may have been emptied",
    "a bulk copy tries a batch again",
    "a copy is overtaken",
    "a delete does not wait for a slow sibling",
    "a lease whose renewal is held up is replaced",
    "a node is too slow",
    "a node refuses a late request",
    "a node refuses an old map",
    "a node says that a request is arriving",
    "a node that keeps failing is held out longer",
    "a peer runs an errand",
    "a request is run after the router has closed its side",
    "a request joins another's copy",
    "a request reaches its deadline",
    "a request waits for every router to know that its key moves",
    "a request waits for memory",
    "a request's client has gone",
    "a router finds etcd wiped",
    "a router finds that it is the fault",
    "a router is isolated",
    "a router turns to a spare member of etcd",
    "a router's own stall is not held against a node",
    "a set follows its miss to a new node",
    "a spool overflows",
    "a stalled client is closed to free memory",
    "a witness has news that a router lacks",
    "a write with an unknown outcome is removed",
    "the operator settles a dead router's debt",
];

/// The same for a run with adoptions.
const RARE_IN_ADOPTIONS: [&str; 6] = [
    "a connection to an old server is given up with stores on it",
    "an adoption ends",
    "an adoption goes back, and copies",
    "an adoption goes back, and does not copy",
    "an adoption moves",
    "an old server is emptied for a dead router's debt",
];

/// With no arguments, runs the fixed seeds and then checks that each flaw is caught.
#[derive(Parser)]
#[command(name = "cistern-sim")]
struct Arguments {
    /// The first seed
    #[arg(long)]
    seed: Option<u64>,
    /// How many seeds to run
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Put this fault back, such as NoDebts
    #[arg(long, value_parser = parse_flaw)]
    flaw: Option<Flaw>,
    /// Have only one fault at a time, under which every promise is checked. --flaw implies it
    #[arg(long)]
    no_storms: bool,
    /// Have no faults, and compare a herd of readers without transparent leases and with them
    #[arg(long)]
    herds: bool,
    /// Have a pool adopt old servers, go back to them and let them go
    #[arg(long, conflicts_with = "herds")]
    adoptions: bool,
    /// Print every event
    #[arg(long)]
    trace: bool,
}

fn parse_flaw(name: &str) -> Result<Flaw, String> {
    let flaws = FLAWS.map(|(flaw, _)| flaw);
    flaws.into_iter().find(|flaw| format!("{flaw:?}") == name).ok_or_else(|| format!("expected one of {flaws:?}"))
}

/// Runs seeds on every core, in order, until one `is_last`.
fn run_all(seeds: Range<u64>, options: Options, is_last: impl Fn(&Outcome) -> bool + Sync) -> BTreeMap<u64, Outcome> {
    let (next, end, outcomes) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end), Mutex::new(BTreeMap::new()));
    let work = || {
        while let seed = next.fetch_add(1, SeqCst)
            && seed < end.load(SeqCst)
        {
            let panicked =
                |_| Outcome { digest: 0, failure: Some("a panic, shown above".into()), counts: BTreeMap::new() };
            let outcome = std::panic::catch_unwind(|| run(seed, options)).unwrap_or_else(panicked);
            if is_last(&outcome) {
                end.fetch_min(seed + 1, SeqCst);
            }
            outcomes.lock().expect("no thread panics with the lock").insert(seed, outcome);
        }
    };
    let threads = if options.trace { 1 } else { std::thread::available_parallelism().map_or(1, usize::from) };
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    let mut outcomes = outcomes.into_inner().expect("no thread panics with the lock");
    outcomes.split_off(&end.into_inner());
    outcomes
}

/// Returns how many seeds failed, and how many rare branches were missed.
fn check_promises(seeds: Range<u64>, options: Options) -> usize {
    let (outcomes, mut counts) = (run_all(seeds, options, |_| false), BTreeMap::<_, u64>::new());
    outcomes
        .values()
        .flat_map(|outcome| &outcome.counts)
        .for_each(|(name, count)| *counts.entry(*name).or_default() += count);
    counts.iter().for_each(|(name, count)| println!("{count:>12}  {name}"));
    let failures: Vec<_> =
        outcomes.iter().filter_map(|(seed, outcome)| Some((seed, outcome.failure.as_ref()?))).collect();
    for (place, (seed, failure)) in failures.iter().enumerate() {
        let shown = if place < FAILURES_SHOWN { failure } else { failure.lines().next().unwrap_or_default() };
        println!("seed {seed} FAILED: {shown}");
    }
    let (fixed, rare) = if options.adoptions { (ADOPTIONS, &RARE_IN_ADOPTIONS[..]) } else { (FIXED, &RARE[..]) };
    let enough = outcomes.len() >= fixed.count() && !options.no_storms && !options.herds;
    let missed = rare.iter().filter(|branch| enough && !counts.contains_key(**branch));
    let missed = missed.inspect(|branch| println!("FAILED: no seed reached the branch where {branch}")).count();
    let digests: Vec<u8> = outcomes.values().flat_map(|outcome| outcome.digest.to_le_bytes()).collect();
    println!("digest: {:016x}", xxh3_64(&digests));
    println!("seeds: {} passed, {} failed", outcomes.len() - failures.len(), failures.len());
    failures.len() + missed
}

/// Returns how many flaws went unnoticed.
fn check_teeth() -> usize {
    let unnoticed = FLAWS.into_iter().filter(|(flaw, word)| {
        let verdict = |outcome: &Outcome| {
            outcome
                .failure
                .as_ref()
                .and_then(|text| text.lines().next())
                .filter(|line| line.contains(word))
                .map(str::to_owned)
        };
        let options =
            Options { flaw: Some(*flaw), no_storms: true, herds: *flaw == Flaw::FillsCancel, ..Options::default() };
        let outcomes = run_all(FIXED.start..FIXED.start + TEETH_SEEDS, options, |outcome| verdict(outcome).is_some());
        let caught = outcomes.iter().find_map(|(seed, outcome)| Some((seed, verdict(outcome)?)));
        match &caught {
            Some((seed, verdict)) => println!("{flaw:?} is caught by seed {seed}: {verdict}"),
            None => println!("FAILED: {flaw:?} is not caught by {TEETH_SEEDS} seeds"),
        }
        caught.is_none()
    });
    let unnoticed = unnoticed.count();
    println!("flaws: {} passed, {unnoticed} failed", FLAWS.len() - unnoticed);
    unnoticed
}

pub fn main() -> ExitCode {
    let Arguments { seed, seeds, flaw, no_storms, herds, adoptions, trace } = Arguments::parse();
    let (options, first) = (
        Options { flaw, no_storms: no_storms || flaw.is_some(), herds, adoptions, trace },
        seed.unwrap_or(FIXED.start),
    );
    let failed = match (seed, seeds, flaw) {
        (None, None, None) if herds => check_promises(FIXED, options),
        (None, None, None) if adoptions => check_promises(ADOPTIONS, options),
        (None, None, None) => {
            check_promises(FIXED, options)
                + check_promises(FIXED, Options { herds: true, ..options })
                + check_promises(ADOPTIONS, Options { adoptions: true, ..options })
                + check_teeth()
        }
        _ => check_promises(first..first.saturating_add(seeds.unwrap_or(1)), options),
    };
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
