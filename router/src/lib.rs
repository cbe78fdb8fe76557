//! The router: a memcached-compatible proxy that keeps an invalidated value from coming back.
//!
//! Imports run one way. `system` has the threads, sockets and clocks. It hands each client to [`serve`], which decodes
//! batches of requests and writes the replies. The [`core`] is the protocol: where a request goes, and what happens when
//! that fails. It sends over a `link` to each node. Below `system`, all that is known of the outside is a [`host::Host`],
//! so the simulation runs the same code.
#![forbid(unsafe_code)]

pub mod budget;
pub mod config;
pub mod core;
mod counters;
pub mod host;
mod link;
mod metrics;
pub mod serve;
mod system;
pub mod testing;

pub use core::Standalone;
pub use system::{Listener, Router, Source};
