//! What one connection's buffers cost, and what it may keep.
//!
//! A connection that needs much memory waits for the budget to have room. While any does, those that have held memory
//! for [`STALL`], waiting for their own clients to send or to read, are closed.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use crate::budget::{ALLOWANCE, Budget, Hold};
use crate::core::Engine;
use crate::host::Moment;
use crate::testing::{self, Flaw};

/// A client is stalled if it takes this long over a request or a reply, or over this many bytes of one.
const STALL: Duration = Duration::from_secs(1);
const PROGRESS: usize = 64 << 10;
const STALL_CHECK: Duration = Duration::from_millis(100);
/// What a connection's buffers may have together with no account being kept, and the most that an idle one keeps.
const SMALL: usize = 3 * ALLOWANCE;
const MOST_KEPT: usize = 512 << 10;
/// A pipeline's input grows up to this, so that it takes fewer reads.
const LARGEST_READ: usize = 128 << 10;

pub struct Account<'a> {
    engine: &'a Engine,
    working: Hold,
    resting: Hold,
    /// Since when it has been waiting for its client to finish the present request or to read the present reply.
    waiting_since: Option<Moment>,
    moved: usize,
}

impl<'a> Account<'a> {
    pub fn new(engine: &'a Engine, resting: &Rc<Budget>) -> Self {
        Self { engine, working: engine.budget.hold(0), resting: resting.hold(0), waiting_since: None, moved: 0 }
    }

    /// Notes what a batch's buffers take.
    #[inline]
    pub fn charge(&mut self, bytes: usize) {
        self.working.set(if bytes > SMALL { bytes } else { 0 });
        self.waiting_since = None;
        self.engine.counters().buffered_bytes.set(self.engine.budget.used() as u64);
    }

    /// The client has sent or taken some bytes.
    #[inline]
    pub fn note_motion(&mut self, bytes: usize) {
        self.moved += bytes;
        if self.moved >= PROGRESS {
            (self.moved, self.waiting_since) = (0, None);
        }
    }

    /// The connection has nothing under way. Returns whether it may keep buffers of this size.
    #[inline]
    pub fn rest(&mut self, bytes: usize) -> bool {
        self.charge(0);
        self.resting.set(0);
        let room = self.resting.budget();
        let kept = bytes <= SMALL
            || (bytes <= MOST_KEPT && room.used() + bytes <= room.limit())
            || testing::has(Flaw::KeepBuffers);
        if kept && bytes > SMALL {
            self.resting.set(bytes);
        }
        kept
    }

    /// Gives `input` room for a read. Its unfinished command may be this long. Returns false if no memory came free in time.
    pub async fn extend(&mut self, input: &mut Vec<u8>, longest: usize, was_filled: bool) -> bool {
        let budget = &self.engine.budget;
        if longest > input.capacity() && longest > 2 * ALLOWANCE {
            // All of it at once, so that half-read requests cannot fill the budget and wait for each other. A value
            // counts twice, since it is copied to its link.
            let patience = self.engine.board.settings.deadline - self.engine.board.settings.timeout;
            let Some(room) = Box::pin(self.engine.host.within(patience, budget.reserve(2 * longest))).await else {
                return false;
            };
            (self.working, self.waiting_since) = (room, None);
            input.reserve_exact(longest - input.len());
        } else if was_filled && input.capacity() < LARGEST_READ && budget.is_roomy() {
            input.reserve_exact(2 * input.capacity() - input.len());
        } else if input.len() == input.capacity() {
            input.reserve_exact(ALLOWANCE);
        }
        true
    }

    /// Waits for the client, unless that keeps memory from others for too long.
    pub async fn await_client<T>(&mut self, exchange: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let (engine, mut exchange, mut timer) = (self.engine, pin!(exchange), None);
        poll_fn(|context| {
            let polled = exchange.as_mut().poll(context);
            if polled.is_ready() || self.working.bytes() == 0 {
                return polled;
            }
            let now = engine.host.now();
            let stalled = *self.waiting_since.get_or_insert(now) + STALL;
            if now >= stalled && engine.budget.is_wanted() {
                testing::reached("a stalled client is closed to free memory");
                engine.counters().shed_connections.add(1);
                return Poll::Ready(Err(io::Error::other("it stalled while holding memory that others needed")));
            }
            let timer = timer.get_or_insert_with(|| engine.host.timer());
            if timer.poll_until(context, stalled.max(now + STALL_CHECK)).is_ready() {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }
}
