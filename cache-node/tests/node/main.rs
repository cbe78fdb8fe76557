//! Tests of a real `cistern-node` process, from outside.

mod admin;
mod control;
mod differential;
mod expiry;
mod flags;
mod leases;
mod limits;
mod restart;
mod security;
mod stats;
mod table;
mod tools;
mod udp;
