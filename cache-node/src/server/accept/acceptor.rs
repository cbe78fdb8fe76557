//! Accepts connections, up to the limit, and deals them to the workers in turn.

use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cistern_process::listen;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use tracing::{debug, warn};

use super::sockets::Listener;
use crate::config::Config;
use crate::node::Node;
use crate::server::connection::{Arrival, Inbox, wait};
use crate::server::session::FULL;

/// How soon to try again when the process is out of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

/// The most connections past `-c` that are kept for routers' links and the operator's probes.
const SPARE: u64 = 1024;

/// How many connections of each kind there are descriptors for.
#[derive(Clone, Copy)]
pub struct Places {
    ordinary: u64,
    spare: u64,
}

impl Places {
    pub fn of(config: &Config) -> Self {
        let files = listen::descriptors_for_connections(config.threads.into());
        let spare = SPARE.min(files / 8);
        let ordinary = u64::from(config.conn_limit).min(files - spare).max(1);
        if ordinary < config.conn_limit.into() {
            warn!(connections = ordinary, "the limit on open files allows fewer connections than -c");
        }
        Self { ordinary, spare }
    }
}

pub struct Acceptor {
    places: Places,
    node: Arc<Node>,
    poll: Poll,
    listeners: Vec<Listener>,
    inboxes: Vec<Inbox>,
}

impl Acceptor {
    pub fn new(
        node: Arc<Node>,
        listeners: Vec<Listener>,
        inboxes: Vec<Inbox>,
        places: Places,
    ) -> io::Result<(Self, Arc<Waker>)> {
        let poll = Poll::new()?;
        for listener in &listeners {
            poll.registry().register(&mut SourceFd(&listener.socket.as_raw_fd()), Token(0), Interest::READABLE)?;
        }
        let waker = Arc::new(Waker::new(poll.registry(), Token(0))?);
        Ok((Self { places, node, poll, listeners, inboxes }, waker))
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(8);
        let mut inboxes = self.inboxes.iter().cycle();
        while !self.node.stopping.load(Relaxed) {
            let mut timeout = None;
            for listener in &self.listeners {
                loop {
                    match listener.socket.accept() {
                        Ok((stream, peer)) => {
                            let peer = peer.as_socket();
                            debug!(peer = peer.map(tracing::field::display), "accepted a connection");
                            let arrival = Arrival { stream, is_tcp: peer.is_some(), protocol: listener.protocol };
                            admit(&self.node, self.places, arrival, inboxes.next().expect("there is a worker"))?;
                        }
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                        Err(error) => {
                            warn!(%error, "cannot accept a connection");
                            timeout = Some(RETRY);
                            break;
                        }
                    }
                }
            }
            wait(&mut self.poll, &mut events, timeout)?;
        }
        Ok(())
    }
}

fn admit(node: &Node, places: Places, mut arrival: Arrival, inbox: &Inbox) -> io::Result<()> {
    let spare = node.connections.get() >= places.ordinary;
    if spare && node.spare_connections.get() >= places.spare {
        node.rejected_connections.add(1);
        // A new socket's buffer is empty, so this cannot block. If the client has gone, there is no one to tell.
        let _ = arrival.stream.write(FULL);
        return Ok(());
    }
    node.connections_in(spare).add(1);
    node.total_connections.add((!spare).into());
    inbox.streams.lock().push((arrival, spare));
    inbox.waker.wake()
}
