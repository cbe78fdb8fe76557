//! Pipelined commands to a router. The invalidator uses this too.

mod connection;
mod reply;
mod routers;
mod security;

pub use connection::Connection;
pub(crate) use reply::parse;
pub use reply::{Item, Reply};
pub use routers::Routers;
pub use security::{Security, Stream, read_authorities, read_secret, secure};
