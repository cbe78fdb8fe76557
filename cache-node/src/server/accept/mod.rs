//! The listening sockets, and the thread that deals their connections to the workers.

mod acceptor;
mod sockets;

pub(super) use acceptor::{Acceptor, Places};
pub use sockets::Sockets;
