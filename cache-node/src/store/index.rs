//! The hash index: extendible hashing over 4 KiB segments, in pages that it takes from the slabs.
//!
//! A segment is 64 buckets of one cache line each. A full segment splits in two and a sparse pair merges, so the
//! index grows and shrinks by rehashing a few hundred keys at a time, and never pauses.
//!
//! ```text
//! bucket: 12 tags: u8 | entries that overflowed into later buckets: u16 | 2 spare bytes | 12 refs: u32
//! ```
//!
//! The spare bytes and the unused refs hold `ghosts`.

use serde::{Deserialize, Serialize};

use super::geometry::{BUCKET, BUCKETS, ENTRIES, PAGE, REFS, Ref};
use super::ghosts::Ghosts;
use super::hash::Hash;
use super::memory::Arena;
use super::slabs::Slabs;

const OVERFLOW: usize = 12;
const SEGMENT: usize = BUCKET * BUCKETS;
const SEGMENTS_PER_PAGE: usize = PAGE / SEGMENT;
const SPLIT_AT: u16 = (BUCKETS * ENTRIES * 4 / 5) as u16;
const MERGE_AT: u16 = SPLIT_AT / 2;
/// What an item takes of the index, on average.
pub(super) const BYTES_PER_ITEM: usize = 9;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Segment {
    /// The segment holds the hashes whose low `depth` bits are `suffix`.
    suffix: u32,
    depth: u8,
    entries: u16,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Index {
    /// A segment for each value of a hash's low bits. Its length is a power of two, or 0 before the first insert.
    directory: Vec<u32>,
    /// Packed into `pages` with no gaps.
    segments: Vec<Segment>,
    pages: Vec<u32>,
}

/// The entries of a bucket whose tag is `tag`.
#[inline]
fn matches(bucket: &[u8; BUCKET], tag: u8) -> impl Iterator<Item = usize> + use<> {
    const LOW: u128 = u128::from_le_bytes([0x7f; 16]);
    const TAGS: u128 = !LOW & ((1 << (8 * ENTRIES)) - 1);
    let differences = u128::from_le_bytes(bucket.as_chunks().0[0]) ^ u128::from_le_bytes([tag; 16]);
    let mut found = !(((differences & LOW) + LOW) | differences) & TAGS;
    std::iter::from_fn(move || {
        let entry = (found != 0).then(|| found.trailing_zeros() as usize / 8)?;
        found &= found - 1;
        Some(entry)
    })
}

#[inline]
fn reference(bucket: &[u8; BUCKET], entry: usize) -> Ref {
    Ref(u32::from_le_bytes(bucket[REFS..].as_chunks().0[entry]))
}

#[inline]
fn ghosts(arena: &mut Arena, bucket: usize) -> Ghosts<'_> {
    Ghosts(arena.bytes_mut(bucket, BUCKET).try_into().expect("the slice is one bucket"))
}

fn add_overflow(arena: &mut Arena, bucket: usize, change: i16) {
    let count = u16::from_le_bytes(*arena.array(bucket + OVERFLOW)).wrapping_add_signed(change);
    arena.write(bucket + OVERFLOW, &count.to_le_bytes());
}

impl Index {
    pub fn bytes(&self) -> usize {
        self.pages.len() * PAGE
    }

    #[cfg(test)]
    pub fn entries(&self) -> usize {
        self.segments.iter().map(|segment| usize::from(segment.entries)).sum()
    }

    pub fn buckets(&self) -> usize {
        self.segments.len() * BUCKETS
    }

    #[inline]
    fn segment_of(&self, hash: Hash) -> Option<usize> {
        self.directory.get(hash.0 as usize & self.directory.len().wrapping_sub(1)).map(|segment| *segment as usize)
    }

    #[inline]
    fn offset(&self, segment: usize) -> usize {
        self.pages[segment / SEGMENTS_PER_PAGE] as usize * PAGE + segment % SEGMENTS_PER_PAGE * SEGMENT
    }

    /// The offsets of the buckets that may hold `hash`, in the order that they fill.
    #[inline]
    fn probe(&self, segment: usize, hash: Hash) -> impl Iterator<Item = usize> + use<> {
        let base = self.offset(segment);
        // An odd stride visits every bucket, and keys that share a bucket part ways after it.
        let stride = usize::from(hash.tag()) * 2 + 1;
        (0..BUCKETS).map(move |step| base + (hash.bucket() + step * stride) % BUCKETS * BUCKET)
    }

    /// The first entry with this hash's tag that `accept` takes, with its bucket and its place there.
    #[inline]
    fn search<T>(
        &self,
        arena: &Arena,
        hash: Hash,
        mut accept: impl FnMut(Ref) -> Option<T>,
    ) -> Option<(T, usize, usize)> {
        for offset in self.probe(self.segment_of(hash)?, hash) {
            let bucket = arena.array(offset);
            for entry in matches(bucket, hash.tag()) {
                if let Some(found) = accept(reference(bucket, entry)) {
                    return Some((found, offset, entry));
                }
            }
            if bucket[OVERFLOW..OVERFLOW + 2] == [0, 0] {
                break;
            }
        }
        None
    }

    #[inline]
    pub fn find<T>(&self, arena: &Arena, hash: Hash, accept: impl FnMut(Ref) -> Option<T>) -> Option<T> {
        self.search(arena, hash, accept).map(|(found, ..)| found)
    }

    #[inline]
    fn locate(&self, arena: &Arena, hash: Hash, item: Ref) -> (usize, usize) {
        let found = self.search(arena, hash, |candidate| (candidate == item).then_some(()));
        found.map(|((), bucket, entry)| (bucket, entry)).expect("every item is indexed")
    }

    #[inline]
    pub fn prefetch_bucket(&self, arena: &Arena, hash: Hash) {
        if let Some(segment) = self.segment_of(hash) {
            arena.prefetch(self.offset(segment) + hash.bucket() * BUCKET);
        }
    }

    #[inline]
    pub fn ghosts<'a>(&self, arena: &'a mut Arena, hash: Hash) -> Option<Ghosts<'a>> {
        Some(ghosts(arena, self.offset(self.segment_of(hash)?) + hash.bucket() * BUCKET))
    }

    /// Whether inserting `hash` will take a free page.
    #[inline]
    pub fn needs_page(&self, hash: Hash) -> bool {
        self.segments.len().is_multiple_of(SEGMENTS_PER_PAGE)
            && self.segment_of(hash).is_none_or(|segment| self.segments[segment].entries >= SPLIT_AT)
    }

    /// Adds an item that is not in the index. `rehash` gives the hash of any item that is.
    #[inline]
    pub fn insert(&mut self, arena: &mut Arena, slabs: &mut Slabs, hash: Hash, item: Ref, rehash: impl Rehash) {
        match self.segment_of(hash) {
            None => {
                self.add_segment(arena, slabs, Segment::default());
                self.directory = vec![0];
            }
            Some(segment) if self.segments[segment].entries >= SPLIT_AT => self.split(arena, slabs, segment, rehash),
            Some(_) => {}
        }
        self.place(arena, hash, item);
    }

    #[inline]
    fn place(&mut self, arena: &mut Arena, hash: Hash, item: Ref) {
        let segment = self.segment_of(hash).expect("the index has a segment");
        self.segments[segment].entries += 1;
        for offset in self.probe(segment, hash) {
            if let Some(entry) = matches(arena.array(offset), 0).next() {
                arena.write(offset + entry, &[hash.tag()]);
                ghosts(arena, offset).leave(entry);
                return arena.write(offset + REFS + entry * 4, &item.0.to_le_bytes());
            }
            add_overflow(arena, offset, 1);
        }
        unreachable!("the hash is seeded at random, so a segment splits long before it is full");
    }

    /// Follows an item that has moved.
    pub fn repoint(&mut self, arena: &mut Arena, hash: Hash, from: Ref, to: Ref) {
        let (bucket, entry) = self.locate(arena, hash, from);
        arena.write(bucket + REFS + entry * 4, &to.0.to_le_bytes());
    }

    #[inline]
    pub fn remove(&mut self, arena: &mut Arena, slabs: &mut Slabs, hash: Hash, item: Ref, rehash: impl Rehash) {
        let (bucket, entry) = self.locate(arena, hash, item);
        let segment = self.segment_of(hash).expect("the item was found");
        arena.write(bucket + entry, &[0]);
        arena.write(bucket + REFS + entry * 4, &[0; 4]);
        for passed in self.probe(segment, hash).take_while(|offset| *offset != bucket) {
            add_overflow(arena, passed, -1);
        }
        self.segments[segment].entries -= 1;
        if self.segments[segment].entries < MERGE_AT / 2 {
            self.merge(arena, slabs, segment, rehash);
        }
    }

    fn add_segment(&mut self, arena: &mut Arena, slabs: &mut Slabs, segment: Segment) -> usize {
        let number = self.segments.len();
        if number.is_multiple_of(SEGMENTS_PER_PAGE) {
            self.pages.push(slabs.take_page() as u32);
        }
        self.segments.push(segment);
        arena.bytes_mut(self.offset(number), SEGMENT).fill(0);
        number
    }

    /// Points the directory at a segment for all the hashes that it holds.
    fn publish(&mut self, number: usize) {
        let Segment { suffix, depth, .. } = self.segments[number];
        self.directory.iter_mut().skip(suffix as usize).step_by(1 << depth).for_each(|entry| *entry = number as u32);
    }

    /// Empties a segment, and returns its items, which are on their way into the CPU's cache.
    fn drain(&mut self, arena: &mut Arena, number: usize) -> Vec<Ref> {
        let mut items = Vec::with_capacity(std::mem::take(&mut self.segments[number].entries).into());
        for bucket in arena.bytes(self.offset(number), SEGMENT).as_chunks::<BUCKET>().0 {
            items.extend((0..ENTRIES).filter(|entry| bucket[*entry] != 0).map(|entry| reference(bucket, entry)));
        }
        items.iter().for_each(|item| arena.prefetch(item.offset() + 16));
        arena.bytes_mut(self.offset(number), SEGMENT).fill(0);
        items
    }

    fn refill(&mut self, arena: &mut Arena, items: Vec<Ref>, rehash: impl Rehash) {
        for item in items {
            self.place(arena, rehash(arena, item), item);
        }
    }

    #[cold]
    fn split(&mut self, arena: &mut Arena, slabs: &mut Slabs, number: usize, rehash: impl Rehash) {
        let Segment { suffix, depth, .. } = self.segments[number];
        if self.directory.len() == 1 << depth {
            self.directory.extend_from_within(..);
        }
        let items = self.drain(arena, number);
        self.segments[number].depth += 1;
        let sibling =
            self.add_segment(arena, slabs, Segment { suffix: suffix | 1 << depth, depth: depth + 1, entries: 0 });
        self.publish(sibling);
        self.refill(arena, items, rehash);
    }

    #[cold]
    fn merge(&mut self, arena: &mut Arena, slabs: &mut Slabs, number: usize, rehash: impl Rehash) {
        let Segment { suffix, depth: depth @ 1.., entries } = self.segments[number] else { return };
        let bit = 1 << (depth - 1);
        let sibling = self.directory[(suffix ^ bit) as usize] as usize;
        if self.segments[sibling].depth != depth || self.segments[sibling].entries + entries > MERGE_AT {
            return;
        }
        let (kept, gone) = if suffix & bit == 0 { (number, sibling) } else { (sibling, number) };
        let items = self.drain(arena, gone);
        self.segments[kept].depth -= 1;
        self.publish(kept);
        self.refill(arena, items, rehash);

        let last = self.segments.len() - 1;
        self.segments.swap_remove(gone);
        if gone != last {
            arena.copy(self.offset(last), self.offset(gone), SEGMENT);
            self.publish(gone);
        }
        if last.is_multiple_of(SEGMENTS_PER_PAGE) {
            slabs.return_page(self.pages.pop().expect("the last segment had a page") as usize);
        }
    }
}

/// Computes the hash of an indexed item from its key.
pub(super) trait Rehash: Fn(&Arena, Ref) -> Hash {}

impl<F: Fn(&Arena, Ref) -> Hash> Rehash for F {}
