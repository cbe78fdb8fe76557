//! How other memcached clients and proxies choose a key's server, so that Cistern can choose the same one.
//!
//! A list of [`Server`]s and a [`Hashing`] make a [`Placement`]. `label` works out what the client calls each server,
//! and `ring`, `slots` or `rendezvous` turns those labels into a table. A key then loses the parts that the client does
//! not hash (`trim`), is hashed (`hash`), and is looked up. [`rank`] goes the other way, from keys to their hashing.
//!
//! Nothing here resolves a name or does I/O, so every router computes the same placement from the same text.
#![forbid(unsafe_code)]

mod family;
mod hash;
mod hashing;
mod label;
mod placement;
mod rank;
mod rendezvous;
mod ring;
mod server;
mod slots;
mod trim;

pub use hashing::Hashing;
pub use placement::{MAX_SERVERS, Placement};
pub use rank::{Candidate, Seen, rank};
pub use server::Server;

/// What is wrong with a server, a hashing or a list, in words for the person who wrote it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);
