//! Routers and nodes of different releases, side by side in an upgrade.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use cistern_harness::{Server, free_address};

use crate::rig::{expect, hits, keys, set_all};

/// Passes one direction on, with another version in its first line and words added to it.
fn with_version(from: TcpStream, mut to: TcpStream, opening: &str, version: u32) -> io::Result<u64> {
    let (mut from, mut line) = (BufReader::new(from), String::new());
    from.read_line(&mut line)?;
    let (_, rest) = line[opening.len() + 1..].split_once(' ').expect("a link opens with its version");
    write!(to, "{opening} {version} {} some new-words\r\n", rest.trim_end())?;
    io::copy(&mut from, &mut to)
}

/// An address at which a router and `node` each take the other for a release with this link version.
fn other_release(node: SocketAddr, version: u32) -> SocketAddr {
    let listener = TcpListener::bind(free_address()).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (router, node) = (listener.accept().unwrap().0, TcpStream::connect(node).unwrap());
        let ends = (router.try_clone().unwrap(), node.try_clone().unwrap());
        thread::spawn(move || with_version(ends.0, ends.1, "cistern hello", version));
        with_version(node, router, "CISTERN", version)
    });
    address
}

#[test]
fn one_pool_can_mix_this_release_a_later_one_an_earlier_one_and_stock_memcached() {
    let nodes = [Server::node(&[]), Server::node(&[]), Server::memcached(&[]), Server::node(&[])];
    let router = Server::standalone_router(
        &[nodes[0].address, other_release(nodes[1].address, 4), nodes[2].address, other_release(nodes[3].address, 1)],
        &[],
        &["--timeout=10s"],
    );
    let (mut client, keys) = (router.client(), keys("key", 60));
    set_all(&mut client, &keys);
    assert_eq!(hits(&mut client, &keys), keys.len());
    for key in &keys {
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
        let (token, _) = client.lease_get(key).unwrap_err();
        assert_eq!(client.lease_set(key, token, "filled"), "STORED");
    }
    assert!(nodes.iter().all(|node| node.client().stat("curr_items") > 0));
    assert_eq!(nodes[1].client().stat("router_links"), 1);
}

#[test]
fn transparent_leases_work_at_a_node_of_an_earlier_release() {
    let node = Server::node(&[]);
    let flags = ["--timeout=10s", "--transparent-leases", "--lease-wait=2ms"];
    let router = Server::standalone_router(&[other_release(node.address, 1)], &[], &flags);
    let (mut slow, mut other) = (router.client(), router.client());
    assert_eq!(slow.ask("get kept deleted written lock"), "END");
    expect(&mut other, &[("md deleted", "NF"), ("ms written 1\r\nw", "HD"), ("md lock", "NF")]);
    assert_eq!(["kept", "deleted", "written"].map(|key| slow.set(key, key)), ["STORED"; 3]);
    assert_eq!(slow.ask("add lock 0 0 4\r\nlock"), "STORED");
    assert_eq!(other.list("get kept deleted written lock"), ["VALUE kept 0 4", "kept", "VALUE lock 0 4", "lock"]);
}
