//! One TCP connection's I/O.
//!
//! Connections borrow their worker's buffers for a turn, and keep only what is left over, so an idle one holds no
//! memory. Nothing is read from a client while replies wait for it.

use std::io::{self, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::event::Event;
use mio::unix::SourceFd;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::{SockRef, TcpKeepalive};
use tracing::debug;

use super::session::{OUTPUT_LIMIT, Session, Stop};
use super::tls::{HANDSHAKE, Tls};
use crate::node::{Node, Traffic};
use crate::store::Time;

/// The room that each read has, at the least.
const READ_SIZE: usize = 64 << 10;

pub(super) struct Buffers {
    pub input: Vec<u8>,
    pub output: Vec<u8>,
}

impl Buffers {
    pub fn new() -> Self {
        Self { input: Vec::with_capacity(READ_SIZE), output: Vec::new() }
    }

    /// Empties both, and gives back the memory that an outsize reply took.
    pub fn clear(&mut self) {
        self.input.clear();
        self.output.clear();
        self.output.shrink_to(OUTPUT_LIMIT * 32);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// There is more to do, after the other connections have had their turns.
    Again,
    Wait,
    Close,
}

enum Transport {
    Plain,
    /// The node has TLS, and the first byte will say whether this client does.
    Undecided,
    Tls(Box<Tls>),
}

impl Transport {
    /// Turns `input[from..]`, which has just been read, into plaintext.
    fn receive(&mut self, node: &Node, session: &mut Session, input: &mut Vec<u8>, from: usize) -> io::Result<()> {
        if let (Self::Undecided, Some(config)) = (&self, &node.security.tls) {
            *self = if input[from] == HANDSHAKE {
                Self::Tls(Box::new(Tls::new(config.current())?))
            } else {
                session.restrict_to_control();
                Self::Plain
            };
        }
        if let Self::Tls(tls) = self { tls.open(input, from) } else { Ok(()) }
    }
}

pub(super) struct Connection {
    transport: Transport,
    stream: Arc<TcpStream>,
    session: Session,
    unread: Vec<u8>,
    unsent: Vec<u8>,
    sent: usize,
    stop: Stop,
    readable: bool,
    /// The client has shut its side, so read on until the end shows.
    hung_up: bool,
    due: bool,
}

impl Connection {
    pub fn new(stream: TcpStream, node: &Node) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        // A client on a dead machine never closes its connections.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        let stream = Arc::new(stream);
        let session = Session::new(node, Some(stream.clone()));
        let (unread, unsent) = Default::default();
        Ok(Self {
            transport: if node.security.tls.is_some() { Transport::Undecided } else { Transport::Plain },
            stream,
            session,
            unread,
            unsent,
            sent: 0,
            stop: Stop::Hungry,
            readable: false,
            hung_up: false,
            due: false,
        })
    }

    /// Takes note of an event. Returns whether the connection needs a turn that it was not already due.
    pub fn notice(&mut self, event: &Event) -> bool {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        !std::mem::replace(&mut self.due, true)
    }

    /// At most one read and one batch of replies.
    pub fn take_turn(&mut self, node: &Node, traffic: &Traffic, buffers: &mut Buffers, now: Time) -> Turn {
        let turn = self.advance(node, traffic, buffers, now).unwrap_or(Turn::Close);
        buffers.clear();
        self.due = turn == Turn::Again;
        turn
    }

    fn advance(&mut self, node: &Node, traffic: &Traffic, buffers: &mut Buffers, now: Time) -> io::Result<Turn> {
        if !self.unsent.is_empty() {
            self.sent += self.send(&self.unsent[self.sent..], traffic)?;
            if self.sent < self.unsent.len() {
                return Ok(Turn::Wait);
            }
            (self.unsent, self.sent) = (Vec::new(), 0);
        }
        let borrowed = self.unread.is_empty();
        let input = if borrowed { &mut buffers.input } else { &mut self.unread };
        match self.stop {
            Stop::Finished => return Ok(Turn::Close),
            Stop::Yielded => {}
            Stop::Hungry if !self.readable => return Ok(Turn::Wait),
            Stop::Hungry => {
                input.reserve(READ_SIZE);
                match recv(&*self.stream, spare_capacity(input), RecvFlags::empty()) {
                    Ok((0, _)) => return Ok(Turn::Close),
                    Ok((length, _)) => {
                        traffic.bytes_read.add(length);
                        // A short read has emptied the socket, which saves the call that would say so.
                        self.readable = self.hung_up || input.len() == input.capacity();
                        let from = input.len() - length;
                        if !matches!(self.transport, Transport::Plain)
                            && let Err(error) = self.transport.receive(node, &mut self.session, input, from)
                        {
                            debug!(%error, "a TLS connection failed");
                            self.stop = Stop::Finished;
                            return self.reply(&mut buffers.output, traffic);
                        }
                    }
                    Err(Errno::AGAIN) => self.readable = false,
                    Err(Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }

        let taken;
        (taken, self.stop) = self.session.serve(node, traffic, input, &mut buffers.output, now);
        if borrowed || taken > 0 {
            self.unread = input[taken..].to_vec();
        }
        self.reply(&mut buffers.output, traffic)
    }

    /// Sends what the socket takes, and keeps the rest.
    #[inline]
    fn reply(&mut self, output: &mut Vec<u8>, traffic: &Traffic) -> io::Result<Turn> {
        if let Transport::Tls(tls) = &mut self.transport {
            tls.seal(output, self.stop == Stop::Finished)?;
        }
        let sent = self.send(output, traffic)?;
        self.unsent = output[sent..].to_vec();
        Ok(match self.stop {
            _ if !self.unsent.is_empty() => Turn::Wait,
            Stop::Finished => Turn::Close,
            Stop::Hungry if !self.readable => Turn::Wait,
            Stop::Hungry | Stop::Yielded => Turn::Again,
        })
    }

    /// Writes until the socket is full.
    fn send(&self, bytes: &[u8], traffic: &Traffic) -> io::Result<usize> {
        let mut sent = 0;
        while sent < bytes.len() {
            match (&*self.stream).write(&bytes[sent..]) {
                Ok(length) => {
                    sent += length;
                    traffic.writes.add(1);
                    traffic.bytes_written.add(length);
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(sent)
    }

    pub fn close(self, node: &Node, registry: &mio::Registry) {
        // Another thread may hold a link's socket open for a moment longer, and its token is about to be reused.
        let _ = registry.deregister(&mut SourceFd(&self.stream.as_raw_fd()));
        self.session.end(node);
    }
}
