//! A server that stores nothing and makes each value from its key. What it costs is the kernel's floor.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;

use anyhow::Result;
use cistern_harness::{Server, binary, free_address};
use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};

use crate::load::Shape;

const LISTENER: Token = Token(usize::MAX);

pub fn start() -> Server {
    let address = free_address();
    Server::start(address, binary("cistern-bench"), ["--respond", &address.to_string()])
}

pub fn serve(address: SocketAddr) -> Result<()> {
    let (mut poll, mut events, mut listener) = (Poll::new()?, Events::with_capacity(256), TcpListener::bind(address)?);
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let mut connections: Vec<Option<(TcpStream, Vec<u8>)>> = Vec::new();
    let (mut buffer, mut replies) = (vec![0; 64 << 10], Vec::new());
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            if event.token() == LISTENER {
                while let Ok((mut stream, _)) = listener.accept() {
                    stream.set_nodelay(true)?;
                    poll.registry().register(&mut stream, Token(connections.len()), Interest::READABLE)?;
                    connections.push(Some((stream, Vec::new())));
                }
            } else if let Some((stream, input)) = &mut connections[event.token().0] {
                // The load has one small batch under way on each connection, so one read and one write will do.
                match stream.read(&mut buffer) {
                    Ok(length @ 1..) => {
                        input.extend_from_slice(&buffer[..length]);
                        input.drain(..answer(input, &mut replies));
                        stream.write_all(&replies)?;
                        replies.clear();
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    _ => connections[event.token().0] = None,
                }
            }
        }
    }
}

/// Answers the whole lines of `input`, and returns their length.
fn answer(input: &[u8], replies: &mut Vec<u8>) -> usize {
    let mut taken = 0;
    for end in memchr::memchr_iter(b'\n', input) {
        let line = &input[taken..=end];
        if let Some(keys) = line.strip_prefix(b"get") {
            for spaced in keys.chunks_exact(1 + Shape::SMALL.key) {
                replies.extend_from_slice(b"VALUE");
                replies.extend_from_slice(spaced);
                replies.extend_from_slice(b" 0 32\r\n");
                Shape::SMALL.write_value(&spaced[1..], replies);
            }
            replies.extend_from_slice(b"END\r\n");
        } else if !line.starts_with(b"set") {
            replies.extend_from_slice(b"STORED\r\n");
        }
        taken = end + 1;
    }
    taken
}
