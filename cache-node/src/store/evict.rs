//! Choosing a victim within a class, by worth: the hits that an item is expected to earn for its bytes.
//!
//! Each class has a hand that goes round its chunks, and stops at the first item that is among the worst sixteenth.
//! That needs no list links in an item.

use arrayvec::ArrayVec;

use super::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, PART_CLASS, Ref};
use super::heat::WARM;
use super::index::BYTES_PER_ITEM;
use super::item::{Item, Kind};
use super::margins::CLEAR_GAIN;
use super::shard::Shard;
use super::worth::WORTHLESS;

/// How many chunks, drawn at random, stand for a class.
const SAMPLE: usize = 64;
/// The most chunks that the hand passes before they are drawn again. A small class changes sooner.
const RESAMPLE: usize = 4096;
/// After this many chunks with no victim, the hand jumps to the worst item of a sample. Items that were stored together
/// are often all hot, or all dead.
const MOST_LOOKS: usize = 48;
/// How many chunks ahead of the hand are on their way into the CPU's cache.
const LEAD: u16 = 8;
#[derive(Clone, Copy)]
pub(super) struct Victim {
    pub item: Item,
    pub worth: f32,
    /// Those that it has in the class.
    pub chunks: usize,
    /// How many chunks the hand passed to find it.
    pub looks: usize,
}

impl Shard {
    #[inline]
    fn worth(&self, item: &Item, class: usize) -> f32 {
        let header = &item.header;
        if self.end_of(header) <= self.now {
            return 0.0;
        }
        let least_heat = match header.kind() {
            // Someone is about to fill it, and others are waiting for that.
            _ if header.leased() && self.holds_lease(header) => WARM,
            Kind::Live => 0,
            // The sample has no stale values, so they must not take the shelter that it measures out for small writes.
            _ => 1,
        };
        let heat = header.heat().max(least_heat);
        let bytes = if header.chained() { self.footprint(item) } else { CHUNK_SIZES[class] + BYTES_PER_ITEM };
        self.forecast.1.worth(heat, bytes, self.now.ticks_since(header.used))
    }

    /// An item that has a chunk in `class`.
    #[inline]
    pub fn choose_victim(&mut self, class: usize) -> Victim {
        if self.margins.classes[class].passed >= RESAMPLE.min(self.contents.slabs.class(class).pages * 128) {
            self.sample(class);
        }
        // Where most of a class is new, its bar is above items that any other class would keep.
        let bar = self.margins.classes[class].bar.min(self.margins.least * CLEAR_GAIN * CLEAR_GAIN);
        // Among items that nobody reads, taking them as they come is as good, and much cheaper.
        let (bar, mut looks) = (if bar < WORTHLESS { bar * 1.5 } else { bar }, 0);
        let (worth, item) = loop {
            looks += 1;
            let chunk = self.contents.slabs.advance_hand(class);
            self.contents.slabs.chunk_ahead(class, LEAD).inspect(|chunk| self.arena.prefetch(chunk.offset() + 16));
            if let Some(found) =
                self.owner(chunk).map(|item| (self.worth(&item, class), item)).filter(|found| found.0 <= bar)
            {
                break found;
            }
            if looks >= MOST_LOOKS
                && let Some((worth, chunk)) = self.sample(class)
            {
                self.contents.slabs.put_hand_past(class, chunk);
                break (worth, self.owner(chunk).expect("a sample has only chunks that are in use"));
            }
        };
        let chunks = if class == PART_CLASS { item.part_count(&self.arena) } else { 1 };
        self.margins.classes[class].passed += looks + chunks;
        Victim { item, worth, chunks, looks }
    }

    /// Unlinking a victim costs a cache miss in the index, unless an earlier eviction has started the load.
    #[inline]
    pub fn prefetch_victim(&self, class: usize) {
        if self.contents.slabs.class(class).pages > 0
            && let Some(item) = self.contents.slabs.chunk_ahead(class, 2).and_then(|chunk| self.owner(chunk))
        {
            self.contents.index.prefetch_bucket(&self.arena, self.hash_of(item.at));
        }
    }

    #[inline]
    pub fn discard(&mut self, item: Item) {
        if self.end_of(&item.header) <= self.now {
            return self.expire(item);
        }
        if item.header.kind() == Kind::Live {
            let idle = self.now.seconds_since(item.header.used);
            let counters = &mut self.counters.classes[self.contents.slabs.class_of(item.at)];
            counters.evicted += 1;
            counters.evicted_nonzero += u64::from(item.header.expiry != 0);
            counters.evicted_unfetched += u64::from(!item.header.fetched());
            counters.evicted_time = idle;
        }
        self.remove(item);
    }

    /// The worths of chunks of `class`, drawn at random, least first. A chain is drawn as often as it has chunks.
    fn draw(&self, class: usize, mut random: fastrand::Rng) -> ArrayVec<(f32, Ref), SAMPLE> {
        let slabs = &self.contents.slabs;
        let count = SAMPLE.min(slabs.class(class).pages * CHUNKS_PER_PAGE[class]);
        let chunks = ArrayVec::<_, SAMPLE>::from_iter((0..count).map(|_| slabs.any_chunk(class, random.u64(..))));
        chunks.iter().for_each(|chunk| self.arena.prefetch(chunk.offset() + 16));
        let judge = |chunk| Some((self.worth(&self.owner(chunk)?, class), chunk));
        let mut drawn = ArrayVec::from_iter(chunks.into_iter().filter_map(judge));
        drawn.sort_unstable_by_key(|(worth, _)| worth.to_bits());
        drawn
    }

    /// Sets the bar so that a sixteenth of the class is under it, and judges its page. Returns the worst that it drew.
    #[inline(never)]
    pub fn sample(&mut self, class: usize) -> Option<(f32, Ref)> {
        let random = self.margins.random.fork();
        let (drawn, pages) = (self.draw(class, random), self.contents.slabs.class(class).pages);
        // The sample is rough, so a page is judged by the worst page and a half, or else the worst quarter.
        let lost = &drawn[..(drawn.len() * 3).div_ceil(2 * pages.min(6)).min(drawn.len())];
        let margin = &mut self.margins.classes[class];
        margin.page = lost.iter().map(|(worth, _)| worth).sum::<f32>() / lost.len().max(1) as f32;
        margin.bar = drawn.get(drawn.len().saturating_sub(1) / 16).map_or(0.0, |(worth, _)| *worth);
        margin.passed = 0;
        drawn.first().copied()
    }

    /// Seconds since the last use of an item that `class` would soon evict.
    pub fn age_seconds(&self, class: usize) -> u32 {
        let worst = self.draw(class, self.margins.random.clone()).first().and_then(|(_, chunk)| self.owner(*chunk));
        worst.map_or(0, |item| self.now.seconds_since(item.header.used))
    }
}
