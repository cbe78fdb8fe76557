//! How the region divides into shards, pages and chunks. A change here is a new layout version.

use serde::{Deserialize, Serialize};

/// The unit that moves between slab classes and the index.
pub const PAGE: usize = 64 << 10;
pub const SMALLEST_CHUNK: usize = 64;
/// Larger items are chains of chunks of this size, so they waste almost nothing.
pub const LARGEST_CHUNK: usize = 4 << 10;
pub const GROWTH_PERCENT: usize = 107;

/// The bytes of a bucket of the index, its entries, where their references start, and the buckets in a segment.
pub(super) const BUCKET: usize = 64;
pub(super) const ENTRIES: usize = 12;
pub(super) const REFS: usize = 16;
pub(super) const BUCKETS: usize = 64;

const MIN_SHARD: usize = 16 << 20;
pub(super) const MAX_SHARDS: usize = 64;
/// A [`Ref`] reaches 16 GiB into each shard.
pub const MAX_MEMORY: usize = MAX_SHARDS << 34;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// A power of two.
    pub shards: usize,
    /// Pages in each shard.
    pub pages: usize,
}

impl Geometry {
    pub fn new(memory: usize, item_limit: usize) -> Self {
        let most = (memory / MIN_SHARD.max(item_limit * 8)).clamp(1, MAX_SHARDS);
        let shards = 1 << most.ilog2();
        // Page tables, index directories and expiry marks live on the heap, and take under 1/256 of the memory.
        Self { shards, pages: ((memory - memory / 256) / PAGE / shards).max(1) }
    }

    pub fn bytes(self) -> usize {
        self.shards * self.pages * PAGE
    }
}

/// Where a chunk starts in its shard, in units of four bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Ref(pub u32);

impl Ref {
    pub fn at(offset: usize) -> Self {
        Self((offset / 4) as u32)
    }

    pub fn offset(self) -> usize {
        self.0 as usize * 4
    }

    pub fn page(self) -> usize {
        self.offset() / PAGE
    }
}

/// The next chunk size: 7% larger, and a multiple of four.
const fn grown(size: usize) -> usize {
    let next = (size * GROWTH_PERCENT / 100).next_multiple_of(4);
    if next < LARGEST_CHUNK { next } else { LARGEST_CHUNK }
}

/// The class of the chunks that continue a chained item. It comes after the classes that items start in.
pub const PART_CLASS: usize = {
    let (mut size, mut count) = (SMALLEST_CHUNK, 1);
    while size < LARGEST_CHUNK {
        (size, count) = (grown(size), count + 1);
    }
    count
};
pub const CLASSES: usize = PART_CLASS + 1;

pub const CHUNK_SIZES: [usize; CLASSES] = {
    let (mut sizes, mut class) = ([SMALLEST_CHUNK; CLASSES], 1);
    while class < CLASSES {
        sizes[class] = grown(sizes[class - 1]);
        class += 1;
    }
    sizes
};

pub const CHUNKS_PER_PAGE: [usize; CLASSES] = {
    let (mut counts, mut class) = ([0; CLASSES], 0);
    while class < CLASSES {
        counts[class] = PAGE / CHUNK_SIZES[class];
        class += 1;
    }
    counts
};

static CLASS_BY_WORDS: [u8; LARGEST_CHUNK / 4 + 1] = {
    let (mut classes, mut words, mut class) = ([0; LARGEST_CHUNK / 4 + 1], 0, 0);
    while words < classes.len() {
        if words * 4 > CHUNK_SIZES[class] {
            class += 1;
        }
        classes[words] = class as u8;
        words += 1;
    }
    classes
};

/// The smallest class whose chunks hold `size` bytes.
pub(super) fn class_for(size: usize) -> usize {
    CLASS_BY_WORDS[size.div_ceil(4)].into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_chunk_that_holds_it() {
        assert_eq!(CHUNK_SIZES[..6], [64, 68, 72, 80, 88, 96]);
        for size in 1..=LARGEST_CHUNK {
            let class = class_for(size);
            assert!(class < PART_CLASS && CHUNK_SIZES[class] >= size);
            assert!(class == 0 || CHUNK_SIZES[class - 1] < size);
        }
    }

    #[test]
    fn the_region_stays_within_the_memory_and_a_shard_holds_the_largest_item() {
        for (memory, item) in [(2 << 20, 1 << 20), (64 << 20, 1 << 20), (64 << 20, 32 << 20), (MAX_MEMORY, 1 << 30)] {
            let geometry = Geometry::new(memory, item);
            assert!(geometry.bytes() <= memory && geometry.bytes() > memory / 100 * 96);
            assert!(geometry.pages * PAGE > item * 3 / 2 && geometry.pages * PAGE <= 1 << 34);
        }
    }
}
