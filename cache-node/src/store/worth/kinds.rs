//! The kinds of item whose reads are learnt apart: those of one heat and of similar size.

use std::ops::Range;

use crate::store::heat::{MAX_HEAT, WARM};

/// An item is cold until its key has been read twice. Cold items are told apart by more sizes than warm ones, so that
/// a scan lowers only the rate of its own kind.
const COLD_HEATS: usize = WARM as usize;
const WARM_HEATS: usize = MAX_HEAT as usize + 1 - COLD_HEATS;
/// The first size is under 256 bytes, and each bound is four times the last. Those from `LARGE` on are of large items.
const SIZES: usize = 8;
const LARGE: usize = 4;
pub(in crate::store) const LARGE_ITEM: usize = 64 << (2 * LARGE);
/// Those of the first size, the large ones, and those between.
const WARM_SIZES: usize = 3;
pub(super) const COLD_KINDS: usize = COLD_HEATS * SIZES;
pub(super) const KINDS: usize = COLD_KINDS + WARM_SIZES * WARM_HEATS;
/// The kinds under this are of items under 1 KiB that no reader has asked for, as locks and sessions are at first.
pub(super) const SMALL_WRITES: usize = 2;

#[inline]
pub(super) fn kind_of(heat: u8, bytes: usize) -> usize {
    let size = ((bytes >> 6 | 1).ilog2() as usize / 2).min(SIZES - 1);
    match usize::from(heat) {
        cold @ ..COLD_HEATS => cold * SIZES + size,
        warm => COLD_KINDS + (usize::from(size > 0) + usize::from(size >= LARGE)) * WARM_HEATS + warm - COLD_HEATS,
    }
}

pub(super) fn heat_of(kind: usize) -> usize {
    kind.checked_sub(COLD_KINDS).map_or(kind / SIZES, |warm| warm % WARM_HEATS + COLD_HEATS)
}

pub(super) fn is_cold_and_large(kind: usize) -> bool {
    kind < COLD_KINDS && kind % SIZES >= LARGE
}

/// The kinds that are taken for dead together: each cold kind alone, and the warm ones of each size.
pub(super) fn families() -> impl Iterator<Item = Range<usize>> {
    let warm = (COLD_KINDS..KINDS).step_by(WARM_HEATS).map(|first| first..first + WARM_HEATS);
    (0..COLD_KINDS).map(|kind| kind..kind + 1).chain(warm)
}
