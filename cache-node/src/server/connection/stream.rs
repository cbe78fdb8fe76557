//! One connection's I/O, over TCP or a Unix socket.
//!
//! Connections borrow their worker's buffers for a turn, and keep only what is left over, so an idle one holds no
//! memory. Nothing is read from a client while replies wait for it.

use std::io::{self, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use mio::event::Event;
use mio::unix::SourceFd;
use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::{Socket, TcpKeepalive};
use tracing::debug;

use super::room::{ALLOWANCE, READ_SIZE, Room, Rooms, STALL, Share};
use super::tls::{HANDSHAKE, Tls};
use crate::config::Protocol;
use crate::node::{Node, Traffic};
use crate::server::session::{FULL, Limits, OUTPUT_LIMIT, Session, Stop};
use crate::store::Time;

/// How long a connection in a spare place has to show that it is a router or the operator.
const TRIAL: Duration = Duration::from_millis(300);

/// A connection that has just been accepted.
pub struct Arrival {
    pub stream: Socket,
    pub is_tcp: bool,
    pub protocol: Protocol,
}

pub struct Buffers {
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
pub enum Turn {
    /// There is more to do, after the other connections have had their turns.
    Again,
    Wait,
    /// It cannot go on until the worker has more room.
    Starved,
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

/// Appends up to `most` bytes, for which `input` has room.
#[inline]
fn receive(stream: &Socket, input: &mut Vec<u8>, most: usize) -> Result<usize, Errno> {
    let from = input.len();
    if from + most == input.capacity() {
        return recv(stream, spare_capacity(input), RecvFlags::empty()).map(|(length, _)| length);
    }
    input.resize(from + most, 0);
    let received = recv(stream, &mut input[from..], RecvFlags::empty()).map(|(length, _)| length);
    input.truncate(from + received.unwrap_or(0));
    received
}

pub struct Connection {
    transport: Transport,
    stream: Arc<Socket>,
    is_tcp: bool,
    session: Session,
    unread: Vec<u8>,
    unsent: Vec<u8>,
    sent: usize,
    stop: Stop,
    readable: bool,
    due: bool,
    pub starved: bool,
    pub spare: bool,
    share: Share,
    /// When it last finished a request or its replies, or was given room, and the bytes that it has moved since.
    progressed: Time,
    moved: usize,
    last_turn: Time,
}

impl Connection {
    pub fn new(Arrival { stream, is_tcp, protocol }: Arrival, spare: bool, node: &Node) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        if is_tcp {
            stream.set_tcp_nodelay(true)?;
            // A client on a dead machine never closes its connections.
            stream.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        }
        let stream = Arc::new(stream);
        let shared = stream.clone();
        // This wakes the connection's worker, which closes it. An error means that it is closed already.
        let mut session = Session::new(node, Some(Arc::new(move || drop(shared.shutdown(Shutdown::Both)))));
        (session.on_trial, session.protocol) = (spare, protocol);
        let (unread, unsent) = Default::default();
        Ok(Self {
            transport: if node.security.tls.is_some() { Transport::Undecided } else { Transport::Plain },
            stream,
            is_tcp,
            session,
            unread,
            unsent,
            sent: 0,
            stop: Stop::Hungry,
            readable: false,
            due: false,
            starved: false,
            spare,
            share: Share::default(),
            progressed: node.clock.now(),
            moved: 0,
            last_turn: node.clock.now(),
        })
    }

    /// Takes note of an event. Returns whether the connection needs a turn that it was not already due.
    pub fn notice(&mut self, event: &Event) -> bool {
        self.session.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.session.hung_up;
        self.wake()
    }

    pub fn wake(&mut self) -> bool {
        !std::mem::replace(&mut self.due, true)
    }

    /// Whether it has held memory for too long, waiting for its client.
    pub fn is_stalled(&self, now: Time) -> bool {
        self.share.held > ALLOWANCE && !self.starved && now >= self.progressed.plus(STALL)
    }

    /// Whether it has waited for a command for over `timeout`. As in memcached, a Unix socket's client may wait for
    /// ever, and so may a router's link.
    pub fn is_idle(&self, timeout: Duration, now: Time) -> bool {
        let waits = self.stop == Stop::Hungry && self.unsent.is_empty() && !self.starved && !self.due;
        waits && self.is_tcp && !self.session.is_link() && now > self.last_turn.plus(timeout)
    }

    pub fn is_on_trial(&self) -> bool {
        self.session.on_trial
    }

    /// Tells the client that there is no place for it, if its time to earn one is up.
    pub fn fails_trial(&self, now: Time) -> bool {
        let failed = self.is_on_trial() && now >= self.progressed.plus(TRIAL);
        // If the client has gone, there is no one to tell.
        failed.then(|| (&*self.stream).write(FULL));
        failed
    }

    /// At most one read and one batch of replies.
    pub fn take_turn(
        &mut self,
        node: &Node,
        traffic: &Traffic,
        buffers: &mut Buffers,
        rooms: &mut Rooms,
        now: Time,
    ) -> Turn {
        if self.session.is_link() && !self.share.is_links {
            rooms.promote(&mut self.share);
        }
        self.last_turn = now;
        let room = rooms.of(&self.share);
        let mut finished = false;
        let mut turn = self.advance((node, traffic), buffers, room, &mut finished, now).unwrap_or(Turn::Close);
        buffers.clear();
        finished &= self.unsent.is_empty();
        if finished || ((self.starved || self.share.held == 0 || self.moved >= READ_SIZE) && !self.is_on_trial()) {
            (self.progressed, self.moved) = (now, 0);
        }
        room.settle(&mut self.share, self.unread.capacity() + self.unsent.capacity(), finished);
        if turn == Turn::Starved && room.overdraw(&mut self.share) {
            turn = Turn::Again;
        }
        (self.due, self.starved) = (turn == Turn::Again, turn == Turn::Starved);
        turn
    }

    /// Sets `finished` if it runs a request to its end, or sends the last of earlier replies.
    fn advance(
        &mut self,
        (node, traffic): (&Node, &Traffic),
        buffers: &mut Buffers,
        room: &Room,
        finished: &mut bool,
        now: Time,
    ) -> io::Result<Turn> {
        if !self.unsent.is_empty() {
            let sent = self.send(&self.unsent[self.sent..], traffic)?;
            (self.sent, self.moved) = (self.sent + sent, self.moved + sent);
            if self.sent < self.unsent.len() {
                return Ok(Turn::Wait);
            }
            (self.unsent, self.sent, *finished) = (Vec::new(), 0, true);
        }
        let (portion, largest) = (room.portion(), room.largest(&self.share));
        let reads = self.stop == Stop::Hungry;
        match self.stop {
            Stop::Finished => return Ok(Turn::Close),
            Stop::Hungry if !self.readable => return Ok(Turn::Wait),
            _ => {}
        }
        // The start of a command moves to the worker's buffer, unless it is long enough to need room of its own.
        let held = self.unread.len();
        let borrowed = reads && held < portion && held == self.unread.capacity();
        if borrowed {
            buffers.input.append(&mut self.unread);
        } else if reads && held == self.unread.capacity() {
            let length = self.session.longest_command(held).max(held + 1);
            if length > largest {
                return Ok(Turn::Starved);
            }
            self.unread.reserve_exact(length - held);
        }
        let input = if borrowed { &mut buffers.input } else { &mut self.unread };
        if reads {
            let from = input.len();
            let most = if borrowed && portion < READ_SIZE { portion - from } else { input.capacity() - from };
            match receive(&self.stream, input, most) {
                Ok(0) => return Ok(Turn::Close),
                Ok(length) => {
                    traffic.bytes_read.add(length);
                    self.moved += length;
                    // A short read has emptied the socket, which saves the call that would say so. After a hang-up,
                    // reading goes on until the end shows.
                    self.readable = self.session.hung_up || length == most;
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

        let limits = Limits { output: if portion < READ_SIZE { portion } else { OUTPUT_LIMIT }, value: largest };
        let taken;
        (taken, self.stop) = self.session.serve(node, traffic, input, &mut buffers.output, now, limits);
        if borrowed || taken > 0 {
            self.unread = input[taken..].to_vec();
        }
        *finished |= taken > 0;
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
            Stop::Starved => Turn::Starved,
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

    pub fn close(mut self, node: &Node, rooms: &mut Rooms, registry: &mio::Registry) {
        rooms.of(&self.share).settle(&mut self.share, 0, true);
        // Another thread may hold a link's socket open for a moment longer, and its token is about to be reused.
        let _ = registry.deregister(&mut SourceFd(&self.stream.as_raw_fd()));
        self.session.end(node);
    }
}
