//! Routers and nodes of different releases, side by side in an upgrade.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;

use cistern_harness::{Server, free_address};

use crate::rig::{hits, keys, set_all};

/// Passes one direction on, with the version in its first line raised and words added to it.
fn as_a_later_release(from: TcpStream, mut to: TcpStream, opening: &str) -> io::Result<u64> {
    let (mut from, mut line) = (BufReader::new(from), String::new());
    from.read_line(&mut line)?;
    let rest = line.strip_prefix(&format!("{opening} 1 ")).expect("a link opens with version 1");
    write!(to, "{opening} 2 {} some new-words\r\n", rest.trim_end())?;
    io::copy(&mut from, &mut to)
}

/// An address at which a router takes `node` for a later release, and is taken for one by it.
fn later_release(node: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind(free_address()).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (router, node) = (listener.accept().unwrap().0, TcpStream::connect(node).unwrap());
        let ends = (router.try_clone().unwrap(), node.try_clone().unwrap());
        thread::spawn(move || as_a_later_release(ends.0, ends.1, "cistern hello"));
        as_a_later_release(node, router, "CISTERN")
    });
    address
}

#[test]
fn one_pool_can_mix_this_release_a_later_one_and_stock_memcached() {
    let nodes = [Server::node(&[]), Server::node(&[]), Server::memcached(&[])];
    let router = Server::standalone_router(
        &[nodes[0].address, later_release(nodes[1].address), nodes[2].address],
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
