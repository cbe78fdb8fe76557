//! Things that tests say to a router, and the simplest router to say them to.

use std::io::Read;
use std::net::SocketAddr;

use cistern_harness::{Client, Server, eventually};
use cistern_servermap::hash::slot_of;

/// Sends each request, and checks the lines of its reply.
#[track_caller]
pub fn expect(client: &mut Client, table: &[(&str, &str)]) {
    for (request, reply) in table {
        client.send(format!("{request}\r\n"));
        for line in reply.lines() {
            assert_eq!(client.line(), line, "in the reply to {request:?}");
        }
    }
}

pub fn keys(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// A key that starts with `prefix`, and goes to this one of so many slots.
pub fn key_on(prefix: &str, slot: u32, slots: u32) -> String {
    keys(prefix, 1000).into_iter().find(|key| slot_of(key.as_bytes(), slots) == slot).unwrap()
}

/// Sets a key until it can be read back. While a gutter opens, a set is acknowledged and not kept.
#[track_caller]
pub fn store(client: &mut Client, key: &str, value: &str) {
    eventually("the value is kept", || {
        assert_eq!(client.set(key, value), "STORED");
        client.get(key).inspect(|read| assert_eq!(read, value))
    });
}

/// Asks for a lease until a node grants one.
#[track_caller]
pub fn lease(client: &mut Client, key: &str) -> u64 {
    eventually("a lease is granted", || Some(client.lease_get(key).unwrap_err().0).filter(|token| *token > 2))
}

/// The whole response, with its status line.
pub fn http_get(address: SocketAddr, path: &str) -> String {
    let (mut client, mut response) = (Client::connect(address), String::new());
    client.send(format!("GET {path} HTTP/1.0\r\n\r\n"));
    client.stream.read_to_string(&mut response).unwrap();
    response
}

/// One of a router's metrics.
pub fn counter(admin: SocketAddr, name: &str) -> u64 {
    let (metrics, start) = (http_get(admin, "/metrics"), format!("cistern_router_{name} "));
    metrics
        .lines()
        .find_map(|line| line.strip_prefix(&start)?.parse().ok())
        .unwrap_or_else(|| panic!("no metric {name}"))
}

/// Sets each key to its own name.
pub fn set_all(client: &mut Client, keys: &[String]) {
    client.send(keys.iter().map(|key| format!("set {key} 0 0 {}\r\n{key}\r\n", key.len())).collect::<String>());
    keys.iter().for_each(|_| assert_eq!(client.line(), "STORED"));
}

/// How many keys one multi-get finds with their own names as values.
pub fn hits(client: &mut Client, keys: &[String]) -> usize {
    let lines = client.list(&format!("get {}", keys.join(" ")));
    lines.chunks(2).inspect(|block| assert_eq!(block[0].split(' ').nth(1), Some(&*block[1]))).count()
}

/// Runs `work` on this many threads at once.
pub fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let start = std::sync::Barrier::new(count);
    let run = |number| {
        start.wait();
        work(number)
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || run(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// A standalone router that never times out, in front of new nodes.
pub fn standalone<const N: usize>(flags: &[&str]) -> (Server, [Server; N]) {
    let nodes = std::array::from_fn(|_| Server::node(&[]));
    let addresses = nodes.each_ref().map(|node: &Server| node.address);
    (Server::standalone_router(&addresses, &[], &[&[super::PATIENT], flags].concat()), nodes)
}

pub const NO_NODE: &str = "SERVER_ERROR the key's cache node is down and no gutter can take its place";
