//! A closed loop: each connection sends its next batch when the last is answered. Every byte of a reply is checked.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use cistern_harness::Client;
use hdrhistogram::Histogram;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::work::{Batches, Command, Keys, Shape, Work};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub enum Until {
    Elapsed(Duration),
    Items(u64),
}

pub struct Run {
    pub items: u64,
    pub seconds: f64,
    /// Of each batch, in nanoseconds.
    latency: Histogram<u64>,
}

impl Run {
    /// In seconds.
    pub fn latency(&self, quantile: f64) -> f64 {
        self.latency.value_at_quantile(quantile) as f64 / 1e9
    }
}

struct Connection {
    stream: TcpStream,
    due: Vec<u8>,
    received: usize,
    sent_at: Instant,
}

impl Connection {
    fn send(&mut self, batches: &mut Batches, request: &mut Vec<u8>) -> Result<()> {
        batches.next(request, &mut self.due);
        (self.received, self.sent_at) = (0, Instant::now());
        self.stream.write_all(request).context("a batch does not fit the socket's buffer")
    }

    /// Returns whether this read completed the batch.
    fn receive(&mut self, buffer: &mut [u8]) -> Result<bool> {
        loop {
            let length = match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                other => other?,
            };
            ensure!(length > 0, "the server closed a connection");
            check(&self.due[self.received..], &buffer[..length])?;
            self.received += length;
            if length < buffer.len() || self.received == self.due.len() {
                return Ok(self.received == self.due.len());
            }
        }
    }
}

fn check(due: &[u8], got: &[u8]) -> Result<()> {
    let excerpt = |bytes: &[u8]| {
        let same = due.iter().zip(got).take_while(|(due, got)| due == got).count();
        bytes[same.saturating_sub(40)..bytes.len().min(same + 80)].escape_ascii().to_string()
    };
    ensure!(due.starts_with(got), "a wrong reply: expected `{}`, and got `{}`", excerpt(due), excerpt(got));
    Ok(())
}

pub fn run(address: SocketAddr, work: Work, until: Until) -> Result<Run> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(work.connections));
    let mut connections = Vec::new();
    for number in 0..work.connections {
        let stream = std::net::TcpStream::connect(address)?;
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true))?;
        let mut stream = TcpStream::from_std(stream);
        poll.registry().register(&mut stream, Token(number), Interest::READABLE)?;
        connections.push(Connection { stream, due: Vec::new(), received: 0, sent_at: Instant::now() });
    }
    let (mut batches, mut request, mut buffer) = (Batches::new(work), Vec::new(), vec![0; 256 << 10]);
    let (mut latency, started) = (Histogram::new(3)?, Instant::now());
    connections.iter_mut().try_for_each(|connection| connection.send(&mut batches, &mut request))?;
    let mut sent = work.connections as u64;
    while latency.len() < sent {
        poll.poll(&mut events, Some(PATIENCE))?;
        ensure!(!events.is_empty(), "the server answered nothing for {PATIENCE:?}");
        for event in &events {
            let connection = &mut connections[event.token().0];
            if connection.receive(&mut buffer).map_err(|error| anyhow!("{error}, from {}", name_of(address)))? {
                let now = Instant::now();
                latency.record((now - connection.sent_at).as_nanos() as u64)?;
                let more = match until {
                    Until::Elapsed(length) => now - started < length,
                    Until::Items(items) => sent * work.items_in_batch() < items,
                };
                if more {
                    connection.send(&mut batches, &mut request)?;
                    sent += 1;
                }
            }
        }
    }
    Ok(Run { items: sent * work.items_in_batch(), seconds: started.elapsed().as_secs_f64(), latency })
}

fn name_of(address: SocketAddr) -> String {
    let stats = Client::connect(address).list("stats");
    let is_ours = stats.iter().any(|line| line.contains("cistern_version"));
    format!("{} at {address}", if is_ours { "Cistern" } else { "the peer" })
}

/// Sets every key below `keys`, and up to a batch more.
pub fn fill(address: SocketAddr, shape: Shape, keys: u64) -> Result<()> {
    let depth = ((16 << 10) / (shape.key + shape.value)).min(keys as usize / 4).max(1);
    let work = Work { command: Command::Set, depth, connections: 4, keys: Keys::From(0), shape };
    run(address, work, Until::Items(keys)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rig;

    #[test]
    fn a_miss_where_a_hit_is_due_fails_the_run() {
        let node = rig::node(8, &[]);
        fill(node.address, Shape::SMALL, 100).unwrap();
        let read = |keys| run(node.address, Work { keys: Keys::Random(keys), ..Work::MULTI }, Until::Items(1000));
        assert_eq!(read(100).unwrap().items, 1000);
        assert!(read(200).is_err_and(|error| error.to_string().starts_with("a wrong reply")));
    }
}
