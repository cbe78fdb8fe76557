//! Tests of a real `cistern-node` process, from outside.

mod admin;
mod control;
mod differential;
mod expiry;
mod flags;
mod imports;
mod leases;
mod limits;
mod listings;
mod restart;
mod security;
mod spellings;
mod stats;
mod switches;
mod table;
mod tools;
mod udp;
