//! The client's waits, against the router's deadline.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;

use cistern_client::{Client, Config, Error};
use cistern_harness::Server;
use futures::future::join_all;

#[tokio::test]
async fn with_the_defaults_a_client_hears_the_routers_outcome_when_a_node_is_silent() {
    let mut node = Server::node(&[]);
    // The longest wait for a node that the default deadline allows.
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=1s"]);
    let client = Client::new(Config::new(router.address.to_string())).unwrap();
    node.freeze();
    assert!(matches!(client.set("k", "v", Duration::ZERO).await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_batch_may_outlast_the_timeout_while_each_reply_comes_within_it() {
    const TIMEOUT: Duration = Duration::from_secs(2);
    // It stands for a router that takes part of a deadline over each command, which no real one can be made to do.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let client =
        Client::new(Config { timeout: TIMEOUT, ..Config::new(listener.local_addr().unwrap().to_string()) }).unwrap();
    std::thread::spawn(move || {
        let stream = listener.accept().unwrap().0;
        for _ in BufReader::new(&stream).lines().map_while(Result::ok) {
            std::thread::sleep(TIMEOUT / 10);
            (&stream).write_all(b"DELETED\r\n").unwrap();
        }
    });
    assert_eq!(join_all((0..15).map(|_| client.delete("k"))).await, vec![Ok(true); 15]);
}
