//! What the operator and the routers agree on.
//!
//! The operator writes one [`ServerMap`] for each namespace. Routers read it, find a key's slot with [`hash`], and
//! write back the [`Live`] records: that they are there, what they have seen, and what they owe. With the `etcd`
//! feature, [`etcd`] keeps both in step with a real etcd.
#![forbid(unsafe_code)]

mod adoption;
mod errand;
#[cfg(feature = "etcd")]
pub mod etcd;
pub mod hash;
mod live;
mod map;
pub mod timing;

pub use adoption::{Adoption, Dials, FLEET_PREFIX, Fleet, FleetTls, Orphan, Sighting};
pub use errand::{Effect, Errand, Invalidation};
pub use live::{Incarnation, Live, Outage, Presence, Progress, Reads, SlotId};
pub use map::{
    Change, Cluster, FORMAT_VERSION, Handover, Layout, MAX_COPIES, MapError, Phase, Pool, Prefill, Replication, Scope,
    ServerMap, Side, Slot, Strategy,
};
