//! Logarithmic scales, read straight from the bits of a float. Each has `2^detail` levels to a doubling, from 1 up.

const MANTISSA: u32 = f32::MANTISSA_DIGITS - 1;

#[inline]
pub(super) fn level(number: f32, detail: u32) -> usize {
    ((number.to_bits() - 1f32.to_bits()) >> (MANTISSA - detail)) as usize
}

pub(super) fn start(level: usize, detail: u32) -> f32 {
    f32::from_bits(((level as u32) << (MANTISSA - detail)) + 1f32.to_bits())
}

pub(super) fn middle(level: usize, detail: u32) -> f32 {
    start(2 * level + 1, detail + 1)
}

/// A number from 1 up to the power of 7/8, within 6%.
#[inline]
pub(super) fn to_seven_eighths(number: f32) -> f32 {
    f32::from_bits(number.to_bits() - (number.to_bits() - 1f32.to_bits()) / 8)
}
