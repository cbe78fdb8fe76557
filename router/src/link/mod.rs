//! One thread's connection to one node, which all of that thread's clients share.
//!
//! Callers append requests to a buffer. The link's task runs after them, so it writes a whole turn's requests at once.

mod greet;
mod mailbox;
mod old_server;
mod pace;
mod pump;
mod side;
mod stamper;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::Write;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use cistern_protocol::link::{self, Expect, Peer, Receipt};
use cistern_protocol::{Delete, Fault, Fields, Get, Op, Step, Timing, Ttl};
use tokio::sync::mpsc;

use crate::budget::Budget;
use crate::counters::Counters;
use crate::host::{Host, Moment};
pub use greet::ask;
pub use mailbox::{Answer, Loss, Mailbox, Reply};
pub use old_server::{Abandoned, Connections, OldServer, Unanswered};
pub use side::{count_key, is_side_key, shared_key, side_key};
use stamper::Stamper;
pub use stamper::{Terms, Tidings};

/// What one thread's links share.
pub struct Network {
    pub host: Rc<dyn Host>,
    pub budget: Rc<Budget>,
    pub counters: Arc<Counters>,
    pub timeout: Duration,
    pub deadline: Duration,
    pub tidings: Cell<Tidings>,
    /// Set if stock nodes hold the records of transparent leases. It says whether the last set wins.
    pub side_keys: Cell<Option<bool>>,
    /// What each of a link's two buffers may keep between requests.
    pub resting_bytes: Cell<usize>,
    pub abandoned: mpsc::Sender<Abandoned>,
    /// Routers then remove an old server's items by expiring them, so each delete that it counts is another client's.
    pub only_invalidates_fleets: Cell<bool>,
}

impl Network {
    /// How long a request may wait. The rest of its deadline is kept for writing its answer.
    #[inline]
    pub fn longest_wait(&self) -> Duration {
        let nanos = self.deadline.as_nanos() as u64;
        Duration::from_nanos(nanos - nanos / 64)
    }
}

/// Where a link leads, and what must be there.
#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub address: String,
    pub identity: Option<u64>,
    /// Set if it is no node, but a server that a pool is adopting.
    pub old_server: Option<OldServer>,
}

/// The same for each of a thread's links to a slot, so that a new connection fences the last.
pub struct Owner {
    pub id: u64,
    attempts: Cell<u64>,
    /// The sequence in the hello of the last connection that opened, or 0.
    pub opened: Cell<u64>,
}

impl Owner {
    pub fn new() -> Rc<Self> {
        Rc::new(Self { id: fastrand::u64(..), attempts: Cell::new(0), opened: Cell::new(0) })
    }
}

#[derive(Clone, Copy)]
pub enum Command<'a> {
    Op(&'a [u8], &'a Op, &'a [u8]),
    Flush(Ttl),
    /// Closes another router's link, by its owner and sequence.
    Fence(u64, u64),
    /// Changes nothing, and always carries a stamp.
    Ping,
}

/// A command that waits for the hello's answer, since how it is written depends on that.
enum Early {
    Op(Vec<u8>, Op, Vec<u8>),
    Other(Command<'static>),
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

struct Waiter {
    /// `None` for a stamp.
    mailbox: Option<Rc<Mailbox>>,
    index: u32,
    /// The length of the value that was sent.
    size: u32,
    expect: Expect,
    /// Its key is in the link's `unanswered`.
    is_tracked: bool,
    /// The link's task sets it, which saves a look at the clock for each request.
    sent: Moment,
}

/// Each client has one batch outstanding, and the budget bounds their sum, which is what bounds these.
#[derive(Default)]
struct Queue {
    out: Vec<u8>,
    waiting: VecDeque<Waiter>,
    /// So many of the first waiters have been given up at their deadlines. Their replies are still to be skipped.
    expired: usize,
    early: Vec<(Rc<Mailbox>, u32, Terms, Early)>,
    /// `None` if the node takes no stamps.
    stamper: Option<Stamper>,
    waker: Option<Waker>,
}

impl Queue {
    /// Fails the requests that have waited for `limit`, and leaves the link open. Returns when the next will have.
    #[inline]
    fn expire(&mut self, limit: Duration, now: Moment) -> Moment {
        while let Some(Waiter { mailbox, index, sent, .. }) = self.waiting.get(self.expired) {
            if now < *sent + limit {
                return *sent + limit;
            }
            mailbox.iter().for_each(|mailbox| mailbox.fail(*index, Loss::Unanswered));
            self.expired += 1;
        }
        Moment::NEVER
    }
}

pub struct Link {
    pub target: Target,
    /// The node's answer to the last stamp.
    pub heard: Cell<Receipt>,
    pub crosses_zones: Cell<bool>,
    pub side: side::Allowance,
    owner: Rc<Owner>,
    network: Rc<Network>,
    state: Cell<State>,
    peer: Cell<Peer>,
    brisk_until: Cell<Moment>,
    queue: RefCell<Queue>,
    /// The stores that an old server has yet to answer on the present connection.
    unanswered: RefCell<VecDeque<Unanswered>>,
}

impl Link {
    pub fn new(target: Target, owner: Rc<Owner>, network: Rc<Network>) -> Rc<Self> {
        let (state, peer) = (Cell::new(State::Idle), Cell::new(Peer::Cistern));
        let (heard, crosses_zones, side, brisk_until, queue, unanswered) = Default::default();
        Rc::new(Self {
            target,
            heard,
            crosses_zones,
            side,
            owner,
            network,
            state,
            peer,
            brisk_until,
            queue,
            unanswered,
        })
    }

    /// Whether a request has a chance.
    #[inline]
    pub fn is_usable(&self) -> bool {
        !matches!(self.state.get(), State::Down | State::Closed)
    }

    /// Until then it is known to move so much that a late answer shows overload, and not a slow node.
    pub fn brisk_until(&self) -> Moment {
        self.brisk_until.get()
    }

    #[inline]
    fn count_bytes(&self, bytes: usize) {
        let counters = &self.network.counters;
        counters.node_bytes.add(bytes as u64);
        counters.cross_zone_bytes.add(if self.crosses_zones.get() { bytes as u64 } else { 0 });
    }

    /// Names the present connection, if there is one.
    pub fn connection(&self) -> Option<u64> {
        (self.state.get() == State::Ready).then(|| self.owner.opened.get())
    }

    /// What is at the far end, if it is connected.
    #[inline]
    pub fn peer(&self) -> Option<Peer> {
        (self.state.get() == State::Ready).then(|| self.peer.get())
    }

    /// Whether an old server's address was a proxy's when it last answered.
    pub fn leads_to_proxy(&self) -> bool {
        self.peer.get().is_proxy()
    }

    /// Queues a command. Its answer will come to `mailbox` at `index`, where it must be expected.
    #[inline]
    pub fn send(self: &Rc<Self>, terms: Terms, command: Command<'_>, mailbox: &Rc<Mailbox>, index: u32) {
        if self.state.get() != State::Ready {
            return self.defer(terms, command, mailbox, index);
        }
        if let (Peer::Memcached, Command::Op(key, op, _)) = (self.peer.get(), command) {
            self.void_fills(terms, key, op);
        }
        let Queue { out, waiting, stamper, waker, .. } = &mut *self.queue.borrow_mut();
        let waiter =
            |mailbox, size, expect| Waiter { mailbox, index, size, expect, is_tracked: false, sent: Moment::NEVER };
        if let Some(stamper) = stamper {
            if matches!(command, Command::Ping) {
                stamper.forget();
            }
            if let Some(stamp) = stamper.stamp(terms, self.network.tidings.get()) {
                write!(out, "{stamp}").expect("a Vec takes every write");
                waiting.push_back(waiter(None, 0, Expect::Item));
            }
        }
        let (written, size) = match command {
            Command::Op(key, Op::Delete(Delete { compare: None, .. }), _) if self.deletes_by_expiry() => {
                let timing = Timing::default().then(Step::Touch(Ttl::PAST));
                let expire = Op::Get(Get { timing, ..Get::peek(Fields::NONE) });
                (link::write_request(out, self.peer.get(), key, &expire, &[]), 0)
            }
            Command::Op(key, op, value) => (link::write_request(out, self.peer.get(), key, op, value), value.len()),
            Command::Ping => (link::write_ping(out, self.peer.get()), 0),
            Command::Flush(_) if self.leads_to_proxy() => (Err(Fault::FlushDisabled), 0),
            Command::Flush(delay) => (Ok(link::write_flush(out, delay)), 0),
            Command::Fence(..) if stamper.is_none() => (Err(Fault::Unsupported), 0),
            Command::Fence(owner, sequence) => (Ok(link::write_fence(out, owner, sequence)), 0),
        };
        match written {
            Ok(expect) => {
                let is_tracked = self.target.old_server.is_some() && self.track(command);
                waiting.push_back(Waiter { is_tracked, ..waiter(Some(mailbox.clone()), size as u32, expect) });
            }
            Err(fault) => mailbox.deliver(index, &fault.into(), &[]),
        }
        if let Some(waker) = waker.take() {
            waker.wake();
        }
    }

    fn deletes_by_expiry(&self) -> bool {
        self.target.old_server.is_some() && self.network.only_invalidates_fleets.get() && !self.leads_to_proxy()
    }

    /// Notes a command that would put a value on an old server if it ran late.
    fn track(&self, command: Command<'_>) -> bool {
        let Command::Op(key, op, value) = command else { return false };
        Unanswered::of(key, op, value).map(|store| self.unanswered.borrow_mut().push_back(store)).is_some()
    }

    #[cold]
    fn void_fills(self: &Rc<Self>, terms: Terms, key: &[u8], op: &Op) {
        let Some(last_set_wins) = self.network.side_keys.get() else { return };
        for side in side::voided_by(key, op, last_set_wins) {
            // The node runs a link's requests in order, so the op's own answer vouches for this one.
            let unread = Mailbox::new(&self.network.budget, 1);
            unread.expect(0, true);
            self.send(terms, Command::Op(&side, &Op::Delete(Delete::default()), &[]), &unread, 0);
        }
    }

    #[cold]
    fn defer(self: &Rc<Self>, terms: Terms, command: Command<'_>, mailbox: &Rc<Mailbox>, index: u32) {
        if !self.is_usable() {
            return mailbox.fail(index, Loss::Unsent);
        }
        let early = match command {
            Command::Op(key, op, value) => Early::Op(key.to_vec(), *op, value.to_vec()),
            Command::Flush(delay) => Early::Other(Command::Flush(delay)),
            Command::Fence(owner, sequence) => Early::Other(Command::Fence(owner, sequence)),
            Command::Ping => Early::Other(Command::Ping),
        };
        self.queue.borrow_mut().early.push((mailbox.clone(), index, terms, early));
        if self.state.replace(State::Connecting) == State::Idle {
            self.network.host.spawn(Box::pin(pump::run(self.clone())));
        }
    }

    /// Sends one command and waits. With `has_room`, memory has been set aside for the value.
    pub async fn call(self: &Rc<Self>, terms: Terms, command: Command<'_>, has_room: bool) -> Result<Reply, Loss> {
        let mailbox = Mailbox::new(&self.network.budget, 1);
        let once = async || {
            mailbox.expect(0, has_room || !matches!(command, Command::Op(_, Op::Get(_), _)));
            self.send(terms, command, &mailbox, 0);
            mailbox.only_answer().await
        };
        match once().await {
            // A link that has been idle allows for much drift. The refusal came with the node's true time.
            Err(Loss::Late) => once().await,
            answer => answer,
        }
    }

    /// Takes the node to have failed, and fails what is on the link.
    pub fn give_up(&self) {
        if matches!(self.state.get(), State::Connecting | State::Ready) {
            self.network.counters.link_failures.add(1);
            self.stop(State::Down);
        }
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
        for Waiter { mailbox, index, .. } in queue.waiting.into_iter().skip(queue.expired) {
            mailbox.inspect(|mailbox| mailbox.fail(index, Loss::Unanswered));
        }
        queue.early.into_iter().for_each(|(mailbox, index, ..)| mailbox.fail(index, Loss::Unsent));
        queue.waker.into_iter().for_each(Waker::wake);
    }
}
