//! The store: items, slabs and an index in one mapped region, split into shards that each have a lock, which hits share.
//!
//! A key's hash picks a shard. There `ops` decides what the op means, `shard` finds and writes items, `index` and
//! `slabs` place them, and `allocator`, `evict` and `expiry` take them away again. `worth` learns which items to
//! keep. Callers pass the time in, so tests can set it.

mod allocator;
mod counters;
mod evict;
mod expiry;
mod file;
mod gate;
pub mod geometry;
mod ghosts;
mod hash;
mod heat;
mod index;
mod item;
mod margins;
mod memory;
mod misses;
mod ops;
mod shard;
mod slabs;
#[cfg(test)]
mod tests;
mod time;
mod worth;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use cistern_protocol::{Delete, Fault, Get, Op, Outcome, Status, Timing, Ttl};

pub use counters::Report;
use counters::SharedHits;
pub use file::ColdStart;
use file::{MemoryFile, REGION_OFFSET, Saved};
use gate::{Gate, Writing};
use geometry::{Geometry, MAX_SHARDS, PAGE};
pub use hash::Hash;
use item::Kind;
pub use item::Value;
use memory::Arena;
use shard::{Contents, Key, Shard};
pub use time::{Clock, Time};
use worth::{Sampler, Use};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Bytes for items and index together.
    pub memory: usize,
    pub item_limit: usize,
    /// How long a lease stands.
    pub lease: Duration,
    /// How long lease readers see a deleted value.
    pub stale: Duration,
    /// If not, a write to a full shard fails.
    pub evicts: bool,
}

pub struct Store {
    shards: Box<[Gate<Shard>]>,
    sampler: Arc<Sampler>,
    shared_hits: Box<SharedHits>,
    settings: Settings,
    identity: u64,
    seed: u64,
    opened: Time,
    file: Option<MemoryFile>,
}

/// A place in a walk over all items, one page at a time.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    shard: usize,
    page: usize,
}

/// The places of a number's set bits.
#[inline]
fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(place)
    })
}

impl Store {
    /// An empty store in anonymous memory.
    pub fn new(settings: Settings, now: Time) -> io::Result<Self> {
        let arenas = memory::map(Geometry::new(settings.memory, settings.item_limit), None)?;
        Ok(Self::empty(arenas, settings, now, None))
    }

    /// The same with a chosen identity and hash seed, so that a run can be repeated.
    pub fn seeded(settings: Settings, seed: u64, now: Time) -> io::Result<Self> {
        let geometry = Geometry::new(settings.memory, settings.item_limit);
        let shards = memory::map(geometry, None)?.into_iter().map(|arena| (arena, Contents::new(geometry.pages)));
        Ok(Self::assemble(shards.collect(), settings, (seed, seed), now, None))
    }

    /// A store in a memory file, with the last process's items or with the reason why not.
    pub fn open(path: &Path, settings: Settings, now: Time) -> io::Result<(Self, Option<ColdStart>)> {
        let geometry = Geometry::new(settings.memory, settings.item_limit);
        let file = MemoryFile::open(path, geometry)?;
        let saved = file.read()?;
        file.claim(saved.is_ok())?;
        let arenas = memory::map(geometry, Some((&file.file, REGION_OFFSET)))?;
        let saved = match saved {
            Ok(saved) => saved,
            Err(reason) => return Ok((Self::empty(arenas, settings, now, Some(file)), Some(reason))),
        };
        let (contents, expected): (Vec<_>, Vec<_>) = saved.shards.into_iter().unzip();
        let mut shards: Vec<_> = arenas.into_iter().zip(contents).collect();
        if file::checksums(&mut shards) != expected {
            let arenas = shards.into_iter().map(|(arena, _)| arena).collect();
            return Ok((Self::empty(arenas, settings, now, Some(file)), Some(ColdStart::Damaged)));
        }
        // Starting on a later tick than any that was saved is what voids the last process's leases.
        let now = now.max(Time(saved.at.0 + time::TICK_MS));
        Ok((Self::assemble(shards, settings, (saved.identity, saved.seed), now, Some(file)), None))
    }

    fn empty(arenas: Vec<Arena>, settings: Settings, now: Time, file: Option<MemoryFile>) -> Self {
        let pages = Geometry::new(settings.memory, settings.item_limit).pages;
        let shards = arenas.into_iter().map(|arena| (arena, Contents::new(pages))).collect();
        // `RandomState` is keyed by the operating system, so clients cannot choose keys that collide.
        let random = || std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
        Self::assemble(shards, settings, (random(), random()), now, file)
    }

    fn assemble(
        shards: Vec<(Arena, Contents)>,
        settings: Settings,
        (identity, seed): (u64, u64),
        now: Time,
        file: Option<MemoryFile>,
    ) -> Self {
        let (sampler, count) = (Arc::new(Sampler::new(settings.memory, now)), shards.len());
        // What is left of a page fits in the share of the memory that the geometry leaves for the heap.
        let withheld = (Sampler::bytes(settings.memory) + size_of::<SharedHits>()) / PAGE;
        let shard = |(number, (arena, mut contents)): (usize, (Arena, Contents))| {
            contents.slabs.adopt();
            contents.slabs.withheld = (withheld + number) / count;
            Gate::new(Shard::new(arena, contents, settings, seed, sampler.clone(), now))
        };
        let shards = shards.into_iter().enumerate().map(shard).collect();
        Self { shards, sampler, shared_hits: SharedHits::new(), settings, identity, seed, opened: now, file }
    }

    /// Leaves the items in the memory file, if there is one, for the next process.
    pub fn close(self) -> io::Result<()> {
        let Some(file) = self.file else { return Ok(()) };
        let shards = self.shards.into_iter().map(Gate::into_inner);
        let (times, mut shards): (Vec<_>, Vec<_>) =
            shards.map(|shard| (shard.now, (shard.arena, shard.contents))).unzip();
        let checksums = file::checksums(&mut shards);
        file.save(&Saved {
            geometry: Geometry::new(self.settings.memory, self.settings.item_limit),
            identity: self.identity,
            seed: self.seed,
            at: times.into_iter().max().unwrap_or_default(),
            shards: shards.into_iter().map(|(_, contents)| contents).zip(checksums).collect(),
        })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Names these contents. A warm restart keeps it.
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// The earliest time that the store's clock may show.
    pub fn opened(&self) -> Time {
        self.opened
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        shard::hash_key(key, self.seed)
    }

    #[inline]
    fn lock(&self, shard: usize, now: Time) -> Writing<'_, Shard> {
        let mut shard = self.shards[shard].write();
        shard.advance(now);
        shard
    }

    /// Loads the buckets of up to 32 keys, and then their items, so that the cache misses overlap.
    #[inline]
    pub fn prefetch(&self, hashes: impl Iterator<Item = Hash>) {
        let hashes = ArrayVec::<_, { u32::BITS as usize }>::from_iter(hashes.take(u32::BITS as usize));
        // Each shard is locked once for all of its keys, which are a bit each.
        let (mut shards, mut keys) = (0u64, [0u32; MAX_SHARDS]);
        for (place, shard) in hashes.iter().map(|hash| hash.shard(self.shards.len())).enumerate() {
            shards |= 1 << shard;
            keys[shard] |= 1 << place;
        }
        let lane = gate::lane();
        for are_buckets_loaded in [false, true] {
            for number in ones(shards) {
                let Some(shard) = self.shards[number].try_read(lane) else { continue };
                for hash in ones(keys[number].into()).map(|place| hashes[place]) {
                    match are_buckets_loaded {
                        false => shard.contents.index.prefetch_bucket(&shard.arena, hash),
                        true => shard.prefetch_item(hash),
                    }
                }
            }
        }
    }

    /// Carries out `op` on `key`, whose hash is `hash`, and calls `reply` while the shard is still locked.
    #[inline]
    pub fn execute<T>(
        &self,
        (key, hash): (&[u8], Hash),
        op: &Op,
        value: &[u8],
        now: Time,
        reply: impl FnOnce(&Outcome, &Value<'_>) -> T,
    ) -> T {
        let (key, number) = (Key { bytes: key, hash }, hash.shard(self.shards.len()));
        let (mut reading, mut writing) = (None, None);
        let (shard, outcome, item, used): (&Shard, _, _, _) = 'run: {
            if let Op::Get(get @ Get { inquiry: None, timing: Timing { touch: None, .. }, .. }) = op {
                let lane = gate::lane();
                let shard = self.shards[number].read(lane);
                if let Some((outcome, item, counts)) = shard.shared_hit(key, get, now) {
                    self.shared_hits.add(lane, shard.contents.slabs.class_of(item.at));
                    let used = (counts && self.sampler.follows(hash)).then(|| Use::Get(Some(shard.record(&item))));
                    break 'run (&**reading.insert(shard), outcome, Some(item), used);
                }
            }
            let shard = writing.insert(self.lock(number, now));
            let (outcome, item) = shard.apply(key, op, value);
            // With no room for its hold-off a delete fails, but it must not leave the value behind.
            if let (Op::Delete(delete), Status::Failed(Fault::OutOfMemory)) = (op, outcome.status) {
                shard.apply(key, &Op::Delete(Delete { hold_off: 0, ..*delete }), value);
            }
            let used = self.sampler.follows(hash).then(|| shard.use_by(key, op, &outcome)).flatten();
            (&**shard, outcome, item, used)
        };
        let answer = reply(&outcome, &item.map(|item| item.value(&shard.arena)).unwrap_or_default());
        drop((reading, writing));
        if let Some(used) = used {
            self.sampler.note(hash, used, now);
        }
        answer
    }

    /// Drops every item, at once or after `delay`. It replaces any flush that was waiting.
    pub fn flush(&self, delay: Ttl, now: Time) {
        for shard in 0..self.shards.len() {
            let mut shard = self.lock(shard, now);
            shard.contents.flush_at = Some(delay.deadline(now.seconds()));
            shard.advance(now);
        }
    }

    /// When a delayed flush is due, if one is.
    pub fn pending_flush(&self, now: Time) -> Option<Ttl> {
        self.lock(0, now).contents.flush_at.map(Ttl)
    }

    /// Frees what has expired. Call it once a second. It holds a lock for one page's work at a time.
    pub fn sweep(&self, now: Time) {
        for number in 0..self.shards.len() {
            let mut shard = self.lock(number, now);
            let mut page = 0;
            while page < shard.contents.slabs.touched_pages() {
                if shard.sweep(page) || page % 256 == 255 {
                    shard.give_way();
                    shard = self.lock(number, now);
                }
                page += 1;
            }
        }
    }

    /// Shows `keep` each key in the page at `cursor`, with its description if it has a live value, and removes those
    /// that it refuses. Returns the next place, if any. An item that is written meanwhile may be seen twice or never.
    /// A description's `size` is the whole item's, and its `number` is the length of the value.
    pub fn walk(
        &self,
        cursor: Cursor,
        now: Time,
        mut keep: impl FnMut(&[u8], Option<Outcome>) -> bool,
    ) -> Option<Cursor> {
        let mut shard = self.lock(cursor.shard, now);
        for chunk in shard.contents.slabs.chunks(cursor.page) {
            if let Some(item) = shard.item_at(chunk) {
                let live = item.header.kind() == Kind::Live && shard.end_of(&item.header) > shard.now;
                let describe = || Outcome { number: item.value_len(&shard.arena) as u64, ..shard.inspection(&item) };
                if !keep(item.key(&shard.arena), live.then(describe)) {
                    let hash = shard.hash_of(item.at);
                    shard.remove(item);
                    if self.sampler.follows(hash) {
                        self.sampler.note(hash, Use::Removal, now);
                    }
                }
            }
        }
        if cursor.page + 1 < shard.contents.slabs.touched_pages() {
            Some(Cursor { page: cursor.page + 1, ..cursor })
        } else {
            (cursor.shard + 1 < self.shards.len()).then_some(Cursor { shard: cursor.shard + 1, page: 0 })
        }
    }

    /// Makes the fills of transparent leases doubtful, but for the keys whose routing hashes `stays` takes.
    pub fn retain_misses(&self, stays: impl Fn(u64) -> bool) {
        self.shards.iter().for_each(|shard| shard.write().misses.retain(&stays));
    }

    /// Makes a walk exact: while the count of walks is above 0, items are evicted where they would have been moved.
    pub fn count_exact_walks(&self, change: isize) {
        for shard in &self.shards {
            let mut shard = shard.write();
            shard.exact_walks = shard.exact_walks.wrapping_add_signed(change);
        }
    }

    /// Adds up the shards' counters. Ages cost a look at each class's items, so they are 0 unless asked for.
    pub fn report(&self, now: Time, with_ages: bool) -> Report {
        let mut report = Report::new(self.sampler.curve(), &self.shared_hits);
        (0..self.shards.len()).for_each(|shard| report.include(&self.lock(shard, now), with_ages));
        let (hits, misses, curve) = (report.totals().get_hits, report.counters.get_misses, &mut report.curve);
        // An estimate can overshoot.
        curve.lost_at_half = curve.lost_at_half.min(hits);
        (curve.won_at_double, curve.won_at_quadruple) =
            (curve.won_at_double.min(misses), curve.won_at_quadruple.min(misses));
        report
    }

    pub fn reset_counters(&self) {
        self.shards.iter().for_each(|shard| shard.write().counters = Default::default());
        self.shared_hits.reset();
        self.sampler.reset_curve();
    }
}
