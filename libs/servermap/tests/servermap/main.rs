//! What every release must agree on: where keys go, and how maps and records are written.

#[cfg(feature = "etcd")]
mod etcd;
mod hash;
mod map;
