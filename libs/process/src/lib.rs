//! What every Cistern binary needs before its real work: logs, listening sockets, credentials, signals and an admin port.
#![forbid(unsafe_code)]

pub mod admin;
pub mod listen;
pub mod logging;
pub mod metrics;
pub mod reload;
pub mod secrets;
pub mod signal;
pub mod size;
pub mod tls;
