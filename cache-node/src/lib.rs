//! The cache node: a memcached-compatible server that knows nothing of other nodes.
//!
//! The `server` accepts a connection and gives it to one worker thread for life. The worker decodes a batch of
//! requests, runs them against the [`store`], and writes the replies with one call.

pub mod config;
mod links;
mod node;
mod report;
mod security;
pub mod server;
pub mod store;
mod watch;
