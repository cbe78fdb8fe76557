//! The source of truth: each key's version, and when each older one was known to be invalidated.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::Config;
use crate::tally::Tally;

const KEYS_PER_WRITER: usize = 8;
const TALLIES: usize = 6;
/// The invalidations and doubtful sets kept for each key. A value older than all is judged by the oldest kept.
const REMEMBERED: usize = 256;

pub struct Truth {
    pub look_aside: Vec<Key>,
    /// For each client, the keys that it alone sets.
    pub owned: Vec<Vec<Key>>,
    pub tallies: Vec<Tally>,
}

impl Truth {
    pub fn new(Config { key_prefix, keys, clients, .. }: &Config) -> Self {
        let owned_by = |client| (0..KEYS_PER_WRITER).map(|n| Key::new(format!("{key_prefix}c{client}.{n}"))).collect();
        Self {
            look_aside: (0..*keys).map(|n| Key::new(format!("{key_prefix}{n}"))).collect(),
            owned: (0..*clients).map(owned_by).collect(),
            tallies: (0..TALLIES).map(|n| Tally::new(format!("{key_prefix}t{n}"))).collect(),
        }
    }
}

pub struct Key {
    pub name: String,
    history: Mutex<History>,
    row: Mutex<()>,
}

#[derive(Default)]
struct History {
    version: u64,
    /// From each moment on, the versions before the one given are old. Both rise.
    invalidations: VecDeque<(u64, Instant)>,
    doubtful: VecDeque<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Fresh,
    /// The read began this long after the value's invalidation was acknowledged.
    Stale(Duration),
    /// It is older than what the same connection wrote.
    BehindOwnWrite,
    NeverWritten,
}

impl Key {
    fn new(name: String) -> Self {
        Self { name, history: Mutex::default(), row: Mutex::default() }
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn lock_row(&self) -> MutexGuard<'_, ()> {
        self.row.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn version(&self) -> u64 {
        self.history().version
    }

    pub fn value(&self, version: u64) -> String {
        format!("{}={version}", self.name)
    }

    pub fn update(&self) -> u64 {
        let mut history = self.history();
        history.version += 1;
        history.version
    }

    /// The delete or set that followed the update to `version` has been acknowledged.
    pub fn acknowledge(&self, version: u64) {
        let invalidations = &mut self.history().invalidations;
        if invalidations.back().is_none_or(|(latest, _)| *latest < version) {
            remember(invalidations, (version, Instant::now()));
        }
    }

    /// A set of `version` got no answer. It may yet arrive, at any time, and is then a new write.
    pub fn doubt(&self, version: u64) {
        remember(&mut self.history().doubtful, version);
    }

    /// Judges a value from a read that `began` then, on a connection that has itself set the version `own`.
    pub fn judge(&self, value: &str, began: Instant, own: u64) -> Verdict {
        let history = self.history();
        let version = value.strip_prefix(&self.name).and_then(|rest| rest.strip_prefix('=')?.parse().ok());
        let Some(version) = version.filter(|version| *version <= history.version) else { return Verdict::NeverWritten };
        let invalidated = history.invalidations.iter().find(|(newer, _)| *newer > version);
        match invalidated.filter(|(_, at)| *at < began) {
            _ if history.doubtful.contains(&version) => Verdict::Fresh,
            _ if version < own => Verdict::BehindOwnWrite,
            Some((_, at)) => Verdict::Stale(began - *at),
            None => Verdict::Fresh,
        }
    }
}

fn remember<T>(queue: &mut VecDeque<T>, entry: T) {
    if queue.len() == REMEMBERED {
        queue.pop_front();
    }
    queue.push_back(entry);
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATER: Duration = Duration::from_secs(100);

    #[test]
    fn a_value_is_stale_only_to_reads_that_begin_after_its_invalidation_is_acknowledged() {
        let (key, before) = (Key::new("k".into()), Instant::now());
        let version = key.update();
        assert_eq!(key.judge("k=0", before + LATER, 0), Verdict::Fresh);
        key.acknowledge(version);
        assert_eq!(key.judge("k=0", before, 0), Verdict::Fresh);
        assert!(matches!(key.judge("k=0", Instant::now() + LATER, 0), Verdict::Stale(age) if age >= LATER));
        assert_eq!(key.judge("k=1", before + LATER, 0), Verdict::Fresh);
    }

    #[test]
    fn a_connection_must_read_its_own_write_unless_an_unanswered_set_came_late() {
        let key = Key::new("k".into());
        let (first, second) = (key.update(), key.update());
        assert_eq!(key.judge("k=1", Instant::now(), second), Verdict::BehindOwnWrite);
        key.doubt(first);
        assert_eq!(key.judge("k=1", Instant::now(), second), Verdict::Fresh);
    }

    #[test]
    fn another_keys_value_or_a_future_one_was_never_written() {
        for value in ["j=0", "k=1", "k1=0", ""] {
            assert_eq!(Key::new("k".into()).judge(value, Instant::now(), 0), Verdict::NeverWritten, "{value}");
        }
    }
}
