//! Pages of an admin port.

use std::io::Read;
use std::net::SocketAddr;

use crate::client::Client;

/// The status and body of a page.
pub fn fetch(address: SocketAddr, path: &str) -> (u16, String) {
    let (mut client, mut response) = (Client::connect(address), String::new());
    client.send(format!("GET {path} HTTP/1.0\r\n\r\n"));
    client.stream.read_to_string(&mut response).expect("an HTTP response");
    (
        response[9..12].parse().expect("an HTTP response"),
        response.split_once("\r\n\r\n").expect("an HTTP response").1.into(),
    )
}
