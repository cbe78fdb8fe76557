//! Bounds the memory that one worker's connections hold between their turns: unfinished requests and unsent replies.
//!
//! A connection that needs more than there is room for is starved, and waits. While one does, those that have held
//! memory for [`STALL`] without finishing or moving [`READ_SIZE`] bytes are closed. Links have a room of their own, since
//! a router would not wait for that long.

use std::time::Duration;

/// What a connection may hold whatever the others do.
pub const ALLOWANCE: usize = 1 << 10;
pub const STALL: Duration = Duration::from_secs(2);
/// The most that one read takes. Values up to this size are small, and have room that larger ones cannot use up.
pub const READ_SIZE: usize = 64 << 10;
const SMALL_ROOM: usize = 2 << 20;
const CROWDED_READ: usize = 8 << 10;
/// For clients and for links, each shared out among the workers.
const LARGE_ROOMS: [usize; 2] = [12 << 20, 8 << 20];

pub struct Rooms([Room; 2]);

impl Rooms {
    pub fn new(item_limit: usize, threads: usize) -> Self {
        Self(LARGE_ROOMS.map(|size| Room { limit: size / threads + item_limit, held: 0, overdrawn: false }))
    }

    pub fn held(&self) -> [usize; 2] {
        self.0.each_ref().map(|room| room.held)
    }

    #[inline]
    pub fn of(&mut self, share: &Share) -> &mut Room {
        &mut self.0[usize::from(share.is_links)]
    }

    /// Moves a connection that has become a link.
    #[cold]
    pub fn promote(&mut self, share: &mut Share) {
        let held = share.held;
        self.of(share).settle(share, 0, true);
        share.is_links = true;
        self.of(share).settle(share, held, true);
    }
}

pub struct Room {
    limit: usize,
    held: usize,
    /// One connection at a time may go over the limit, so that the starved cannot all wait for each other.
    overdrawn: bool,
}

/// One connection's part of the room.
#[derive(Default)]
pub struct Share {
    pub held: usize,
    pub is_links: bool,
    overdraft: bool,
}

impl Room {
    /// How much a connection may read, or send in one turn, before it is known how much of that it will have to keep.
    #[inline]
    pub fn portion(&self) -> usize {
        match self.held.saturating_sub(self.limit) {
            0 => READ_SIZE,
            1..SMALL_ROOM => CROWDED_READ,
            _ => ALLOWANCE,
        }
    }

    /// The largest request or value that a connection may take on.
    #[inline]
    pub fn largest(&self, share: &Share) -> usize {
        let small = if self.held < self.limit + SMALL_ROOM { READ_SIZE } else { ALLOWANCE };
        if share.overdraft { usize::MAX } else { self.limit.saturating_sub(self.held).max(small) }
    }

    /// Lets a connection go over the limit, unless another is doing so.
    pub fn overdraw(&mut self, share: &mut Share) -> bool {
        share.overdraft |= !std::mem::replace(&mut self.overdrawn, true);
        share.overdraft
    }

    /// Notes what a connection holds after its turn. An overdraft lasts until it has `finished` something.
    #[inline]
    pub fn settle(&mut self, share: &mut Share, held: usize, finished: bool) {
        self.held = self.held + held - std::mem::replace(&mut share.held, held);
        if finished && std::mem::take(&mut share.overdraft) {
            self.overdrawn = false;
        }
    }
}
