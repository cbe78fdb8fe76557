//! One thread's event loop.

use std::io;
use std::net::{TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use tracing::debug;

use super::connection::{Buffers, Connection, Turn};
use super::udp;
use crate::node::Node;

const WAKER: Token = Token(usize::MAX);
const UDP: Token = Token(usize::MAX - 1);

/// New connections on their way to a worker. They count towards `-c`, which bounds them.
pub(super) struct Inbox {
    pub streams: Arc<Mutex<Vec<TcpStream>>>,
    pub waker: Arc<Waker>,
}

pub(super) struct Worker {
    node: Arc<Node>,
    number: usize,
    poll: Poll,
    arrivals: Arc<Mutex<Vec<TcpStream>>>,
    udp: Vec<UdpSocket>,
    /// Indexed by token.
    connections: Vec<Option<Connection>>,
    vacant: Vec<usize>,
}

/// Waits for events. A signal is just an early return.
pub(super) fn wait(poll: &mut Poll, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
    match poll.poll(events, timeout) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
        other => other,
    }
}

impl Worker {
    pub fn new(node: Arc<Node>, number: usize, udp: Vec<UdpSocket>) -> io::Result<(Self, Inbox)> {
        let poll = Poll::new()?;
        for socket in &udp {
            poll.registry().register(&mut SourceFd(&socket.as_raw_fd()), UDP, Interest::READABLE)?;
        }
        let inbox = Inbox { streams: Arc::default(), waker: Arc::new(Waker::new(poll.registry(), WAKER)?) };
        let arrivals = inbox.streams.clone();
        Ok((Self { node, number, poll, arrivals, udp, connections: Vec::new(), vacant: Vec::new() }, inbox))
    }

    pub fn run(mut self) -> io::Result<()> {
        let node = self.node.clone();
        let traffic = &node.traffic[self.number];
        let mut events = Events::with_capacity(1024);
        let mut buffers = Buffers::new();
        // The connections that get a turn, each at most once.
        let mut due = Vec::new();
        let mut datagrams = false;
        while !node.stopping.load(Relaxed) {
            wait(&mut self.poll, &mut events, (datagrams || !due.is_empty()).then_some(Duration::ZERO))?;
            for event in &events {
                match event.token() {
                    WAKER => self.adopt_arrivals(),
                    UDP => datagrams = true,
                    Token(index) => {
                        if self.connections[index].as_mut().is_some_and(|connection| connection.notice(event)) {
                            due.push(index);
                        }
                    }
                }
            }
            let now = node.clock.now();
            due.retain(|index| {
                let Some(connection) = &mut self.connections[*index] else { return false };
                let turn = connection.take_turn(&node, traffic, &mut buffers, now);
                match turn {
                    Turn::Again => traffic.yields.add(1),
                    Turn::Wait => {}
                    Turn::Close => self.close(*index),
                }
                turn == Turn::Again
            });
            if std::mem::take(&mut datagrams) {
                for socket in &self.udp {
                    datagrams |= udp::serve(socket, &node, traffic, &mut buffers, now);
                }
            }
        }
        Ok(())
    }

    fn adopt_arrivals(&mut self) {
        let arrivals = std::mem::take(&mut *self.arrivals.lock());
        for stream in arrivals {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.connections.push(None);
                self.connections.len() - 1
            });
            let both = Interest::READABLE | Interest::WRITABLE;
            let registered = self.poll.registry().register(&mut SourceFd(&stream.as_raw_fd()), Token(index), both);
            match registered.and_then(|()| Connection::new(stream, &self.node)) {
                Ok(connection) => self.connections[index] = Some(connection),
                Err(error) => {
                    debug!(%error, "cannot serve a new connection");
                    self.close(index);
                }
            }
        }
    }

    fn close(&mut self, index: usize) {
        self.node.connections.decrement();
        if let Some(connection) = self.connections[index].take() {
            connection.close(&self.node, self.poll.registry());
        }
        self.vacant.push(index);
    }
}
