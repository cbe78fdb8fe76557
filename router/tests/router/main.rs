//! The router, as a process in front of real nodes and a real etcd.

mod client_security;
mod clients;
mod debts;
mod differential;
mod failover;
mod flags;
mod history;
mod leases;
mod limits;
mod link_security;
mod outages;
mod replication;
mod resize;
mod rig;
mod routing;
mod standalone;
mod versions;
mod warm_up;
