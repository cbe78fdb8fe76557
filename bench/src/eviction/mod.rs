//! Misses on recorded traces: of published policies in a simulator, and of real servers at equal resident memory.

pub mod curve;
pub mod marks;
mod policies;
mod replay;
pub mod servers;
mod simulate;
mod trace;

pub use simulate::empty_store;
pub use trace::Trace;
