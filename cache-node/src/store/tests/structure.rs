//! Checks that pages, chunks, chains, counts and index all agree.

use std::collections::HashSet;

use crate::store::Store;
use crate::store::geometry::{CHUNKS_PER_PAGE, PAGE, PART_CLASS};
use crate::store::item::{Item, Kind};
use crate::store::shard::Shard;

pub fn check(store: &Store) {
    store.shards.iter().for_each(|shard| check_shard(&shard.write()));
}

fn check_shard(shard: &Shard) {
    let (arena, slabs, index) = (&shard.arena, &shard.contents.slabs, &shard.contents.index);
    let (mut records, mut hold_offs, mut loose_parts, mut slab_pages) = (0, 0, 0isize, 0);
    for (class, per_page) in CHUNKS_PER_PAGE.into_iter().enumerate() {
        let pages: HashSet<_> =
            (0..slabs.touched_pages()).filter(|page| slabs.class_of_page(*page) == Some(class)).collect();
        let (mut handed_out, mut used, mut items, mut bytes) = (0, 0, 0, 0);
        for chunk in pages.iter().flat_map(|page| slabs.chunks(*page)) {
            let item = Item::read(arena, chunk);
            let kind = item.header.kind();
            handed_out += 1;
            if kind == Kind::Free {
                continue;
            }
            used += 1;
            assert_eq!(kind == Kind::Part, class == PART_CLASS);
            if kind == Kind::Part {
                loose_parts += 1;
                continue;
            }
            assert!(index.find(arena, shard.hash_of(chunk), |at| (at == chunk).then_some(())).is_some(), "not indexed");
            for part in item.parts(arena) {
                assert_eq!((slabs.class_of(part), shard.owner(part).map(|owner| owner.at)), (PART_CLASS, Some(chunk)));
                loose_parts -= 1;
            }
            records += 1;
            hold_offs += usize::from(kind == Kind::HoldOff);
            if kind.is_item() {
                (items, bytes) = (items + 1, bytes + item.size(arena));
            }
        }
        let (counted, usage) = (slabs.class(class), shard.contents.usage[class]);
        assert_eq!((counted.pages, counted.free_chunks + used), (pages.len(), pages.len() * per_page));
        assert_eq!((usage.items, usage.bytes), (items, bytes));
        let mut ring: Vec<_> = slabs.ahead_of_hand(class).take(handed_out).map(|chunk| chunk.page()).collect();
        ring.dedup();
        assert_eq!(HashSet::from_iter(ring), pages, "one turn of the hand visits every page");
        let drawn = (0..pages.len() as u64)
            .map(|turn| slabs.any_chunk(class, u64::MAX / pages.len() as u64 * turn + (1 << 40)));
        assert_eq!(HashSet::from_iter(drawn.map(|chunk| chunk.page())), pages, "every page can be drawn");
        slab_pages += pages.len();
    }
    assert_eq!((records, hold_offs, loose_parts), (index.entries(), shard.contents.hold_offs, 0));
    assert_eq!(slab_pages + index.bytes() / PAGE + slabs.free_pages() + slabs.withheld, slabs.capacity());
}
