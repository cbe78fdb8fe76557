//! How often nodes are probed.

use std::time::Duration;

use crate::model::Health;

pub const INTERVAL: Duration = Duration::from_millis(250);
pub const TIMEOUT: Duration = Duration::from_millis(800);
const RETRY: Duration = Duration::from_millis(100);
/// After this many failures in a row, a node is tried at the usual interval.
const EAGER_RETRIES: u32 = 30;

/// How long to wait after a probe that took this long to fail.
pub fn pause(health: &Health, took: Duration) -> Duration {
    match health.refused {
        true if health.failures < EAGER_RETRIES => RETRY,
        true => INTERVAL,
        false => RETRY.saturating_sub(took),
    }
}

/// Whether a probe has changed anything that a round would act on.
pub fn is_news(before: &Health, after: &Health) -> bool {
    after.answering_since != before.answering_since || after.failures.min(3) != before.failures.min(3)
}
