//! Follows a database's binlog and deletes the keys that it changes: the paper's mcsqueal.
//!
//! Each frontend cluster has a `follower` with a stream of its own, so the log is the only queue and no cluster waits
//! for another. A follower has `binlog` turn events into a batch of keys, asks `database` whether readers can see
//! those commits yet, and hands the batch to `deliver`. The `supervisor` starts a follower for each cluster, and saves
//! the position of the slowest in the `checkpoint`.
//!
//! Without the default feature `daemon`, the crate is only [`rule`].
#![forbid(unsafe_code)]

pub mod rule;

#[cfg(feature = "daemon")]
mod binlog;
#[cfg(feature = "daemon")]
mod checkpoint;
#[cfg(feature = "daemon")]
pub mod config;
#[cfg(feature = "daemon")]
mod database;
#[cfg(feature = "daemon")]
mod deliver;
#[cfg(feature = "daemon")]
mod follower;
#[cfg(feature = "daemon")]
mod start;
#[cfg(feature = "daemon")]
pub mod status;
#[cfg(feature = "daemon")]
pub mod supervisor;
