//! What the tasks report, for the record and for the admin port.

mod cluster;
mod metrics;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use cluster::{Cluster, Verdict};
use parking_lot::Mutex;
use tracing::{error, info};

use crate::binlog::Position;

const MAX_ENDS: usize = 4096;

#[derive(Default)]
pub struct Status(Mutex<State>);

#[derive(Default)]
struct State {
    started: bool,
    database_problem: Option<String>,
    store_problem: Option<String>,
    replay_problem: Option<String>,
    clusters: BTreeMap<String, Arc<Cluster>>,
    /// Where the log has ended, and when that was first seen: the latest, and all that some cluster has not reached.
    ends: VecDeque<(Position, Instant)>,
}

/// Logs a problem when it begins, changes or ends, and not at every retry.
fn note(slot: &mut Option<String>, problem: Option<String>, part: &str) {
    match (&*slot, &problem) {
        (old, new) if old == new => return,
        (_, Some(problem)) => error!(part, "{problem}"),
        (_, None) => info!(part, "working again"),
    }
    *slot = problem;
}

impl State {
    /// How long ago the log was first seen to go past what a cluster has acknowledged.
    fn lag_of(&self, cluster: &Cluster) -> Duration {
        let reached = cluster.update(|cluster| cluster.reached.clone());
        self.ends.iter().find(|(end, _)| reached.is_before(end)).map_or(Duration::ZERO, |(_, seen)| seen.elapsed())
    }

    fn database_problem(&self) -> Option<String> {
        let of_follower = |cluster: &Arc<Cluster>| cluster.update(|cluster| cluster.database_problem.clone());
        self.database_problem.clone().or_else(|| self.clusters.values().find_map(of_follower))
    }
}

impl Status {
    pub(crate) fn set_started(&self) {
        self.0.lock().started = true;
    }

    pub(crate) fn set_database_problem(&self, problem: Option<String>) {
        note(&mut self.0.lock().database_problem, problem, "database");
    }

    pub(crate) fn set_store_problem(&self, problem: Option<String>) {
        note(&mut self.0.lock().store_problem, problem, "checkpoint");
    }

    pub(crate) fn set_replay_problem(&self, problem: Option<String>) {
        note(&mut self.0.lock().replay_problem, problem, "replay");
    }

    /// The named cluster, which starts at `from` if it is new.
    pub(crate) fn cluster(&self, name: &str, from: &Position) -> Arc<Cluster> {
        self.0.lock().clusters.entry(name.to_owned()).or_insert_with(|| Arc::new(Cluster::new(name, from))).clone()
    }

    pub(crate) fn retain_clusters(&self, keep: impl Fn(&str) -> bool) {
        self.0.lock().clusters.retain(|name, _| keep(name));
    }

    pub(crate) fn resume_points(&self) -> BTreeMap<String, Position> {
        self.0.lock().clusters.iter().map(|(name, cluster)| (name.clone(), cluster.resume_point())).collect()
    }

    pub(crate) fn end(&self) -> Option<Position> {
        self.0.lock().ends.back().map(|(end, _)| end.clone())
    }

    pub(crate) fn saw_end(&self, end: Position) {
        let state = &mut *self.0.lock();
        if state.ends.back().is_some_and(|(last, _)| *last == end) {
            return;
        }
        let slowest = state.clusters.values().map(|cluster| cluster.update(|cluster| cluster.reached.rank())).min();
        state.ends.retain(|(old, _)| slowest.is_some_and(|slowest| slowest < old.rank()));
        if state.ends.len() == MAX_ENDS {
            state.ends = state.ends.drain(..).step_by(2).collect();
        }
        state.ends.push_back((end, Instant::now()));
    }

    /// The slowest cluster's lag, unless the database cannot be asked.
    pub(crate) fn lag(&self) -> Option<Duration> {
        let state = self.0.lock();
        let lag = state.clusters.values().map(|cluster| state.lag_of(cluster)).max().unwrap_or_default();
        (state.database_problem().is_none() || !lag.is_zero()).then_some(lag)
    }

    /// All that is wrong.
    pub(crate) fn error(&self) -> Option<String> {
        let state = self.0.lock();
        let clusters = state.clusters.values();
        let problems: Vec<_> = (state.database_problem().into_iter())
            .chain(state.replay_problem.clone())
            .chain(clusters.clone().filter_map(|cluster| cluster.delivery_problem()))
            .chain(clusters.clone().find_map(|cluster| cluster.recent_gap()))
            .collect();
        (!problems.is_empty()).then(|| problems.join("; "))
    }
}
