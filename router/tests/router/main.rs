//! The router, as a process in front of real nodes and a real etcd.

mod standalone;
