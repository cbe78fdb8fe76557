//! The invalidator and the client library, against real MariaDB servers, routers, nodes and etcd.

mod checkpoint;
mod faults;
mod keys;
mod managed;
mod races;
mod refusals;
mod regions;
mod site;
mod visibility;
