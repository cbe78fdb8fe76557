//! One request to a node and its reply. Each datagram starts with four big-endian u16: id, sequence, total, reserved.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use cistern_protocol::link::Probe;
use tokio::net::UdpSocket;

use super::view::Node;
use crate::Error;
use crate::wire::{Reply, parse};

const FRAME: usize = 8;
const DATAGRAM: usize = 1400;
const MAX_REPLY: usize = 2 << 20;

/// How many of these keys one request holds.
pub fn fitting<'a>(keys: impl Iterator<Item = &'a str>) -> usize {
    let mut size = FRAME + Probe::REQUEST.len();
    keys.take_while(|key| {
        size += "get \r\n".len() + key.len();
        size <= DATAGRAM
    })
    .count()
}

/// A reply that is out of order is [`Error::Timeout`], like one that is lost. The socket is returned only after a
/// whole reply, so no stray datagram is left in it.
pub async fn get(idle: Option<UdpSocket>, node: Node, keys: &[&str]) -> Result<(UdpSocket, Vec<Reply>), Error> {
    let socket = match idle {
        Some(socket) => socket,
        None => connect(node.address).await?,
    };
    let id = fastrand::u16(..);
    // The probe makes the node say which contents it has, since a pod's address may have passed to another.
    let mut request = [&id.to_be_bytes()[..], &[0, 0, 0, 1, 0, 0], Probe::REQUEST].concat();
    keys.iter().for_each(|key| request.extend(format!("get {key}\r\n").bytes()));
    socket.send(&request).await?;

    let (mut text, mut datagram, mut expected) = (Vec::new(), [0; DATAGRAM], 0);
    loop {
        let length = socket.recv(&mut datagram).await?;
        let field = |at: usize| u16::from_be_bytes([datagram[at], datagram[at + 1]]);
        if length < FRAME || field(0) != id {
            continue;
        }
        if field(2) != expected || expected >= field(4) || text.len() > MAX_REPLY {
            return Err(Error::Timeout);
        }
        text.extend_from_slice(&datagram[FRAME..length]);
        expected += 1;
        if expected == field(4) {
            return Ok((socket, replies(&text, node, keys.len())?));
        }
    }
}

async fn connect(address: SocketAddr) -> std::io::Result<UdpSocket> {
    let any = if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind(SocketAddr::new(any, 0)).await?;
    socket.connect(address).await?;
    Ok(socket)
}

fn replies(mut text: &[u8], node: Node, count: usize) -> Result<Vec<Reply>, Error> {
    let mut next = || {
        let (reply, length) = parse(text)?.ok_or_else(|| Error::Connection("the reply is cut short".to_owned()))?;
        text = &text[length..];
        Ok::<_, Error>(reply)
    };
    let probe = match next()? {
        Reply::Line(line) => Probe::parse(line.as_bytes()).ok_or(Error::Refused(line))?,
        other => return Err(other.unexpected()),
    };
    if node.identity.is_some_and(|identity| identity != probe.identity) {
        return Err(Error::Connection("another node has this address".to_owned()));
    }
    (0..count).map(|_| next()).collect()
}
