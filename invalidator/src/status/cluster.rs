use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::error;

use super::note;
use crate::binlog::Position;

/// How long a gap stays in the record.
const GAP_SHOWN: Duration = Duration::from_secs(3600);
/// A broken rule makes a gap of every row, so they are logged no more often than this.
const GAP_LOG_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const LATENCY_BOUNDS: [f64; 12] =
    [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1.0, 10.0, 60.0, f64::INFINITY];

/// What a sampled delete did.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// The key was not cached.
    Absent,
    Gone,
    Remained,
}

pub struct Cluster {
    pub name: String,
    progress: Mutex<Progress>,
}

pub struct Progress {
    resume: Position,
    /// Every delete up to here is acknowledged. It is past `resume` inside a transaction, or while one is prepared.
    pub(super) reached: Position,
    pub(super) database_problem: Option<String>,
    delivery_problem: Option<String>,
    last_gap: Option<(Instant, String)>,
    pub(super) gaps: u64,
    pub deletes: u64,
    pub batches: u64,
    pub retries: u64,
    /// By [`Verdict`].
    pub(super) samples: [u64; 3],
    pub(super) latencies: [u64; LATENCY_BOUNDS.len()],
    pub(super) latency_sum: f64,
}

impl Cluster {
    pub(super) fn new(name: &str, from: &Position) -> Self {
        let progress = Progress {
            resume: from.clone(),
            reached: from.clone(),
            database_problem: None,
            delivery_problem: None,
            last_gap: None,
            gaps: 0,
            deletes: 0,
            batches: 0,
            retries: 0,
            samples: Default::default(),
            latencies: Default::default(),
            latency_sum: 0.0,
        };
        Self { name: name.to_owned(), progress: Mutex::new(progress) }
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        change(&mut self.progress.lock())
    }

    pub fn resume_point(&self) -> Position {
        self.progress.lock().resume.clone()
    }

    pub fn advance(&self, resume: Position, reached: &Position) {
        self.update(|progress| (progress.resume, progress.reached) = (resume, reached.clone()));
    }

    pub fn set_database_problem(&self, problem: Option<String>) {
        note(&mut self.progress.lock().database_problem, problem, &self.name);
    }

    pub fn set_delivery_problem(&self, cause: Option<String>) {
        let problem = cause.map(|cause| format!("cluster {} is not taking deletes: {cause}", self.name));
        note(&mut self.progress.lock().delivery_problem, problem, &self.name);
    }

    pub(super) fn delivery_problem(&self) -> Option<String> {
        self.progress.lock().delivery_problem.clone()
    }

    pub fn report_gaps(&self, count: u64, first: String) {
        let mut progress = self.progress.lock();
        progress.gaps += count;
        let cause = |text: &str| text.rsplit_once(" (at ").map_or(text, |(cause, _)| cause).to_owned();
        let repeats = |(at, last): &(Instant, String)| at.elapsed() < GAP_LOG_INTERVAL && cause(last) == cause(&first);
        if !progress.last_gap.as_ref().is_some_and(repeats) {
            error!(cluster = self.name, count, "some keys were not invalidated: {first}");
            progress.last_gap = Some((Instant::now(), first));
        }
    }

    pub(super) fn recent_gap(&self) -> Option<String> {
        let progress = self.progress.lock();
        let (_, cause) = progress.last_gap.as_ref().filter(|(at, _)| at.elapsed() < GAP_SHOWN)?;
        Some(format!("some keys were not invalidated: {cause}"))
    }

    pub fn record_sample(&self, verdict: Verdict, latency: Duration) {
        let (mut progress, seconds) = (self.progress.lock(), latency.as_secs_f64());
        progress.samples[verdict as usize] += 1;
        progress.latencies[LATENCY_BOUNDS.partition_point(|bound| *bound < seconds)] += 1;
        progress.latency_sum += seconds;
    }
}
