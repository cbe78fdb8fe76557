//! The transient item cache: frees items in the second that they expire.
//!
//! The paper links short-lived items into a ring of lists, one for each second. Here each 4 KiB block of a page has
//! one bit for each of the next 64 seconds, which costs an item nothing. A page also knows its earliest later expiry,
//! and is marked afresh as that comes near, so long-lived items are freed on time too.

use super::geometry::PAGE;
use super::item::{Item, Kind};
use super::shard::Shard;
use super::time::Time;

const BLOCK: usize = 4 << 10;
const BLOCKS: usize = PAGE / BLOCK;
const HORIZON: u32 = u64::BITS;

pub(super) struct Wheel {
    /// Bit `t % 64` says that something in the block ends in second `t`. It reaches only to the last page that has had
    /// a mark, so a store with no short TTLs does without it.
    marks: Vec<[u64; BLOCKS]>,
    /// For each page, the earliest end that is too far off to mark.
    earliest: Vec<u32>,
    /// For each page, the last second swept.
    swept: Vec<u32>,
}

impl Wheel {
    /// The first `unknown` pages were adopted, and are read in full by the first sweep.
    pub fn new(pages: usize, unknown: usize, now: Time) -> Self {
        let mut earliest = vec![u32::MAX; pages];
        earliest[..unknown].fill(0);
        Self { marks: Vec::new(), earliest, swept: vec![now.seconds(); pages] }
    }
}

impl Shard {
    /// Sees to it that the item is looked at when its time is up.
    #[inline]
    pub fn schedule(&mut self, item: &Item) {
        let Ok(end) = u32::try_from(self.end_of(&item.header).0.div_ceil(1000)) else { return };
        let (now, page) = (self.now.seconds(), item.at.page());
        if end < now.saturating_add(HORIZON) {
            if self.wheel.marks.len() <= page {
                self.wheel.marks.reserve_exact(self.wheel.earliest.len() - self.wheel.marks.len());
                self.wheel.marks.resize(page + 1, [0; BLOCKS]);
            }
            self.wheel.marks[page][item.at.offset() % PAGE / BLOCK] |= 1 << (end.max(now + 1) % HORIZON);
        } else {
            self.wheel.earliest[page] = self.wheel.earliest[page].min(end);
        }
    }

    /// Frees what has expired in a page since its last sweep. Returns whether it had to read any of the page.
    pub fn sweep(&mut self, page: usize) -> bool {
        let now = self.now.seconds();
        let last = std::mem::replace(&mut self.wheel.swept[page], now);
        let due = match now - last {
            HORIZON.. => u64::MAX,
            seconds => ((1u64 << seconds) - 1).rotate_left((last + 1) % HORIZON),
        };
        let whole = self.wheel.earliest[page] <= now.saturating_add(HORIZON / 2);
        if whole {
            self.wheel.earliest[page] = u32::MAX;
        }
        let mut worked = false;
        for block in 0..BLOCKS {
            let marks = self.wheel.marks.get_mut(page).map(|blocks| &mut blocks[block]);
            if whole || marks.as_ref().is_some_and(|marks| **marks & due != 0) {
                worked = true;
                marks.into_iter().for_each(|marks| *marks = 0);
                for chunk in self.contents.slabs.chunks_between(page, block * BLOCK, (block + 1) * BLOCK) {
                    match self.item_at(chunk) {
                        Some(item) if self.end_of(&item.header) <= self.now => self.expire(item),
                        Some(item) => self.schedule(&item),
                        None => {}
                    }
                }
            }
        }
        worked
    }

    /// Removes an item whose time is up.
    pub fn expire(&mut self, item: Item) {
        if item.header.kind() == Kind::Live {
            let counters = &mut self.counters.classes[self.contents.slabs.class_of(item.at)];
            counters.reclaimed += 1;
            counters.expired_unfetched += u64::from(!item.header.fetched());
        }
        self.remove(item);
    }
}
