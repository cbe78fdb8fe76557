//! Making room: the adaptive allocator, which chooses between evicting in a class and moving a page to it.
//!
//! A class whose worst items are worth clearly more than another's takes a page from it.

use cistern_protocol::Fault;

use super::evict::Victim;
use super::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, CLASSES, PART_CLASS, Ref};
use super::hash::Hash;
use super::item::{Item, item_link, next_link};
use super::margins::{CLEAR_GAIN, Margin};
use super::shard::Shard;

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
