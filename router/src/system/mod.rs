//! The router as a process: its threads, sockets, TLS and clocks. All of the router's I/O is here.

mod accept;
mod entry;
mod machine;
mod router;
mod security;

pub use accept::Listener;
pub use router::{Router, Source};
