//! The heat of keys that have no item, kept in the unused entries of the index, where it costs no memory.
//!
//! A key gets a ghost when it misses, and when an item goes that was read or is large. Its next item starts with that heat. So a key that keeps
//! coming back is not mistaken for a new one, nor a reader's fill for a write that no one has asked for.
//!
//! A ghost is 16 bits: 13 of its key's hash, and 3 of heat. It lives in the bucket where a search for its key starts,
//! in the spare bytes or in half of the reference of an entry with no tag. A wrong or lost ghost only misjudges an item.

use super::geometry::{BUCKET, ENTRIES, REFS};
use super::hash::Hash;
use super::heat::MAX_HEAT;

const HEAT: u16 = MAX_HEAT as u16;
/// The bucket is read as cells of 16 bits. This one is its spare bytes, and two follow for each entry.
const SPARE_CELL: usize = REFS / 2 - 1;
const CELLS: usize = BUCKET / 2;

/// Never 0, which marks an empty cell.
fn name(hash: Hash) -> u16 {
    (hash.ghost() & !HEAT).max(HEAT + 1)
}

pub(super) struct Ghosts<'a>(pub &'a mut [u8; BUCKET]);

impl Ghosts<'_> {
    fn cell(&mut self, cell: usize) -> &mut [u8; 2] {
        &mut self.0.as_chunks_mut().0[cell % CELLS]
    }

    fn is_unused(&self, cell: usize) -> bool {
        cell == SPARE_CELL || (cell > SPARE_CELL && self.0[(cell - SPARE_CELL - 1) / 2 % ENTRIES] == 0)
    }

    /// An unused cell whose bits under `mask` are those of `ghost`. It compares four cells at a time, with no branch.
    #[inline(always)]
    fn find(&self, ghost: u16, mask: u16) -> Option<usize> {
        let fourfold = |cell: u16| u64::from(cell) * 0x0001_0001_0001_0001;
        let (low, mut alike) = (fourfold(0x7fff), 0);
        for (word, cells) in self.0.as_chunks().0.iter().enumerate().skip(SPARE_CELL / 4) {
            let differences = (u64::from_le_bytes(*cells) ^ fourfold(ghost)) & fourfold(mask);
            alike |= !(((differences & low) + low) | differences | low) >> (15 - word);
        }
        // The cells before the spare one are the bucket's tags and its count.
        alike &= !0x0000_0002_0002_0002;
        while let Some(bit) = alike.checked_ilog2() {
            alike ^= 1 << bit;
            let cell = (bit % 16 * 4 + bit / 16) as usize;
            if self.is_unused(cell) {
                return Some(cell);
            }
        }
        None
    }

    /// Removes the key's ghost, and returns its heat.
    #[inline]
    pub fn take(&mut self, hash: Hash) -> Option<u8> {
        let cell = self.find(name(hash), !HEAT)?;
        Some((u16::from_le_bytes(std::mem::take(self.cell(cell))) & HEAT) as u8)
    }

    #[inline]
    pub fn add(&mut self, hash: Hash, heat: u8) {
        self.lodge(name(hash) | u16::from(heat));
    }

    /// Takes an empty cell, or else another ghost's. Each starts to look at another cell, so none stays for good.
    #[inline]
    fn lodge(&mut self, ghost: u16) {
        let start = SPARE_CELL + usize::from(ghost >> 3) % (CELLS - SPARE_CELL);
        let cell = self
            .find(0, u16::MAX)
            .or_else(|| (start..CELLS).chain(SPARE_CELL..start).find(|cell| self.is_unused(*cell)));
        *self.cell(cell.unwrap_or(SPARE_CELL)) = ghost.to_le_bytes();
    }

    /// Finds other cells for the ghosts in an entry that has just been given a tag.
    #[inline]
    pub fn leave(&mut self, entry: usize) {
        for half in [1, 2] {
            let ghost = u16::from_le_bytes(*self.cell(SPARE_CELL + 2 * entry + half));
            if ghost != 0 {
                self.lodge(ghost);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ghosts_fill_the_unused_cells_and_touch_nothing_else() {
        let hash = |number: u64| Hash(number << 27);
        let mut bucket = [0; BUCKET];
        (0..ENTRIES).step_by(2).for_each(|entry| bucket[entry] = 9);
        let before = bucket;
        let mut ghosts = Ghosts(&mut bucket);
        (1..=13).for_each(|number| ghosts.add(hash(number), number as u8 % 7 + 1));
        assert_eq!(ghosts.take(hash(14)), None);
        assert!((1..=13).all(|number| ghosts.take(hash(number)) == Some(number as u8 % 7 + 1)));
        assert_eq!(*ghosts.0, before);

        (1..1000).for_each(|number| ghosts.add(hash(number), 7));
        assert_eq!(ghosts.take(hash(999)), Some(7));
        assert_eq!(bucket[..REFS - 2], before[..REFS - 2]);
        assert!((0..ENTRIES).step_by(2).all(|entry| bucket[REFS + entry * 4..][..4] == [0; 4]));
    }
}
