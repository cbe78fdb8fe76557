//! Clients' requests. Most go [`Origin::direct`]ly to one node. The rest, and those for which that fails, are an
//! [`Effort`] of one or more attempts, each a [`Call`]: failover, copies, and the invalidations that keep both honest.

mod backup;
mod call;
mod copy;
mod effort;
mod exchange;
mod flush;
mod gutter;
mod invalidate;
mod kinds;
mod old_server;
mod origin;
mod siblings;
mod stock;
mod transparent;
mod write;

pub use call::Call;
pub use copy::{fill, item, release};
pub use effort::Effort;
pub use exchange::lacks_token;
pub use kinds::{is_conditional, is_news, is_repeatable};
pub use origin::Origin;
pub use siblings::Siblings;
pub use transparent::{Leases, in_role};
