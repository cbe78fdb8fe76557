//! What one round knows of one namespace.

mod gets;
pub mod grace;
mod observed;
mod resources;
mod roll_call;

use std::time::Duration;

use cistern_crds::MicroTime;
pub use k8s_openapi::jiff::Timestamp;

pub use gets::RecentGets;
pub use observed::{Chore, EtcdView, Health, Machine, Observed, PodState, PodView, Rollout};
pub use resources::{Resources, adoption_of, change_of, is_joining_lodger, scope_of, slot_id, slots_of};
pub use roll_call::RollCall;

/// The time, to the millisecond, so that a status reads back as it was written.
pub fn now() -> Timestamp {
    Timestamp::from_millisecond(Timestamp::now().as_millisecond()).expect("the time is in range")
}

/// How long it is since a time in a status. One that is not set was long ago.
pub fn age(now: Timestamp, then: Option<&MicroTime>) -> Duration {
    then.map_or(Duration::MAX, |then| now.duration_since(then.0).try_into().unwrap_or_default())
}

/// Something that happened, to be told as an Event.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
pub struct Notice {
    pub kind: &'static str,
    pub name: String,
    pub warning: bool,
    pub reason: &'static str,
    pub message: String,
    pub pod: Option<String>,
    pub at: MicroTime,
}
