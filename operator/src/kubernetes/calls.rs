//! Writes to the objects that the operator makes. They run beside the rounds, since an admission webhook may take half
//! a minute over each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

/// A call is not repeated sooner than this, whether it failed or the watch has yet to show its effect.
const REPEAT_AFTER: Duration = Duration::from_secs(2);
/// In one namespace. The rest wait for a later round.
const AT_ONCE: usize = 32;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call {
    pub kind: String,
    pub name: String,
    /// What it changes of the object, such as one label. It is empty for the whole.
    pub part: String,
}

impl Call {
    pub fn on_whole(kind: &str, name: &str) -> Self {
        Self { kind: kind.to_owned(), name: name.to_owned(), part: String::new() }
    }
}

/// What a call gives: the object's revision afterwards, if it was applied.
pub type Outcome = Result<Option<String>>;

pub struct Calls {
    running: JoinSet<(Call, String, Outcome)>,
    /// The objects that a call is under way on, by kind and name. Each has one at a time, so they land in order.
    busy: BTreeSet<(String, String)>,
    /// The value that each part was last given, and when. Only the last counts: a value that has been overwritten is
    /// no repeat.
    ended: BTreeMap<Call, (String, Instant)>,
    changed: Arc<Notify>,
}

impl Calls {
    /// `changed` is notified when a call ends.
    pub fn new(changed: Arc<Notify>) -> Self {
        Self { running: JoinSet::new(), busy: BTreeSet::new(), ended: BTreeMap::new(), changed }
    }

    /// Starts a call, unless it has just been made with the same `value` or must wait its turn.
    pub fn start<F>(&mut self, call: Call, value: String, work: impl FnOnce() -> F)
    where
        F: Future<Output = Outcome> + Send + 'static,
    {
        let is_due = self.running.len() < AT_ONCE && self.ended.get(&call).is_none_or(|(last, _)| *last != value);
        if is_due && self.busy.insert((call.kind.clone(), call.name.clone())) {
            let (work, changed) = (work(), self.changed.clone());
            self.running.spawn(async move {
                let outcome = work.await;
                changed.notify_one();
                (call, value, outcome)
            });
        }
    }

    /// The calls that have ended since this was last asked.
    pub fn harvest(&mut self) -> Vec<(Call, Outcome)> {
        self.ended.retain(|_, (_, at)| at.elapsed() < REPEAT_AFTER);
        let mut outcomes = Vec::new();
        while let Some(joined) = self.running.try_join_next() {
            let (call, value, outcome) = joined.expect("a call does not panic");
            self.busy.remove(&(call.kind.clone(), call.name.clone()));
            self.ended.insert(call.clone(), (value, Instant::now()));
            outcomes.push((call, outcome));
        }
        outcomes
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    /// Asks to give a part of one object a value, and says whether a call was made.
    async fn writes(calls: &mut Calls, part: &str, value: &str) -> bool {
        let call = Call { part: part.to_owned(), ..Call::on_whole("Pod", "a") };
        calls.start(call, value.to_owned(), || async { Ok(None) });
        sleep(Duration::from_millis(1)).await;
        !calls.harvest().is_empty()
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_that_was_overwritten_is_written_again_at_once() {
        let mut calls = Calls::new(Arc::default());
        for value in ["4", "3", "4", "3"] {
            assert!(writes(&mut calls, "", value).await, "{value} was held back");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_repeat_waits_even_if_another_part_was_written_since() {
        let mut calls = Calls::new(Arc::default());
        assert!(writes(&mut calls, "image", "new").await && writes(&mut calls, "zone", "b").await);
        assert!(!writes(&mut calls, "image", "new").await && !writes(&mut calls, "zone", "b").await);
        sleep(REPEAT_AFTER).await;
        calls.harvest();
        assert!(writes(&mut calls, "image", "new").await);
    }
}
