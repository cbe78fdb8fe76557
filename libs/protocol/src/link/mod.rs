//! What routers and the operator say to nodes.
//!
//! A link opens with a hello, and then carries meta commands, each with exactly one reply. A stock memcached answers
//! the hello with `ERROR`, and is then spoken to without Cistern's extra flags.

mod greeting;
mod reply;
mod request;
mod stamp;
#[cfg(test)]
mod tests;
mod token;

pub use greeting::{Age, Curve, Greeting, Probe, VERSION};
pub use reply::{Expect, Garbled, Reply, parse_reply};
pub use request::{write_fence, write_flush, write_request};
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
}
