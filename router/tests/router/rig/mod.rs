//! What the tests are built from: a [`Site`] of real nodes and a real etcd, with a [`Relay`] on every link, and a
//! [`Keeper`] that does to the map what the operator would.

mod changes;
mod fleet;
mod keeper;
mod records;
mod relay;
mod site;
mod talk;

pub use fleet::OLD;
pub use keeper::Keeper;
pub use relay::{Relay, Rule};
pub use site::{NO_ERRANDS, PATIENT, Router, Site, cluster, region};
pub use talk::{NO_NODE, counter, expect, hits, http_get, key_on, keys, lease, race, set_all, standalone, store};
