//! Each hashing against its real client or proxy, then fixed values, refusals and detection.

mod client;
mod fleet;
mod golden;
mod keys;
mod libmemcached;
mod listeners;
mod other_clients;
mod rank;
mod refusals;
mod twemproxy;
