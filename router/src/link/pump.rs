//! A link's task: connect, move bytes, and reconnect after a failure.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use cistern_protocol::link::{self, Garbled, MORE, Receipt};
use cistern_protocol::{Fault, Hello, MAX_LINE, Status};
use cistern_servermap::timing::{RECONNECT, REST};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tracing::{info, warn};

use super::greet::{self, Opened};
use super::pace::{Brisk, Pace, Verdict};
use super::{Abandoned, Command, Early, Link, Queue, Stamper, State, Waiter};
use crate::budget::Hold;
use crate::host::{Moment, Stream, Timer};
use crate::testing;

/// The room that a read has, at the least. A thousand links then cost little, and a busy one grows its own.
const READ_SIZE: usize = 4 << 10;
/// A node that takes no stamps does not say that a value is arriving, so each byte of one is given this long to.
const NANOS_PER_BYTE: u64 = 1500;

pub(super) async fn run(link: Rc<Link>) {
    let network = &link.network;
    let mut retry = RECONNECT[0];
    while link.state.get() != State::Closed {
        link.owner.attempts.update(|attempts| attempts + 1);
        let hello = Hello { version: link::VERSION, owner: link.owner.id, sequence: link.owner.attempts.get() };
        let mut opening = pin!(greet::open(&*network.host, &link.target, hello));
        let mut opened = network.host.within(network.timeout, &mut opening).await;
        if opened.is_none() {
            // The requests fail over now. Opening takes several round trips, so a node that is slow may still get there.
            fail(&link, &io::ErrorKind::TimedOut.into());
            opened = greet::persist(&*network.host, &link.target, hello, network.timeout, opening).await;
        }
        let (result, mut pause) = match opened.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())) {
            Ok(_) if link.state.get() == State::Closed => return,
            Ok(opened) => {
                retry = RECONNECT[0];
                let mut pump = Pump::start(&link, opened, hello);
                let ended = (pump.run().await, pump.rest);
                let stores = Vec::from(link.unanswered.take());
                if !stores.is_empty() {
                    let (address, Pump { stream, is_cut_short, .. }) = (link.target.address.clone(), pump);
                    // If too many wait already, this one is reset, as a node's would be.
                    let _ = network.abandoned.try_send(Abandoned { stream, address, stores, is_cut_short });
                }
                ended
            }
            Err(error) => (Err(error), Duration::ZERO),
        };
        match result {
            Ok(()) => return link.stop(State::Idle),
            Err(error) => fail(&link, &error),
        }
        (pause, retry) = (pause.max(retry), (retry * 2).min(RECONNECT[1]));
        network.host.sleep(pause).await;
    }
}

fn fail(link: &Link, error: &io::Error) {
    if link.is_usable() {
        warn!(address = link.target.address, %error, "a node has failed");
        link.give_up();
    }
}

struct Pump<'a> {
    link: &'a Link,
    stream: Box<dyn Stream>,
    input: Vec<u8>,
    /// For a large reply that is on its way.
    hold: Hold,
    written: usize,
    /// Whether the last write left bytes unsent.
    is_cut_short: bool,
    /// `Some` while anything waits for the node.
    pace: Option<Pace>,
    brisk: Brisk,
    timer: Box<dyn Timer>,
    armed: Moment,
    /// How long to leave the node alone after this connection.
    rest: Duration,
}

/// What a turn's reads have brought.
#[derive(Default)]
struct Motion {
    /// The bytes that came, and those of the values whose storing was answered.
    bytes: usize,
    /// When the last request that was answered was sent.
    answered: Option<Moment>,
}

impl<'a> Pump<'a> {
    fn start(link: &'a Rc<Link>, Opened { stream, peer, clock, traits }: Opened, hello: Hello) -> Self {
        let network = &link.network;
        if link.state.replace(State::Ready) == State::Down {
            info!(address = link.target.address, "a node answers again");
        }
        link.peer.set(peer);
        if !link.side.node.replace(traits).lacks_cas && traits.lacks_cas && network.side_keys.get().is_some() {
            warn!(address = link.target.address, "this memcached runs with -C, so its keys get no transparent leases");
        }
        link.owner.opened.set(hello.sequence);
        link.queue.borrow_mut().stamper = clock.map(|clock| Stamper::new(clock, network.host.now(), network.deadline));
        let early = std::mem::take(&mut link.queue.borrow_mut().early);
        for (mailbox, index, terms, early) in &early {
            let command = match early {
                Early::Op(key, op, value) => Command::Op(key, op, value),
                Early::Other(command) => *command,
            };
            link.send(*terms, command, mailbox, *index);
        }
        let (hold, timer) = (network.budget.hold(0), network.host.timer());
        let (input, written, is_cut_short, pace, brisk, armed, rest) = Default::default();
        Self { link, stream, input, hold, written, is_cut_short, pace, brisk, timer, armed, rest }
    }

    /// Ends without an error if the connection closes with nothing on it.
    async fn run(&mut self) -> io::Result<()> {
        let ended = poll_fn(|context| self.poll(context)).await;
        let idle = self.link.state.get() != State::Down && self.link.queue.borrow().waiting.is_empty();
        if idle { Ok(()) } else { ended }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.link.state.get() != State::Ready {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        let motion = self.read(context)?;
        self.write(context)?;
        let (network, queue) = (&self.link.network, &mut *self.link.queue.borrow_mut());
        queue.waker.get_or_insert_with(|| context.waker().clone());
        if queue.waiting.is_empty() {
            self.pace = None;
            return Poll::Pending;
        }
        let mut now = network.host.now();
        let new = queue.waiting.iter_mut().rev().take_while(|waiter| waiter.sent == Moment::NEVER);
        new.for_each(|waiter| waiter.sent = now);
        let pace = self.pace.get_or_insert_with(|| Pace::new(network.timeout, network.deadline, now));
        if motion.bytes > 0 {
            pace.note_motion(motion.answered, now);
            self.brisk.note(motion.bytes, network.timeout, now);
            self.link.brisk_until.set(self.brisk.until);
            pace.excuse(self.brisk.until);
        }
        let Waiter { sent: oldest, size, .. } = queue.waiting[0];
        let sending = Duration::from_nanos(if queue.stamper.is_none() { u64::from(size) * NANOS_PER_BYTE } else { 0 });
        loop {
            let due = match pace.judge(oldest, sending, now) {
                Verdict::Until(due) if now < self.brisk.until => due.min(queue.expire(network.longest_wait(), now)),
                Verdict::Until(due) => due,
                Verdict::Silent => return Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
                Verdict::TooSlow => {
                    testing::reached("a node is too slow");
                    network.counters.slow_links.add(1);
                    self.rest = REST;
                    return Poll::Ready(Err(io::Error::other("the node answers too slowly")));
                }
            };
            // The timer is put off only once it has fired, which spares a busy link a trip to the timer wheel each turn.
            if self.armed <= now || self.armed > due {
                self.armed = due;
            }
            std::task::ready!(self.timer.poll_until(context, self.armed));
            now = network.host.now().max(self.armed);
        }
    }

    fn write(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let out = &mut self.link.queue.borrow_mut().out;
        while self.written < out.len() {
            match Pin::new(&mut self.stream).poll_write(context, &out[self.written..])? {
                Poll::Ready(length) => {
                    self.written += length;
                    self.is_cut_short = self.written < out.len();
                    self.link.count_bytes(length);
                }
                Poll::Pending => break,
            }
        }
        if self.written * 2 >= out.len() {
            out.drain(..std::mem::take(&mut self.written));
        }
        if out.is_empty() {
            out.shrink_to(self.link.network.resting_bytes.get());
        }
        // A flush that is pending wakes this task again.
        let _ = Pin::new(&mut self.stream).poll_flush(context)?;
        Ok(())
    }

    /// Reads and delivers all that has come.
    fn read(&mut self, context: &mut Context<'_>) -> io::Result<Motion> {
        let (mut motion, resting) = (Motion::default(), self.link.network.resting_bytes.get());
        loop {
            self.input.reserve(READ_SIZE);
            match pin!(self.stream.read_buf(&mut self.input)).poll(context)? {
                Poll::Pending => return Ok(motion),
                Poll::Ready(0) => return Err(io::Error::other("the node closed the connection")),
                Poll::Ready(length) => {
                    motion.bytes += length;
                    self.link.count_bytes(length);
                }
            }
            let filled = self.input.len() == self.input.capacity();
            self.deliver(&mut motion).map_err(|Garbled| io::Error::other("the node sent what is no reply"))?;
            if filled && self.input.capacity() < resting {
                self.input.reserve(self.input.capacity() * 2);
            } else if self.input.is_empty() {
                self.input.shrink_to(resting * 2);
            }
            self.hold.set(self.input.capacity().saturating_sub(resting * 2));
        }
    }

    fn deliver(&mut self, motion: &mut Motion) -> Result<(), Garbled> {
        let Queue { waiting, expired, stamper, .. } = &mut *self.link.queue.borrow_mut();
        let mut taken = 0;
        while let rest @ [_, ..] = &self.input[taken..] {
            if rest.starts_with(MORE) {
                testing::reached("a node says that a request is arriving");
                taken += MORE.len();
                continue;
            }
            let waiter = waiting.front().ok_or(Garbled)?;
            if let Some(mailbox) = &waiter.mailbox {
                let Some(reply) = link::parse_reply(rest, waiter.expect)? else { break };
                if reply.outcome.status == Status::Failed(Fault::Late) {
                    testing::reached("a node refuses a late request");
                    stamper.iter_mut().for_each(Stamper::forget);
                }
                if *expired == 0 {
                    mailbox.receive(waiter.index, &reply.outcome, reply.value);
                }
                motion.bytes += waiter.size as usize;
                taken += reply.length;
            } else if let Some(end) = rest.iter().position(|byte| *byte == b'\n') {
                let receipt = Receipt::parse(&rest[..end]).ok_or(Garbled)?;
                stamper.iter_mut().for_each(|stamper| stamper.note_clock(receipt.clock, self.link.network.host.now()));
                self.link.heard.set(receipt);
                taken += end + 1;
            } else if rest.len() > MAX_LINE {
                return Err(Garbled);
            } else {
                break;
            }
            if waiter.is_tracked {
                self.link.unanswered.borrow_mut().pop_front();
            }
            *expired = expired.saturating_sub(1);
            motion.answered = waiting.pop_front().map(|waiter| waiter.sent);
        }
        self.input.drain(..taken);
        Ok(())
    }
}
