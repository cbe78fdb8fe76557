//! Serving clients. Each connection is a task that takes its requests a batch at a time.

mod batch;
mod buffers;
mod connection;
mod stats;
mod window;
mod worker;

pub use connection::Visitor;
pub use worker::{Door, Worker};
