//! Making room: eviction within a class, and the adaptive allocator that moves pages between classes.
//!
//! Each class has a hand that goes round its chunks. A hit warms an item, a pass of the hand cools it, and the first
//! cold one is evicted. That needs no list links in the item, and keeps often-used items better than LRU does.

use cistern_protocol::Fault;

use super::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, CLASSES, PART_CLASS, Ref};
use super::index::Hash;
use super::item::{Item, Kind, item_link, next_link};
use super::shard::Shard;
use super::time::Time;

/// The hand takes a cold item however new it is after this many steps, and any item after `MAX_STEPS`.
const PATIENCE: usize = 32;
const MAX_STEPS: usize = 4096;
/// How many chunks ahead of the hand stand for a class's oldest items.
const SAMPLE: usize = 16;

/// What the adaptive allocator knows of each class.
pub(super) struct Ages {
    /// The tick at which the class's next victims were last used.
    oldest: [u32; CLASSES],
    /// Chunks evicted for which the class has not yet asked for a page.
    evicted: [usize; CLASSES],
    next_to_sample: usize,
}

impl Ages {
    pub fn new(now: Time) -> Self {
        Self { oldest: [now.tick(); CLASSES], evicted: [0; CLASSES], next_to_sample: 0 }
    }
}

impl Shard {
    /// Evicts until there is room for an item's first chunk, its parts and its index entry. It allocates nothing for
    /// the new item meanwhile, so every round frees something and no half-built item is ever in the way.
    #[inline]
    pub fn make_room(&mut self, hash: Hash, class: usize, parts: usize) -> Result<(), Fault> {
        loop {
            let slabs = &self.contents.slabs;
            let (for_item, for_parts) = (slabs.pages_short(class, 1), slabs.pages_short(PART_CLASS, parts));
            if for_item + for_parts + usize::from(self.contents.index.needs_page(hash)) <= slabs.free_pages() {
                return Ok(());
            }
            if !self.settings.evicts {
                // Packing a class closer loses nothing, unless a walk forbids moving items.
                self.vacate(self.roomiest(None).filter(|_| self.exact_walks == 0).ok_or(Fault::OutOfMemory)?);
                continue;
            }
            let needy = [(class, for_item), (PART_CLASS, for_parts)].into_iter().find(|(_, short)| *short > 0);
            match needy.map(|(class, _)| class).filter(|class| slabs.class(*class).pages > 0) {
                Some(class) => match self.donor_for(class) {
                    Some(donor) => self.vacate(donor),
                    None => self.evict(class),
                },
                None => {
                    (0..CLASSES).for_each(|class| self.sample(class));
                    let donor = self.roomiest(None).or_else(|| self.oldest_class(None));
                    self.vacate(donor.ok_or(Fault::OutOfMemory)?);
                }
            }
        }
    }

    fn idle(&self, used: u32) -> u64 {
        self.now.tick().wrapping_sub(used).into()
    }

    fn age(&self, class: usize) -> u64 {
        self.idle(self.ages.oldest[class])
    }

    /// Evicts one item that has a chunk in `class`.
    #[inline]
    fn evict(&mut self, class: usize) {
        // An item that took a freed chunk just ahead of the hand has not had its turn.
        let too_new = self.age(class) / 2;
        for step in 0.. {
            let chunk = self.contents.slabs.advance_hand(class);
            let Some(mut item) = self.owner(chunk) else { continue };
            if step < MAX_STEPS {
                // A long item is judged once a turn, and not once for each part.
                if class == PART_CLASS && self.arena.u32(item.first_link()) != chunk.0 {
                    continue;
                }
                if self.end_of(&item.header) > self.now {
                    if let Some(heat) = item.header.heat().checked_sub(1) {
                        item.header.set_heat(heat);
                        item.header.write(&mut self.arena, item.at);
                        continue;
                    }
                    if step < PATIENCE && self.idle(item.header.used) < too_new {
                        continue;
                    }
                }
            }
            self.ages.evicted[class] += if class == PART_CLASS { item.part_count(&self.arena) } else { 1 };
            self.discard(item);
            break;
        }
        self.prefetch_victim(class);
    }

    /// Unlinking a victim costs a cache miss in the index, unless an earlier eviction has started the load.
    #[inline]
    fn prefetch_victim(&self, class: usize) {
        if self.contents.slabs.class(class).pages > 0
            && let Some(item) = self.contents.slabs.ahead_of_hand(class).nth(2).and_then(|chunk| self.owner(chunk))
        {
            self.contents.index.prefetch_bucket(&self.arena, self.hash_of(item.at));
        }
    }

    #[inline]
    fn discard(&mut self, item: Item) {
        if self.end_of(&item.header) <= self.now {
            return self.expire(item);
        }
        if item.header.kind() == Kind::Live {
            let idle = self.idle_seconds(&item.header);
            let counters = &mut self.counters.classes[self.contents.slabs.class_of(item.at)];
            counters.evicted += 1;
            counters.evicted_nonzero += u64::from(item.header.expiry != 0);
            counters.evicted_unfetched += u64::from(!item.header.fetched());
            counters.evicted_time = idle;
        }
        self.remove(item);
    }

    /// Each time that a class has evicted a page's worth, it may take a page: from a class with one to spare, or by
    /// the paper's rule, if its oldest items are 20% younger than the other classes' are on average.
    #[inline]
    fn donor_for(&mut self, class: usize) -> Option<usize> {
        if self.ages.evicted[class] < CHUNKS_PER_PAGE[class] {
            return None;
        }
        // One long item is many pages' worth, and earns as many requests for as long as they are granted.
        let credit = std::mem::take(&mut self.ages.evicted[class]) - CHUNKS_PER_PAGE[class];
        self.ages.next_to_sample = (self.ages.next_to_sample + 1) % CLASSES;
        self.sample(self.ages.next_to_sample);
        self.sample(class);
        let donor = self.roomiest(Some(class)).or_else(|| {
            // A sample only grows older while it is kept, so check the candidate before taking its page.
            let donor = self.oldest_class(Some(class))?;
            self.sample(donor);
            let (total, pages) = self.others(Some(class)).fold((0, 0), |(total, pages), other| {
                let weight = self.contents.slabs.class(other).pages as u64;
                (total + self.age(other) * weight, pages + weight)
            });
            ((self.age(class) + 1) * 5 <= (total / pages).min(self.age(donor)) * 4).then_some(donor)
        })?;
        self.ages.evicted[class] = credit;
        Some(donor)
    }

    fn others(&self, except: Option<usize>) -> impl Iterator<Item = usize> {
        (0..CLASSES).filter(move |class| Some(*class) != except && self.contents.slabs.class(*class).pages > 0)
    }

    fn oldest_class(&self, except: Option<usize>) -> Option<usize> {
        self.others(except).max_by_key(|class| self.age(*class))
    }

    /// A class that can give up a page by packing its items closer.
    fn roomiest(&self, except: Option<usize>) -> Option<usize> {
        self.others(except).find(|class| self.contents.slabs.class(*class).free_chunks >= CHUNKS_PER_PAGE[*class] * 2)
    }

    /// Measures how old the items are that `class` would lose with a page.
    pub fn sample(&mut self, class: usize) {
        let slabs = &self.contents.slabs;
        let idle = |chunk| self.owner(chunk).map(|item| (item.header.heat(), self.idle(item.header.used)));
        let age = match slabs.class(class).pages {
            0 => 0,
            // With its last page a class loses everything, so it is as young as its youngest item.
            1 => slabs.chunks(slabs.hand_page(class)).filter_map(idle).map(|(_, idle)| idle).min().unwrap_or(0),
            _ => {
                let ahead = slabs.ahead_of_hand(class).take(CHUNKS_PER_PAGE[class].max(SAMPLE * 4)).filter_map(idle);
                let (mut cold, mut total, mut oldest) = (0, 0, 0);
                for (heat, idle) in ahead.take(SAMPLE * 4) {
                    oldest = idle.max(oldest);
                    if heat == 0 && cold < SAMPLE as u64 {
                        (cold, total) = (cold + 1, total + idle);
                    }
                }
                total.checked_div(cold).unwrap_or(oldest)
            }
        };
        self.ages.oldest[class] = self.now.tick().wrapping_sub(age as u32);
    }

    /// Seconds since the next victims of `class` were used.
    pub fn age_seconds(&mut self, class: usize) -> u32 {
        self.sample(class);
        self.now.seconds() - self.now.at_tick(self.ages.oldest[class]).seconds()
    }

    /// Frees the page under the hand of `class`. Its items move to free chunks, and its warm ones displace cold ones.
    #[cold]
    fn vacate(&mut self, class: usize) {
        let page = self.contents.slabs.hand_page(class);
        let chunks = self.contents.slabs.chunks(page);
        self.contents.slabs.close(page);
        self.counters.slabs_moved += 1;
        let too_new = self.age(class) / 2;
        for chunk in chunks {
            while let Some(item) = self.contents.slabs.class_of_page(page).and_then(|_| self.owner(chunk)) {
                let room = self.contents.slabs.class(class);
                // An expired item that moved would miss this second's sweep.
                if self.exact_walks > 0 || self.end_of(&item.header) <= self.now {
                    self.discard(item);
                } else if room.free_chunks > 0 {
                    self.relocate(item, chunk, class);
                } else if room.pages > 0 && (item.header.heat() > 0 || self.idle(item.header.used) < too_new) {
                    self.evict(class);
                } else {
                    self.discard(item);
                }
            }
        }
        self.sample(class);
    }

    /// Moves one of an item's chunks to a free chunk of its class.
    fn relocate(&mut self, item: Item, from: Ref, class: usize) {
        let to = self.contents.slabs.allocate(&self.arena, class);
        self.arena.copy(from.offset(), to.offset(), CHUNK_SIZES[class]);
        if from == item.at {
            let hash = self.hash_of(to);
            self.contents.index.repoint(&mut self.arena, hash, from, to);
            for part in item.parts(&self.arena).collect::<Vec<_>>() {
                self.arena.write(item_link(part), &to.0.to_le_bytes());
            }
            self.schedule(&Item { at: to, ..item });
        } else {
            let previous = item.parts(&self.arena).take_while(|part| *part != from).last();
            self.arena.write(previous.map_or(item.first_link(), next_link), &to.0.to_le_bytes());
        }
        self.contents.slabs.release(&mut self.arena, from);
        self.counters.chunks_rescued += 1;
    }
}
