//! Runs one client's commands: bytes in, bytes out, no I/O.

mod control;
mod serve;
mod state;
mod stats;
mod walk;

pub(super) use serve::{Limits, OUTPUT_LIMIT, Stop};
pub(super) use state::{FULL, Session};
