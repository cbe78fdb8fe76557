//! Serving clients: the acceptor deals connections to workers, and each connection is a task that takes its requests
//! a batch at a time.

mod accept;
mod batch;
mod connection;
mod window;
mod worker;

pub use accept::accept;
pub use worker::{Worker, work};
