//! Third-party programs that were written for memcached.

use std::process::Command;

use cistern_harness::{Process, Server, free_address, tool};

use crate::admin::metric;
use cistern_harness::fetch;

#[test]
fn memccapable_passes() {
    let node = Server::node(&[]);
    let (host, port) = (node.address.ip().to_string(), node.address.port().to_string());
    let mut run = Process::spawn(Command::new(tool("memccapable")).args(["-h", &host, "-p", &port, "-t", "30"]));
    assert!(run.wait().success() && run.log().contains("All tests passed"));
}

#[test]
fn memcacheds_exporter_scrapes_the_node_without_complaint() {
    let (node, address) = (Server::node(&[]), free_address());
    let mut client = node.client();
    client.set("k", "v");
    client.set("long", &"v".repeat(50_000));
    client.get("k");
    let arguments = [format!("--memcached.address={}", node.address), format!("--web.listen-address={address}")];
    let patient = arguments.into_iter().chain(["--memcached.timeout=30s".into()]);
    let exporter = Server::start(address, tool("memcached_exporter"), patient);
    let page = fetch(address, "/metrics").1;
    let names = ["up", "current_items", "commands_total{command=\"get\",status=\"hit\"}", "max_connections"];
    assert_eq!(names.map(|name| metric(&page, &format!("memcached_{name}"))), [1.0, 2.0, 1.0, 1024.0]);
    assert!(metric(&page, "memcached_slab_current_items{slab=\"1\"}") >= 1.0);
    assert!(!exporter.log().contains("level=ERROR"));
}
