//! The router, as a process in front of real nodes and a real etcd.

mod bulk;
mod client_security;
mod clients;
mod deadlines;
mod debts;
mod differential;
mod dumps;
mod errands;
mod failover;
mod flags;
mod history;
mod leases;
mod limits;
mod link_security;
mod memory;
mod outages;
mod replication;
mod resize;
mod rig;
mod routing;
mod siblings;
mod standalone;
mod stats;
mod transparent;
mod versions;
mod warm_up;
