//! One lock's share of the store: finding, adding, changing and removing items.

use std::sync::Arc;

use cistern_protocol::Fault;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Settings;
use super::counters::{Counters, Usage};
use super::expiry::Wheel;
use super::geometry::{CHUNK_SIZES, CLASSES, LARGEST_CHUNK, PART_CLASS, Ref};
use super::hash::Hash;
use super::heat::WARM;
use super::index::{BYTES_PER_ITEM, Index, Rehash};
use super::item::{Draft, HEADER, Header, Item, Kind, item_link, next_link};
use super::margins::Margins;
use super::memory::Arena;
use super::misses::Misses;
use super::slabs::Slabs;
use super::time::{TICK_MS, Time};
use super::worth::{Forecast, LARGE_ITEM, Sampler};

/// What describes a shard's pages. The memory file keeps it beside them.
#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    pub slabs: Slabs,
    pub index: Index,
    pub usage: Vec<Usage>,
    pub hold_offs: usize,
    pub last_cas: u64,
    /// When a delayed `flush_all` falls due.
    pub flush_at: Option<u32>,
}

impl Contents {
    pub fn new(pages: usize) -> Self {
        // A random start keeps a token from any other shard, node or run from matching. It is low because
        // meta-memcache drops a CAS value over 32 bits, and then sends its fill as a plain set.
        let last_cas = fastrand::u64(1 << 16..1 << 30);
        let usage = vec![Usage::default(); CLASSES];
        Self { slabs: Slabs::new(pages), index: Index::default(), usage, hold_offs: 0, last_cas, flush_at: None }
    }
}

pub(super) struct Shard {
    pub arena: Arena,
    pub contents: Contents,
    pub settings: Settings,
    pub wheel: Wheel,
    pub margins: Margins,
    pub sampler: Arc<Sampler>,
    /// The sampler's forecast, and which one it is.
    pub forecast: (u64, Arc<Forecast>),
    /// The bytes of new items that the sampler has yet to hear of.
    unreported: u64,
    pub misses: Misses,
    pub counters: Counters,
    /// Walks under way that must see every item, which they would not if one moved behind them.
    pub exact_walks: usize,
    /// Never goes back, though threads read the clock at different moments.
    pub now: Time,
    /// Leases granted before this are another process's.
    started: Time,
    seed: u64,
}

/// A key and its hash.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: Hash,
}

pub(super) fn hash_key(key: &[u8], seed: u64) -> Hash {
    Hash(xxh3_64_with_seed(key, seed))
}

fn rehash(seed: u64) -> impl Rehash {
    move |arena: &Arena, at| {
        let item = Item::read(arena, at);
        let hash = hash_key(item.key(arena), seed);
        if item.header.kind() == Kind::HoldOff { hash.of_hold_off() } else { hash }
    }
}

impl Shard {
    pub fn new(
        arena: Arena,
        contents: Contents,
        settings: Settings,
        seed: u64,
        sampler: Arc<Sampler>,
        now: Time,
    ) -> Self {
        let wheel = Wheel::new(contents.slabs.capacity(), contents.slabs.touched_pages(), now);
        let (margins, counters, started) = (Margins::default(), Counters::default(), now.at_tick(now.tick()));
        Self {
            arena,
            contents,
            settings,
            wheel,
            margins,
            forecast: sampler.forecast(),
            sampler,
            unreported: 0,
            misses: Misses::default(),
            counters,
            exact_walks: 0,
            now,
            started,
            seed,
        }
    }

    #[inline]
    pub fn advance(&mut self, now: Time) {
        self.now = self.now.max(now);
        if self.contents.flush_at.is_some_and(|due| due <= self.now.seconds()) {
            self.clear();
        }
    }

    #[cold]
    pub fn clear(&mut self) {
        let (pages, withheld) = (self.contents.slabs.capacity(), self.contents.slabs.withheld);
        self.contents = Contents { last_cas: self.contents.last_cas, ..Contents::new(pages) };
        self.wheel = Wheel::new(pages, 0, self.now);
        self.contents.slabs.withheld = withheld;
        self.margins = Margins::default();
        self.sampler.forget_keys();
        self.misses.flush();
    }

    /// The CAS value that the client chose, or else the next.
    pub fn next_cas(&mut self, chosen: u64) -> u64 {
        self.contents.last_cas += 1;
        if chosen == 0 { self.contents.last_cas } else { chosen }
    }

    pub fn hash_of(&self, item: Ref) -> Hash {
        rehash(self.seed)(&self.arena, item)
    }

    /// When the item's lease lapses, if it has one from this process.
    pub fn lease_end(&self, header: &Header) -> Option<Time> {
        let granted = header.leased().then(|| self.now.at_tick(header.used))?;
        (granted >= self.started).then(|| Time(granted.0 + TICK_MS).plus(self.settings.lease))
    }

    pub fn holds_lease(&self, header: &Header) -> bool {
        self.lease_end(header).is_some_and(|end| end > self.now)
    }

    /// When the item stops being of any use.
    #[inline]
    pub fn end_of(&self, header: &Header) -> Time {
        let expiry = Time(if header.expiry == 0 { u64::MAX } else { u64::from(header.expiry) * 1000 });
        match header.kind() {
            Kind::Placeholder => expiry.min(self.lease_end(header).unwrap_or_default()),
            Kind::Deleted => expiry.max(self.lease_end(header).unwrap_or_default()),
            Kind::HoldOff => Time(header.cas),
            _ => expiry,
        }
    }

    /// The key's item, of any kind, unless its time is up.
    #[inline]
    pub fn find(&mut self, key: Key<'_>) -> Option<Item> {
        self.find_indexed(key.bytes, key.hash, false)
    }

    pub fn find_hold_off(&mut self, key: Key<'_>) -> Option<Item> {
        (self.contents.hold_offs > 0).then(|| self.find_indexed(key.bytes, key.hash.of_hold_off(), true))?
    }

    /// The key's item or hold-off, even if its time is up.
    #[inline]
    pub fn look_up(&self, key: &[u8], hash: Hash, hold_off: bool) -> Option<Item> {
        self.contents.index.find(&self.arena, hash, |at| {
            let item = Item::read(&self.arena, at);
            (item.key(&self.arena) == key && (item.header.kind() == Kind::HoldOff) == hold_off).then_some(item)
        })
    }

    #[inline]
    fn find_indexed(&mut self, key: &[u8], hash: Hash, hold_off: bool) -> Option<Item> {
        let item = self.look_up(key, hash, hold_off)?;
        if self.end_of(&item.header) <= self.now {
            self.counters.get_expired += u64::from(item.header.kind() == Kind::Live);
            self.expire(item);
            return None;
        }
        Some(item)
    }

    #[inline]
    pub fn prefetch_item(&self, hash: Hash) {
        self.contents.index.find(&self.arena, hash, |at| {
            self.arena.prefetch(at.offset());
            self.arena.prefetch(at.offset() + 64);
            Some(())
        });
    }

    /// Stores `draft` under `hash` in place of `old`. It has at least that item's heat, or its key's ghost's.
    /// Other items may be evicted or moved.
    #[inline]
    pub fn put(&mut self, hash: Hash, old: Option<Item>, mut draft: Draft<'_>) -> Result<Item, Fault> {
        let (class, parts) = (draft.class(), draft.parts());
        if let Some(old) = old {
            draft.header.set_heat(old.header.heat().max(draft.header.heat()));
            if self.fits_in_place(&old, &draft) {
                self.count(&old, -1);
                let item = draft.write(&mut self.arena, old.at);
                self.admit(&item);
                return Ok(item);
            }
            self.remove_hashed(old, hash);
        } else if let Some(mut ghosts) = self.contents.index.ghosts(&mut self.arena, hash) {
            draft.header.set_heat(ghosts.take(hash).unwrap_or(0).max(draft.header.heat()));
        }
        let bytes = CHUNK_SIZES[class] + parts.len() * LARGEST_CHUNK;
        if bytes >= LARGE_ITEM && old.is_none() && draft.header.heat() >= WARM {
            self.sampler.note_large_read();
        }
        self.unreported += bytes as u64;
        self.sampler.count_stored(&mut self.unreported, self.now);
        self.make_room(hash, class, parts.len())?;

        let Contents { slabs, index, .. } = &mut self.contents;
        let at = slabs.allocate(&self.arena, class);
        let item = draft.write(&mut self.arena, at);
        let mut link = item.first_link();
        for data in parts {
            let part = slabs.allocate(&self.arena, PART_CLASS);
            Header::new(Kind::Part, 0, item.at.0, 0).write(&mut self.arena, part);
            self.arena.write(part.offset() + HEADER, data);
            self.arena.write(link, &part.0.to_le_bytes());
            link = next_link(part);
        }
        index.insert(&mut self.arena, slabs, hash, item.at, rehash(self.seed));
        self.admit(&item);
        Ok(item)
    }

    /// The same, but a write that finds no room leaves `old` as it was.
    #[inline]
    pub fn put_or_keep(&mut self, key: Key<'_>, mut old: Option<Item>, draft: Draft<'_>) -> Result<Item, Fault> {
        if !self.settings.evicts && old.is_some_and(|old| !self.fits_in_place(&old, &draft)) {
            self.make_room(key.hash, draft.class(), draft.parts().len())?;
            old = self.find(key);
        }
        self.put(key.hash, old, draft)
    }

    #[inline]
    fn fits_in_place(&self, old: &Item, draft: &Draft<'_>) -> bool {
        !old.header.chained() && !draft.header.chained() && self.contents.slabs.class_of(old.at) == draft.class()
    }

    /// Rewrites the header of an item whose kind, expiry or lease may have changed.
    pub fn update(&mut self, item: &Item) {
        self.count(&Item::read(&self.arena, item.at), -1);
        item.header.write(&mut self.arena, item.at);
        self.admit(item);
    }

    #[inline]
    fn admit(&mut self, item: &Item) {
        self.count(item, 1);
        self.schedule(item);
    }

    #[inline]
    fn count(&mut self, item: &Item, change: isize) {
        let kind = item.header.kind();
        if kind.is_item() {
            let usage = &mut self.contents.usage[self.contents.slabs.class_of(item.at)];
            usage.items = usage.items.wrapping_add_signed(change);
            usage.bytes = usage.bytes.wrapping_add_signed(change * item.size(&self.arena) as isize);
        } else if kind == Kind::HoldOff {
            self.contents.hold_offs = self.contents.hold_offs.wrapping_add_signed(change);
        }
    }

    #[inline]
    pub fn remove(&mut self, item: Item) {
        let hash = self.hash_of(item.at);
        let is_remembered = item.header.heat() > 0 || self.is_large(&item);
        self.remove_hashed(item, hash);
        if is_remembered && let Some(mut ghosts) = self.contents.index.ghosts(&mut self.arena, hash) {
            ghosts.add(hash, item.header.heat());
        }
    }

    /// The memory that evicting the item would free.
    #[inline]
    pub fn footprint(&self, item: &Item) -> usize {
        let parts = if item.header.chained() { item.part_count(&self.arena) } else { 0 };
        CHUNK_SIZES[self.contents.slabs.class_of(item.at)] + parts * LARGEST_CHUNK + BYTES_PER_ITEM
    }

    #[inline]
    pub fn is_large(&self, item: &Item) -> bool {
        item.header.chained() && self.footprint(item) >= LARGE_ITEM
    }

    #[inline]
    fn remove_hashed(&mut self, item: Item, hash: Hash) {
        self.count(&item, -1);
        let Contents { slabs, index, .. } = &mut self.contents;
        index.remove(&mut self.arena, slabs, hash, item.at, rehash(self.seed));
        if item.header.chained() {
            let mut next = self.arena.u32(item.first_link());
            for _ in 0..item.part_count(&self.arena) {
                let part = Ref(next);
                next = self.arena.u32(next_link(part));
                slabs.release(&mut self.arena, part);
            }
        }
        slabs.release(&mut self.arena, item.at);
    }

    /// The item that a chunk belongs to, unless the chunk is free.
    #[inline]
    pub fn owner(&self, chunk: Ref) -> Option<Item> {
        let item = Item::read(&self.arena, chunk);
        match item.header.kind() {
            Kind::Free => None,
            Kind::Part => Some(Item::read(&self.arena, Ref(self.arena.u32(item_link(chunk))))),
            _ => Some(item),
        }
    }

    /// The item that starts at `chunk`, if one still does. Removing an item can free a whole page.
    pub fn item_at(&self, chunk: Ref) -> Option<Item> {
        self.contents.slabs.class_of_page(chunk.page())?;
        self.owner(chunk).filter(|item| item.at == chunk)
    }
}
