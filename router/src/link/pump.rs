//! A link's task: connect, move bytes, and reconnect after a failure.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use cistern_protocol::Hello;
use cistern_protocol::link::{self, Garbled};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::time::{Instant, Sleep, sleep, timeout};
use tracing::{info, warn};

use super::{Link, State, dial};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_millis(400);
/// The room that a read has, at the least. A thousand links then cost little, and a busy one grows its own.
const READ_SIZE: usize = 4 << 10;
/// What a link's buffers may keep between requests.
const RESTING_BYTES: usize = 128 << 10;

pub(super) async fn run(link: Rc<Link>) {
    let (worker, address) = (&link.worker, &link.target.address);
    let mut retry = FIRST_RETRY;
    while link.state.get() != State::Closed {
        let hello = Hello { version: link::VERSION, owner: link.owner, sequence: worker.next_sequence() };
        let opened = timeout(worker.shared.tuning.timeout, dial::open(&worker.shared, &link.target, hello)).await;
        let result = match opened.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())) {
            Ok(_) if link.state.get() == State::Closed => return,
            Ok((stream, peer)) => {
                if link.state.replace(State::Ready) == State::Down {
                    info!(address, "a node answers again");
                }
                link.peer.set(peer);
                link.sequence.set(hello.sequence);
                let early = std::mem::take(&mut link.queue.borrow_mut().early);
                early.into_iter().for_each(|(mailbox, index, command)| link.defer(command, &mailbox, index));
                retry = FIRST_RETRY;
                Pump::new(&link, stream).run().await
            }
            Err(error) => Err(error),
        };
        match result {
            Ok(()) => return link.stop(State::Idle),
            Err(error) if link.is_usable() => {
                warn!(address, %error, "a node has failed");
                worker.counters().link_failures.add(1);
                link.stop(State::Down);
            }
            Err(_) => {}
        }
        sleep(retry).await;
        retry = (retry * 2).min(LAST_RETRY);
    }
}

struct Pump<'a, S> {
    link: &'a Link,
    stream: S,
    input: Vec<u8>,
    written: usize,
    /// When the node will have been silent for too long, if anything is waiting for it.
    deadline: Option<Instant>,
}

impl<'a, S: AsyncRead + AsyncWrite + Unpin> Pump<'a, S> {
    fn new(link: &'a Link, stream: S) -> Self {
        Self { link, stream, input: Vec::new(), written: 0, deadline: None }
    }

    /// Ends without an error if the connection closes with nothing on it.
    async fn run(mut self) -> io::Result<()> {
        let mut timer = pin!(sleep(Duration::ZERO));
        let ended = poll_fn(|context| self.poll(context, timer.as_mut())).await;
        if self.link.queue.borrow().waiting.is_empty() { Ok(()) } else { ended }
    }

    fn poll(&mut self, context: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<io::Result<()>> {
        if self.link.state.get() == State::Closed {
            return Poll::Ready(Ok(()));
        }
        let answered = self.read(context)?;
        self.write(context)?;
        let queue = &mut *self.link.queue.borrow_mut();
        queue.waker.get_or_insert_with(|| context.waker().clone());
        if queue.waiting.is_empty() {
            self.deadline = None;
            return Poll::Pending;
        }
        let deadline = self
            .deadline
            .filter(|_| !answered)
            .unwrap_or_else(|| Instant::now() + self.link.worker.shared.tuning.timeout);
        self.deadline = Some(deadline);
        // The timer is moved only when it fires, which spares a busy link a trip to the timer wheel for each request.
        while timer.as_mut().poll(context).is_ready() {
            if timer.deadline() >= deadline {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            timer.as_mut().reset(deadline);
        }
        Poll::Pending
    }

    fn write(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let out = &mut self.link.queue.borrow_mut().out;
        while self.written < out.len() {
            match Pin::new(&mut self.stream).poll_write(context, &out[self.written..])? {
                Poll::Ready(length) => self.written += length,
                Poll::Pending => break,
            }
        }
        if self.written * 2 >= out.len() {
            out.drain(..std::mem::take(&mut self.written));
        }
        if out.is_empty() {
            out.shrink_to(RESTING_BYTES);
        }
        // A flush that is pending wakes this task again.
        let _ = Pin::new(&mut self.stream).poll_flush(context)?;
        Ok(())
    }

    /// Reads and delivers all that has come. Returns whether any request was answered.
    fn read(&mut self, context: &mut Context<'_>) -> io::Result<bool> {
        let mut answered = false;
        loop {
            self.input.reserve(READ_SIZE);
            match pin!(self.stream.read_buf(&mut self.input)).poll(context)? {
                Poll::Pending => return Ok(answered),
                Poll::Ready(0) => return Err(io::Error::other("the node closed the connection")),
                Poll::Ready(_) => {}
            }
            let filled = self.input.len() == self.input.capacity();
            answered |= self.deliver().map_err(|Garbled| io::Error::other("the node sent what is no reply"))?;
            if filled && self.input.capacity() < RESTING_BYTES {
                self.input.reserve(self.input.capacity() * 2);
            } else if self.input.is_empty() {
                self.input.shrink_to(RESTING_BYTES * 2);
            }
        }
    }

    fn deliver(&mut self) -> Result<bool, Garbled> {
        let waiting = &mut self.link.queue.borrow_mut().waiting;
        let mut taken = 0;
        while taken < self.input.len() {
            let waiter = waiting.front().ok_or(Garbled)?;
            let Some(reply) = link::parse_reply(&self.input[taken..], waiter.expect)? else { break };
            waiter.mailbox.deliver(waiter.index, &reply.outcome, reply.value);
            waiting.pop_front();
            taken += reply.length;
        }
        self.input.drain(..taken);
        Ok(taken > 0)
    }
}
