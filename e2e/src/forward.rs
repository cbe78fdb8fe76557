//! `kubectl port-forward`, for as long as a handle lives.

use std::net::SocketAddr;

use cistern_harness::{Client, Process, eventually, tool};

use crate::Namespace;

pub struct Forward {
    pub address: SocketAddr,
    _process: Process,
}

impl Namespace {
    /// Forwards a loopback port to `port` of `KIND/NAME`.
    pub fn forward(&self, target: &str, port: u16) -> Forward {
        let mut command = self.cluster.command(tool("kubectl"));
        command.args(["port-forward", "--address=127.0.0.1", "--namespace", &self.name, target, &format!(":{port}")]);
        let mut process = Process::spawn(&mut command);
        let address = eventually("kubectl forwards the port", || {
            assert_eq!(process.exit_status(), None, "{}", process.log());
            process.log().strip_prefix("Forwarding from ")?.split_once(" -> ")?.0.parse().ok()
        });
        Forward { address, _process: process }
    }

    /// A client of one of a cluster's routers.
    pub fn connect(&self, cluster: &str) -> (Client, Forward) {
        let forward = self.forward(&format!("service/{cluster}"), 11211);
        (Client::connect(forward.address), forward)
    }
}
