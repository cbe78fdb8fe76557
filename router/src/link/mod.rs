//! One thread's connection to one node, which all of that thread's clients share.
//!
//! Callers append requests to a buffer. The link's task runs after them, so it writes a whole turn's requests at once.

mod dial;
mod mailbox;
mod pump;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;

use cistern_protocol::link::{self, Expect, Peer};
use cistern_protocol::{Op, Outcome, Ttl};

use crate::serve::Worker;
pub use dial::{dial, ping};
pub use mailbox::{Answer, Loss, Mailbox};

/// Where a link leads, and what must be there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub address: String,
    pub identity: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// Not connected, and not known to have failed. A request connects it.
    Idle,
    Connecting,
    Ready,
    /// Failed. Requests are refused at once, while it reconnects by itself.
    Down,
    Closed,
}

/// An outcome and its value, owned.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub outcome: Outcome,
    pub value: Vec<u8>,
}

impl<T: Into<Outcome>> From<T> for Reply {
    fn from(outcome: T) -> Self {
        Self { outcome: outcome.into(), value: Vec::new() }
    }
}

struct Waiter {
    mailbox: Rc<Mailbox>,
    index: u32,
    expect: Expect,
}

/// Each client has one bounded batch outstanding, which is what bounds these.
#[derive(Default)]
struct Queue {
    out: Vec<u8>,
    waiting: VecDeque<Waiter>,
    /// Requests made before the hello was answered. How they are written depends on what answers it.
    early: Vec<(Rc<Mailbox>, u32, Command)>,
    waker: Option<Waker>,
}

enum Command {
    Op(Vec<u8>, Op, Vec<u8>),
    Flush(Ttl),
}

pub struct Link {
    pub target: Target,
    /// The same for each of a thread's links to a slot, so that a new one fences the last.
    owner: u64,
    worker: Rc<Worker>,
    state: Cell<State>,
    peer: Cell<Peer>,
    /// From the hello of the last connection that opened.
    sequence: Cell<u64>,
    queue: RefCell<Queue>,
}

impl Link {
    pub fn new(target: Target, owner: u64, worker: Rc<Worker>) -> Rc<Self> {
        let (state, peer) = (Cell::new(State::Idle), Cell::new(Peer::Cistern));
        Rc::new(Self { target, owner, worker, state, peer, sequence: Cell::new(0), queue: RefCell::default() })
    }

    /// Whether a request has a chance.
    #[inline]
    pub fn is_usable(&self) -> bool {
        !matches!(self.state.get(), State::Down | State::Closed)
    }

    /// Names the present connection, if there is one.
    pub fn connection(&self) -> Option<u64> {
        (self.state.get() == State::Ready).then(|| self.sequence.get())
    }

    /// Queues a request. Its answer will come to `mailbox` at `index`.
    #[inline]
    pub fn send(self: &Rc<Self>, key: &[u8], op: &Op, value: &[u8], mailbox: &Rc<Mailbox>, index: u32) {
        mailbox.expect(index, !matches!(op, Op::Get(_)));
        if self.state.get() == State::Ready {
            self.write(key, op, value, mailbox.clone(), index);
        } else {
            self.defer(Command::Op(key.to_vec(), *op, value.to_vec()), mailbox, index);
        }
    }

    #[inline]
    fn write(&self, key: &[u8], op: &Op, value: &[u8], mailbox: Rc<Mailbox>, index: u32) {
        let queue = &mut *self.queue.borrow_mut();
        match link::write_request(&mut queue.out, self.peer.get(), key, op, value) {
            Ok(expect) => queue.push(Waiter { mailbox, index, expect }),
            Err(fault) => mailbox.deliver(index, &fault.into(), &[]),
        }
    }

    fn defer(self: &Rc<Self>, command: Command, mailbox: &Rc<Mailbox>, index: u32) {
        match (self.state.get(), command) {
            (State::Down | State::Closed, _) => mailbox.fail(index, Loss::Unsent),
            (State::Ready, Command::Op(key, op, value)) => self.write(&key, &op, &value, mailbox.clone(), index),
            (State::Ready, Command::Flush(delay)) => {
                let queue = &mut *self.queue.borrow_mut();
                let expect = link::write_flush(&mut queue.out, delay);
                queue.push(Waiter { mailbox: mailbox.clone(), index, expect });
            }
            (state, command) => {
                self.queue.borrow_mut().early.push((mailbox.clone(), index, command));
                if state == State::Idle {
                    self.state.set(State::Connecting);
                    tokio::task::spawn_local(pump::run(self.clone()));
                }
            }
        }
    }

    pub async fn call(self: &Rc<Self>, key: &[u8], op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        let mailbox = Mailbox::for_one();
        self.send(key, op, value, &mailbox, 0);
        mailbox.only_answer().await
    }

    pub async fn flush(self: &Rc<Self>, delay: Ttl) -> Result<Reply, Loss> {
        let mailbox = Mailbox::for_one();
        mailbox.expect(0, true);
        self.defer(Command::Flush(delay), &mailbox, 0);
        mailbox.only_answer().await
    }

    /// Ends the link for good, and fails what is on it.
    pub fn close(&self) {
        self.stop(State::Closed);
    }

    fn stop(&self, state: State) {
        if self.state.get() != State::Closed {
            self.state.set(state);
        }
        let queue = self.queue.take();
        queue.waiting.into_iter().for_each(|waiter| waiter.mailbox.fail(waiter.index, Loss::Unanswered));
        queue.early.into_iter().for_each(|(mailbox, index, _)| mailbox.fail(index, Loss::Unsent));
        queue.waker.into_iter().for_each(Waker::wake);
    }
}

impl Queue {
    #[inline]
    fn push(&mut self, waiter: Waiter) {
        self.waiting.push_back(waiter);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}
