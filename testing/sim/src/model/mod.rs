//! What the simulation makes up: a scheduler with clocks, a network, and etcd.

mod etcd;
mod keyspace;
mod network;
mod scheduler;
mod socket;

use std::ops::Range;
use std::time::Duration;

pub use etcd::{Etcd, Session};
pub use network::{Condition, Network};
pub use scheduler::{Process, Sim, Timer};
pub use socket::Socket;

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A random time in this range of milliseconds.
pub fn between(millis: Range<u64>) -> Duration {
    Duration::from_micros(fastrand::u64(millis.start * 1000..millis.end * 1000))
}

pub fn chance(percent: u32) -> bool {
    fastrand::u32(..100) < percent
}

pub fn pick<T>(from: &[T]) -> &T {
    &from[fastrand::usize(..from.len())]
}
