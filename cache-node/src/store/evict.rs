//! Making room: eviction within a class, and the adaptive allocator that moves pages between classes.
//!
//! Both go by worth: the hits that an item is expected to earn for its bytes. Each class has a hand that goes round its
//! chunks, and evicts the first item that is among the worst sixteenth. That needs no list links in an item. A class whose
//! victims are worth more than another's takes a page from it.

use arrayvec::ArrayVec;
use cistern_protocol::Fault;

use super::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, CLASSES, PART_CLASS, Ref};
use super::hash::Hash;
use super::index::BYTES_PER_ITEM;
use super::item::{Item, Kind, WARM, item_link, next_link};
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
/// A page moves only to where it is worth this many times more. With less, pages would follow the samples' noise.
const CLEAR_GAIN: f32 = 2.0;

/// What eviction knows of a class, from its last sample.
#[derive(Clone, Copy, Default)]
struct Margin {
    /// The hand evicts the first item that is worth no more than this.
    bar: f32,
    /// The mean worth of the items that the class would lose with a page.
    page: f32,
    /// Chunks that the hand has passed or freed since.
    passed: usize,
    /// Chunks evicted since the class last asked for a page, which it does at a page's worth. A chunk counts for as many
    /// more as another class has worse to lose, so a class of hot items asks before it loses any.
    claim: f32,
}

pub(super) struct Margins {
    classes: [Margin; CLASSES],
    /// The least worth of any class's page, when last looked for.
    least: f32,
    next_to_sample: usize,
    random: fastrand::Rng,
}

impl Default for Margins {
    fn default() -> Self {
        let unsampled = Margin { passed: usize::MAX, ..Margin::default() };
        Self { classes: [unsampled; CLASSES], least: 0.0, next_to_sample: 0, random: fastrand::Rng::with_seed(1) }
    }
}

#[derive(Clone, Copy)]
struct Victim {
    item: Item,
    worth: f32,
    /// Those that it has in the class.
    chunks: usize,
    /// How many chunks the hand passed to find it.
    looks: usize,
}

impl Shard {
    /// Evicts until there is room for an item's first chunk, its parts and its index entry. It allocates nothing for
    /// the new item meanwhile, so every round frees something and no half-built item is ever in the way.
    #[inline]
    pub fn make_room(&mut self, hash: Hash, class: usize, parts: usize) -> Result<(), Fault> {
        let mut refusals = 0;
        loop {
            let slabs = &self.contents.slabs;
            let (for_item, for_parts) = (slabs.pages_short(class, 1), slabs.pages_short(PART_CLASS, parts));
            if for_item + for_parts + usize::from(self.contents.index.needs_page(hash)) <= slabs.free_pages() {
                return Ok(());
            }
            if !self.settings.evicts {
                // Packing a class closer loses nothing, unless a walk forbids moving items.
                let donor = self.roomiest(None).filter(|_| self.exact_walks == 0);
                self.take_page_from(donor.ok_or(Fault::OutOfMemory)?, 0.0);
                continue;
            }
            let needy = [(class, for_item), (PART_CLASS, for_parts)].into_iter().find(|(_, short)| *short > 0);
            let needy = needy.map(|(class, _)| class).filter(|class| slabs.class(*class).pages > 0);
            self.sampler.renew(&mut self.forecast);
            match needy {
                Some(class) => self.relieve(class),
                None => {
                    let donor = self.roomiest(None).or_else(|| self.poorest(None, f32::INFINITY));
                    let donor = donor.ok_or(Fault::OutOfMemory)?;
                    let most = if refusals < 2 { self.margins.classes[donor].page * CLEAR_GAIN } else { f32::INFINITY };
                    refusals += usize::from(!self.take_page_from(donor, most));
                }
            }
        }
    }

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

    /// Evicts an item of `class`, or frees another class's page for it.
    #[inline]
    fn relieve(&mut self, class: usize) {
        let victim @ Victim { chunks, .. } = self.choose_victim(class);
        let Margin { claim, page, .. } = &mut self.margins.classes[class];
        let regret = victim.worth.max(*page) / self.margins.least.max(f32::MIN_POSITIVE) / CLEAR_GAIN;
        *claim += (chunks as f32 * regret.max(1.0)).min(CHUNKS_PER_PAGE[class].max(chunks) as f32);
        if *claim >= CHUNKS_PER_PAGE[class] as f32 {
            *claim = 0.0;
            if let Some(donor) = self.donor_for(class) {
                let most = victim.worth.max(self.margins.classes[donor].page * CLEAR_GAIN * CLEAR_GAIN);
                // Even a donor that refuses may have evicted the victim, if that is a chain.
                if !self.take_page_from(donor, most)
                    && let Some(item) = self.item_at(victim.item.at)
                {
                    self.discard(item);
                }
                return;
            }
        }
        self.discard(victim.item);
        if victim.looks == 1 {
            self.prefetch_victim(class);
        }
    }

    /// An item that has a chunk in `class`.
    #[inline]
    fn choose_victim(&mut self, class: usize) -> Victim {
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
    fn prefetch_victim(&self, class: usize) {
        if self.contents.slabs.class(class).pages > 0
            && let Some(item) = self.contents.slabs.chunk_ahead(class, 2).and_then(|chunk| self.owner(chunk))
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
            let idle = self.now.seconds_since(item.header.used);
            let counters = &mut self.counters.classes[self.contents.slabs.class_of(item.at)];
            counters.evicted += 1;
            counters.evicted_nonzero += u64::from(item.header.expiry != 0);
            counters.evicted_unfetched += u64::from(!item.header.fetched());
            counters.evicted_time = idle;
        }
        self.remove(item);
    }

    /// A class with a page to spare, or else the one whose page is worth least, if that is clearly less than `class`'s.
    #[cold]
    fn donor_for(&mut self, class: usize) -> Option<usize> {
        self.roomiest(Some(class)).or_else(|| {
            let donor = self.poorest(Some(class), self.margins.classes[class].page / CLEAR_GAIN)?;
            self.sample(class);
            (self.margins.classes[class].page > self.margins.classes[donor].page * CLEAR_GAIN).then_some(donor)
        })
    }

    fn others(&self, except: Option<usize>) -> impl Iterator<Item = usize> {
        (0..CLASSES).filter(move |class| Some(*class) != except && self.contents.slabs.class(*class).pages > 0)
    }

    /// The class whose page is worth least, if that is no more than `most`. Samples go out of date, so it renews one in
    /// turn, and the winner's.
    fn poorest(&mut self, except: Option<usize>, most: f32) -> Option<usize> {
        let own = except.map_or(f32::INFINITY, |class| self.margins.classes[class].page);
        self.margins.least = own;
        let next =
            self.others(except).find(|class| *class > self.margins.next_to_sample).or(self.others(except).next())?;
        self.margins.next_to_sample = next;
        self.sample(next);
        let mut sampled = 1u128 << next;
        loop {
            let worth = |class: &usize| self.margins.classes[*class].page;
            let poorest = self.others(except).min_by(|a, b| worth(a).total_cmp(&worth(b)))?;
            let least = worth(&poorest);
            if least > most || sampled >> poorest & 1 == 1 {
                self.margins.least = least.min(own);
                return (least <= most).then_some(poorest);
            }
            self.sample(poorest);
            sampled |= 1 << poorest;
        }
    }

    /// A class that can give up a page by packing its items closer.
    fn roomiest(&self, except: Option<usize>) -> Option<usize> {
        self.others(except).find(|class| self.contents.slabs.class(*class).free_chunks >= CHUNKS_PER_PAGE[*class] * 2)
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
    fn sample(&mut self, class: usize) -> Option<(f32, Ref)> {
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

    /// Evicts a page's worth of the worst items of `class`, and frees a page. Samples are rough, so it refuses at an
    /// item that is worth more than `most`, unless the class is so small that it was judged by all of its items.
    #[cold]
    fn take_page_from(&mut self, class: usize, most: f32) -> bool {
        let pages = self.contents.slabs.class(class).pages;
        let is_whole = |shard: &Self| shard.contents.slabs.class(class).pages == pages;
        while self.exact_walks == 0
            && is_whole(self)
            && self.contents.slabs.class(class).free_chunks < CHUNKS_PER_PAGE[class]
        {
            let Victim { item, worth, .. } = self.choose_victim(class);
            if worth > most && pages > 2 {
                self.margins.classes[class].page = worth;
                return false;
            }
            self.discard(item);
        }
        if is_whole(self) {
            self.vacate(class);
        }
        self.counters.slabs_moved += 1;
        true
    }

    /// Frees the page under the hand of `class`. Its items move to free chunks, as far as there are any.
    fn vacate(&mut self, class: usize) {
        let page = self.contents.slabs.hand_page(class);
        let chunks = self.contents.slabs.chunks(page);
        self.contents.slabs.close(page);
        for chunk in chunks {
            let Some(item) = self.contents.slabs.class_of_page(page).and_then(|_| self.owner(chunk)) else { continue };
            // An expired item that moved would miss this second's sweep.
            let may_move = self.exact_walks == 0 && self.end_of(&item.header) > self.now;
            if may_move && self.contents.slabs.class(class).free_chunks > 0 {
                self.relocate(item, chunk, class);
            } else {
                self.discard(item);
            }
        }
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
