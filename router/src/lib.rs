//! The router: a memcached-compatible proxy that keeps an invalidated value from coming back.
//!
//! One `control` thread follows the map and the outages, and publishes them to the workers as a `World`. Each worker
//! thread `serve`s its own clients over its own `link`s to the nodes. It decodes a batch of requests, finds each key's
//! `route`, and sends what it can straight to the nodes. Whatever fails, or involves more than one slot, goes through
//! `ops`, which holds the rules for gutters, debts, copies and leases.
#![forbid(unsafe_code)]

pub mod config;
mod control;
mod link;
mod metrics;
mod ops;
mod route;
mod router;
mod security;
mod serve;
mod shared;

pub use control::{Source, Standalone};
pub use router::{Listener, Router};
