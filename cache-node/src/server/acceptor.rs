//! Accepts connections, up to the limit, and deals them to the workers in turn.

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use tracing::{debug, warn};

use super::worker::{Inbox, wait};
use crate::node::Node;

/// How soon to try again when the process is out of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub(super) struct Acceptor {
    node: Arc<Node>,
    poll: Poll,
    listeners: Vec<TcpListener>,
    inboxes: Vec<Inbox>,
}

impl Acceptor {
    pub fn new(node: Arc<Node>, listeners: Vec<TcpListener>, inboxes: Vec<Inbox>) -> io::Result<(Self, Arc<Waker>)> {
        let poll = Poll::new()?;
        for listener in &listeners {
            poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), Token(0), Interest::READABLE)?;
        }
        let waker = Arc::new(Waker::new(poll.registry(), Token(0))?);
        Ok((Self { node, poll, listeners, inboxes }, waker))
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(8);
        let mut inboxes = self.inboxes.iter().cycle();
        while !self.node.stopping.load(Relaxed) {
            let mut timeout = None;
            for listener in &self.listeners {
                loop {
                    match listener.accept() {
                        Ok((stream, peer)) => {
                            debug!(%peer, "accepted a connection");
                            admit(&self.node, stream, inboxes.next().expect("there is a worker"))?;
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

fn admit(node: &Node, mut stream: TcpStream, inbox: &Inbox) -> io::Result<()> {
    if node.connections.get() >= node.config.conn_limit.into() {
        node.rejected_connections.add(1);
        // A new socket's buffer is empty, so this cannot block. If the client has gone, there is no one to tell.
        let _ = stream.write(b"ERROR Too many open connections\r\n");
        return Ok(());
    }
    node.connections.add(1);
    node.total_connections.add(1);
    inbox.streams.lock().push(stream);
    inbox.waker.wake()
}
