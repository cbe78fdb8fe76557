//! Gets over UDP.

use std::net::UdpSocket;
use std::time::Duration;

use cistern_harness::{Server, binary, free_address};

pub fn node_with_udp() -> Server {
    let address = free_address();
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let node = Server::start(address, binary("cistern-node"), ["-l", &host, "-p", &port, "-U", &port, "-t", "2"]);
    assert_eq!(node.client().ask("mn"), "MN");
    node
}

/// Sends a request that says it has `total` datagrams, and joins those of the reply.
fn ask(node: &Server, total: u8, request: &str) -> (usize, String) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket.send_to(b"runt", node.address).unwrap();
    socket.send_to(&[&[0xab, 0xcd, 0, 0, 0, total, 0, 0], request.as_bytes()].concat(), node.address).unwrap();
    let (mut pieces, mut buffer) = (Vec::new(), [0; 2000]);
    loop {
        let length = socket.recv(&mut buffer).unwrap();
        let [id, sequence, total, reserved] = [0, 2, 4, 6].map(|at| u16::from_be_bytes([buffer[at], buffer[at + 1]]));
        assert!(id == 0xabcd && reserved == 0 && length <= 1400);
        pieces.push((sequence, String::from_utf8_lossy(&buffer[8..length]).into_owned()));
        if pieces.len() == usize::from(total) {
            pieces.sort();
            assert!(pieces.iter().map(|piece| piece.0).eq(0..total));
            return (total.into(), pieces.into_iter().map(|piece| piece.1).collect());
        }
    }
}

#[test]
fn gets_are_answered_in_numbered_datagrams_and_writes_are_refused() {
    const REFUSED: &str = "CLIENT_ERROR only gets are served over UDP\r\n";
    let node = node_with_udp();
    let (mut client, long) = (node.client(), "0123456789".repeat(1000));
    client.set("k", "v");
    client.set("long", &long);
    client.set("huge", &"v".repeat(1_000_000));
    for (request, datagrams, reply) in [
        ("get k missing\r\n", 1, "VALUE k 0 1\r\nv\r\nEND\r\n"),
        ("mg k v\r\nmn\r\n", 1, "VA 1\r\nv\r\nMN\r\n"),
        ("get long\r\n", 8, &format!("VALUE long 0 10000\r\n{long}\r\nEND\r\n")),
        ("get huge huge huge\r\n", 1, "SERVER_ERROR the reply is too large for UDP\r\n"),
        ("set k 0 0 1\r\nx\r\n", 1, REFUSED),
        ("delete k\r\n", 1, REFUSED),
        ("gat -1 k\r\n", 1, REFUSED),
        ("flush_all\r\n", 1, REFUSED),
        ("stats\r\n", 1, REFUSED),
        ("cistern reset\r\n", 1, REFUSED),
    ] {
        assert_eq!(ask(&node, 1, request), (datagrams, reply.into()), "{request}");
    }
    assert_eq!(ask(&node, 2, "get k\r\n").1, "SERVER_ERROR multi-packet request not supported\r\n");
    assert_eq!(client.get("k").as_deref(), Some("v"));
}
