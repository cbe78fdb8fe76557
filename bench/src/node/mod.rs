//! The cache node beside memcached.

pub mod contention;
pub mod limits;
pub mod memory;
pub mod misses;
pub mod scaling;
pub mod speed;
