//! The workers, which move bytes between sockets and sessions.

mod room;
mod stream;
mod tls;
mod udp;
mod worker;

pub(super) use stream::Arrival;
pub(super) use worker::{Inbox, Worker, wait};
