//! Follows a database's binlog and deletes the keys that it changes: the paper's mcsqueal.
//!
//! Each frontend cluster has a `follower` with a stream of its own, so the log is the only queue and no cluster waits
//! for another. A follower has `binlog` turn events into a batch of keys, asks `database` whether readers can see
//! those commits yet, and hands the batch to `deliver`. The `supervisor` starts a follower for each cluster, and saves
//! the position of the slowest in the `checkpoint`.
#![forbid(unsafe_code)]

mod binlog;
mod checkpoint;
pub mod config;
mod database;
mod deliver;
mod follower;
mod start;
pub mod status;
pub mod supervisor;
