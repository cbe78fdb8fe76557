//! A TCP connection: two pipes that keep their order, have a bounded buffer, and end with a FIN or a reset.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use cistern_router::serve::Visitor;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::scheduler::Timer;
use super::{Condition, Network, Process};

const BUFFER: usize = 128 << 10;
const PACKET: usize = 16 << 10;

enum Packet {
    Data(Vec<u8>, usize),
    Fin,
    Reset,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    /// It is still its sender's to send again.
    Lost,
    Held,
    ArrivesAt(Duration),
}

pub(super) struct Pipe {
    from: Rc<Process>,
    to: Rc<Process>,
    packets: RefCell<VecDeque<(Progress, Packet)>>,
    bytes: Cell<usize>,
    /// When the last packet so far arrives.
    busy_until: Cell<Duration>,
    /// That has been put off by a narrow way, and comes forward again when the way widens.
    backed_up: Cell<bool>,
    /// Its reader has gone, so that any more data is answered with a reset.
    unread: Cell<bool>,
    reader: Cell<Option<Waker>>,
    writer: Cell<Option<Waker>>,
}

impl Pipe {
    fn progress(&self, network: &Network, length: usize) -> Progress {
        let (condition, now) = (network.condition(&self.from, &self.to), network.sim.now());
        let Some(latency) = network.latency(&self.from, &self.to) else {
            return if condition == Some(Condition::Held) { Progress::Held } else { Progress::Lost };
        };
        let sending = if let Some(Condition::Narrow(rate)) = condition { length as u64 * 1_000_000 / rate } else { 0 };
        self.backed_up.set(self.backed_up.get() || sending > 0);
        self.busy_until.update(|busy| busy.max(now + latency) + Duration::from_micros(sending));
        Progress::ArrivesAt(self.busy_until.get())
    }

    fn send(&self, network: &Network, packet: Packet) {
        let length = if let Packet::Data(bytes, _) = &packet { bytes.len() } else { 0 };
        self.bytes.update(|bytes| bytes + length);
        let progress = self.progress(network, length);
        self.packets.borrow_mut().push_back((progress, packet));
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    /// Follows a change in the network's faults.
    pub fn review(&self, network: &Network) {
        let refused = |from, to| network.condition(from, to) == Some(Condition::Refused);
        let (packets, now) = (&mut *self.packets.borrow_mut(), network.sim.now());
        if refused(&self.from, &self.to) || refused(&self.to, &self.from) {
            // Some of what was in flight gets through before the reset.
            packets.truncate(fastrand::usize(..=packets.len()));
            packets.retain(|(progress, _)| matches!(progress, Progress::ArrivesAt(at) if *at <= now + super::ms(2)));
            packets.push_back((Progress::ArrivesAt(now), Packet::Reset));
        }
        if network.condition(&self.from, &self.to).is_none() && self.backed_up.take() {
            self.busy_until.set(now);
            packets.iter_mut().for_each(|(progress, _)| *progress = Progress::Held);
        }
        for (progress, _) in packets.iter_mut().filter(|(progress, _)| !matches!(progress, Progress::ArrivesAt(_))) {
            *progress = match self.progress(network, 0) {
                stuck @ (Progress::Lost | Progress::Held) if *progress == Progress::Lost => stuck,
                Progress::Lost | Progress::Held => Progress::Held,
                arriving => arriving,
            };
        }
        [&self.reader, &self.writer].into_iter().filter_map(Cell::take).for_each(Waker::wake);
    }

    /// When the first packet of a kind arrives, if it is on its way.
    fn arrival(&self, wanted: impl Fn(&Packet) -> bool) -> Option<Duration> {
        let mut latest = Duration::ZERO;
        for (progress, packet) in self.packets.borrow().iter() {
            let Progress::ArrivesAt(at) = progress else { return None };
            latest = latest.max(*at);
            if wanted(packet) {
                return Some(latest);
            }
        }
        None
    }
}

pub struct Socket {
    network: Rc<Network>,
    incoming: Rc<Pipe>,
    outgoing: Rc<Pipe>,
    timers: [Timer; 2],
    shut: bool,
    resets: Cell<bool>,
}

impl Socket {
    pub(super) fn pair(network: &Rc<Network>, near: &Rc<Process>, far: &Rc<Process>) -> (Self, Self) {
        let pipe = |from: &Rc<Process>, to: &Rc<Process>| {
            let (packets, bytes, busy_until, backed_up, unread, reader, writer) = Default::default();
            Rc::new(Pipe {
                from: from.clone(),
                to: to.clone(),
                packets,
                bytes,
                busy_until,
                backed_up,
                unread,
                reader,
                writer,
            })
        };
        let end = |incoming: &Rc<Pipe>, outgoing: &Rc<Pipe>| Self {
            network: network.clone(),
            incoming: incoming.clone(),
            outgoing: outgoing.clone(),
            timers: [network.sim.timer(), network.sim.timer()],
            shut: false,
            resets: Cell::new(false),
        };
        let (there, back) = (pipe(near, far), pipe(far, near));
        (end(&back, &there), end(&there, &back))
    }

    pub(super) fn pipes(&self) -> impl Iterator<Item = &Rc<Pipe>> {
        [&self.incoming, &self.outgoing].into_iter()
    }
}

impl Visitor for Socket {
    fn has_hung_up(&self) -> bool {
        self.incoming
            .arrival(|packet| !matches!(packet, Packet::Data(..)))
            .is_some_and(|at| at <= self.network.sim.now())
    }

    fn reset_on_close(&self) {
        self.resets.set(true);
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.incoming.unread.set(true);
        self.incoming.writer.take().into_iter().for_each(Waker::wake);
        if self.resets.get() || self.incoming.bytes.get() > 0 {
            let mut packets = self.outgoing.packets.borrow_mut();
            let sent = packets.iter().take_while(|(progress, _)| *progress != Progress::Lost).count();
            packets.truncate(sent);
            drop(packets);
            self.outgoing.send(&self.network, Packet::Reset);
        } else if !self.shut {
            self.outgoing.send(&self.network, Packet::Fin);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { incoming, timers: [timer, _], network, .. } = self.get_mut();
        let (packets, before) = (&mut *incoming.packets.borrow_mut(), buffer.remaining());
        while buffer.remaining() > 0 {
            let has_read = buffer.remaining() < before;
            match packets.front_mut() {
                Some((Progress::ArrivesAt(at), Packet::Data(bytes, taken))) if *at <= network.sim.now() => {
                    let length = buffer.remaining().min(bytes.len() - *taken);
                    buffer.put_slice(&bytes[*taken..*taken + length]);
                    *taken += length;
                    incoming.bytes.update(|bytes| bytes - length);
                    incoming.writer.take().into_iter().for_each(Waker::wake);
                    packets.pop_front_if(
                        |(_, packet)| matches!(packet, Packet::Data(bytes, taken) if *taken == bytes.len()),
                    );
                }
                _ if has_read => break,
                Some((Progress::ArrivesAt(at), packet)) => {
                    incoming.reader.set(Some(context.waker().clone()));
                    ready!(timer.poll_until(context, *at));
                    return Poll::Ready(if let Packet::Reset = packet {
                        Err(io::ErrorKind::ConnectionReset.into())
                    } else {
                        Ok(())
                    });
                }
                _ => {
                    incoming.reader.set(Some(context.waker().clone()));
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Self { incoming, outgoing, timers: [_, timer], network, shut, .. } = self.get_mut();
        let reset = incoming.arrival(|packet| matches!(packet, Packet::Reset));
        if *shut || reset.is_some_and(|at| at <= network.sim.now()) {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if outgoing.unread.get() {
            incoming.send(network, Packet::Reset);
            return Poll::Ready(Ok(bytes.len()));
        }
        if outgoing.bytes.get() >= BUFFER {
            outgoing.writer.set(Some(context.waker().clone()));
            reset.map(|at| timer.poll_until(context, at));
            return Poll::Pending;
        }
        let length = bytes.len().min(PACKET);
        outgoing.send(network, Packet::Data(bytes[..length].to_vec(), 0));
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !std::mem::replace(&mut self.shut, true) {
            self.outgoing.send(&self.network, Packet::Fin);
        }
        Poll::Ready(Ok(()))
    }
}
