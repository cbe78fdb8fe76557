//! Heat: a rough count of a key's reads, in three bits.

/// The heat of a key that has been read twice. A scan's items stay under it.
pub(super) const WARM: u8 = 2;
pub(super) const MAX_HEAT: u8 = 7;

/// The heat after one more read. The higher levels are reached by chance, so three bits count to about 12 reads.
#[inline]
pub(super) fn warmer(heat: u8, chance: u64) -> u8 {
    const ONE_IN: [u64; MAX_HEAT as usize] = [1, 1, 1, 1, 2, 2, 4];
    let draw = chance.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56;
    heat + u8::from(ONE_IN.get(usize::from(heat)).is_some_and(|one_in| draw & (one_in - 1) == 0))
}

/// The same for a read that follows the last by `gap`. A burst of reads says little more than one does, so for a warm
/// item a read within `burst` counts only in part.
#[inline]
pub(super) fn warmer_after(heat: u8, chance: u64, gap: u32, burst: u32) -> u8 {
    let draw = chance.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32;
    if heat < WARM || (draw * u64::from(burst)) >> 32 < gap.into() { warmer(heat, chance) } else { heat }
}
