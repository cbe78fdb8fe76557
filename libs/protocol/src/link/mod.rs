//! What routers and the operator say to nodes.
//!
//! A link opens with a hello, and then carries meta commands, each with exactly one reply. A stock memcached answers
//! the hello with `ERROR`, and is then spoken to without Cistern's extra flags. An old server that is being adopted
//! gets no hello, and `classic` commands if it has no others.

mod classic;
mod greeting;
mod reply;
mod request;
mod stamp;
#[cfg(test)]
mod tests;
mod token;

pub use classic::{META_SINCE, Shape};
pub use greeting::{Age, Curve, Greeting, Probe, VERSION};
pub use reply::{Expect, Garbled, Reply, parse_reply};
pub use request::{write_fence, write_flush, write_ping, write_request};
pub use stamp::{MORE, Receipt};

/// The client flags of an item that stands on a stock memcached for a fill that is about to land. It reads as a miss.
pub const STAGED: u32 = 0xc157_e21f;

/// What is at the far end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Cistern,
    /// Of link version 1 or 2, which gives no token with a plain miss.
    EarlierCistern,
    Memcached,
    /// An old server with the meta commands. Other clients share it, so it is given no records of transparent leases.
    Adopted {
        /// It takes the flag `E`, with which a copy keeps its item's CAS value.
        sets_cas: bool,
    },
    /// An old server without them.
    Classic {
        /// The seconds that its items are taken to have left.
        assumed_ttl: u32,
        /// It is no proxy, so it knows `flush_all` and `stats`, and they concern it alone.
        is_server: bool,
    },
}

impl Peer {
    pub fn is_proxy(self) -> bool {
        matches!(self, Self::Classic { is_server: false, .. })
    }
}
