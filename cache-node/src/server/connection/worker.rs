//! One thread's event loop.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use parking_lot::Mutex;
use tracing::debug;

use super::room::Rooms;
use super::stream::{Arrival, Buffers, Connection, Turn};
use super::udp;
use crate::node::Node;
use crate::store::Time;

const WAKER: Token = Token(usize::MAX);
const UDP: Token = Token(usize::MAX - 1);
/// How often a worker looks for connections to close, while some are starved or on trial.
const INSPECTION: Duration = Duration::from_millis(50);
/// How often it looks for idle ones, under `-o idle_timeout`.
const IDLE_CHECK: Duration = Duration::from_millis(500);

/// New connections on their way to a worker, each with whether its place is a spare one. Their places bound them.
pub struct Inbox {
    pub streams: Arc<Mutex<Vec<(Arrival, bool)>>>,
    pub waker: Arc<Waker>,
}

pub struct Worker {
    node: Arc<Node>,
    number: usize,
    poll: Poll,
    arrivals: Arc<Mutex<Vec<(Arrival, bool)>>>,
    udp: Vec<UdpSocket>,
    /// Indexed by token.
    connections: Vec<Option<Connection>>,
    vacant: Vec<usize>,
    room: Rooms,
    /// The connections that wait for room, longest first.
    starved: Vec<usize>,
    /// When to look for connections to close, if there is a reason to.
    inspection: Option<Time>,
}

/// Waits for events. A signal is just an early return.
pub fn wait(poll: &mut Poll, events: &mut Events, timeout: Option<Duration>) -> io::Result<()> {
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
        let room = Rooms::new(node.store.settings().item_limit, node.traffic.len());
        let (connections, vacant, starved, inspection) = Default::default();
        Ok((Self { node, number, poll, arrivals, udp, connections, vacant, room, starved, inspection }, inbox))
    }

    pub fn run(mut self) -> io::Result<()> {
        let node = self.node.clone();
        let traffic = &node.traffic[self.number];
        let mut events = Events::with_capacity(1024);
        let mut buffers = Buffers::new();
        // The connections that get a turn, each at most once.
        let mut due = Vec::new();
        let mut datagrams = false;
        let (idle_timeout, mut idle_check) = (node.config.idle_timeout(), Time::default());
        while !node.stopping.load(Relaxed) {
            let busy = (datagrams || !due.is_empty()).then_some(Duration::ZERO);
            let timer = self.inspection.map(|_| INSPECTION).or(idle_timeout.map(|_| IDLE_CHECK));
            wait(&mut self.poll, &mut events, busy.or(timer))?;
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
            let (now, held) = (node.clock.now(), self.room.held());
            due.retain(|index| {
                let Some(connection) = &mut self.connections[*index] else { return false };
                let was_starved = connection.starved;
                let turn = connection.take_turn(&node, traffic, &mut buffers, &mut self.room, now);
                match turn {
                    Turn::Again => traffic.yields.add(1),
                    Turn::Starved if !was_starved => {
                        self.starved.push(*index);
                        self.inspection.get_or_insert(now);
                    }
                    Turn::Wait | Turn::Starved => {}
                    Turn::Close => self.close(*index),
                }
                turn == Turn::Again
            });
            if let Some(timeout) = idle_timeout.filter(|_| now >= idle_check) {
                self.close_idle(timeout, now);
                idle_check = now.plus(IDLE_CHECK);
            }
            let inspects = self.inspection.is_some_and(|at| now >= at);
            if inspects {
                self.inspect(now);
            }
            if inspects || self.room.held().iter().zip(held).any(|(now, before)| *now < before) {
                self.starved.retain(|index| {
                    let Some(connection) = self.connections[*index].as_mut().filter(|it| it.starved) else {
                        return false;
                    };
                    due.extend(connection.wake().then_some(*index));
                    true
                });
            }
            if std::mem::take(&mut datagrams) {
                for socket in &self.udp {
                    datagrams |= udp::serve(socket, &node, traffic, &mut buffers, now);
                }
            }
        }
        Ok(())
    }

    /// Closes the connections that have failed their trial, and the stalled ones if others are waiting for room.
    #[cold]
    fn inspect(&mut self, now: Time) {
        let mut again = !self.starved.is_empty();
        for index in 0..self.connections.len() {
            let Some(connection) = &self.connections[index] else { continue };
            if connection.fails_trial(now) {
                self.node.rejected_connections.add(1);
                self.close(index);
            } else if !self.starved.is_empty() && connection.is_stalled(now) {
                self.node.shed_connections.add(1);
                self.close(index);
            } else {
                again |= connection.is_on_trial();
            }
        }
        self.inspection = again.then(|| now.plus(INSPECTION));
    }

    #[cold]
    fn close_idle(&mut self, timeout: Duration, now: Time) {
        for index in 0..self.connections.len() {
            if self.connections[index].as_ref().is_some_and(|connection| connection.is_idle(timeout, now)) {
                self.node.idle_kicks.add(1);
                self.close(index);
            }
        }
    }

    fn adopt_arrivals(&mut self) {
        let arrivals = std::mem::take(&mut *self.arrivals.lock());
        for (arrival, spare) in arrivals {
            let index = self.vacant.pop().unwrap_or_else(|| {
                self.connections.push(None);
                self.connections.len() - 1
            });
            let both = Interest::READABLE | Interest::WRITABLE;
            let descriptor = arrival.stream.as_raw_fd();
            let registered = self.poll.registry().register(&mut SourceFd(&descriptor), Token(index), both);
            match registered.and_then(|()| Connection::new(arrival, spare, &self.node)) {
                Ok(connection) => self.connections[index] = Some(connection),
                Err(error) => {
                    debug!(%error, "cannot serve a new connection");
                    self.node.connections_in(spare).decrement();
                    self.vacant.push(index);
                }
            }
            if spare {
                self.inspection.get_or_insert(self.node.clock.now());
            }
        }
    }

    fn close(&mut self, index: usize) {
        if let Some(connection) = self.connections[index].take() {
            self.node.connections_in(connection.spare).decrement();
            connection.close(&self.node, &mut self.room, self.poll.registry());
            self.vacant.push(index);
        }
    }
}
