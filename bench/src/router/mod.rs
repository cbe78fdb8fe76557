//! The router beside twemproxy and memcached's proxy.

pub mod copy;
pub mod failover;
pub mod leases;
pub mod sidecar;
pub mod speed;
