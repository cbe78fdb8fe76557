//! Hashes that take one byte or character at a time.

use super::{characters, signed};

pub struct Fnv {
    basis: u32,
    prime: u32,
}

pub const FNV_32: Fnv = Fnv { basis: 0x811c_9dc5, prime: 0x0100_0193 };
/// The clients keep only the hash's low half, which depends only on the constants' low halves.
pub const FNV_64: Fnv = Fnv { basis: 0x8422_2325, prime: 0x0000_01b3 };

impl Fnv {
    /// FNV-1.
    pub fn multiply_first(&self, key: &[u8]) -> u32 {
        key.iter().fold(self.basis, |hash, byte| hash.wrapping_mul(self.prime) ^ signed(*byte))
    }

    /// FNV-1a.
    pub fn xor_first(&self, key: &[u8]) -> u32 {
        key.iter().fold(self.basis, |hash, byte| (hash ^ signed(*byte)).wrapping_mul(self.prime))
    }
}

pub fn one_at_a_time(key: &[u8]) -> u32 {
    let spread = |hash: u32, shift: u32| hash.wrapping_add(hash << shift);
    let fold = |hash: u32, shift: u32| hash ^ (hash >> shift);
    let hash = key.iter().fold(0u32, |hash, byte| fold(spread(hash.wrapping_add(signed(*byte)), 10), 6));
    spread(fold(spread(hash, 3), 11), 15)
}

/// XMODEM's checksum, but twemproxy keeps it in 32 bits and never clears the upper half.
pub fn crc16(key: &[u8]) -> u32 {
    const POLYNOMIAL: u16 = 0x1021;
    key.iter().fold(0u32, |sum, byte| {
        let top = u16::from((sum >> 8) as u8 ^ byte) << 8;
        let remainder = (0..8).fold(top, |bits, _| (bits << 1) ^ ((bits >> 15) * POLYNOMIAL));
        (sum << 8) ^ u32::from(remainder)
    })
}

/// Java hashes a string's UTF-16 units.
pub fn java(key: &[u8]) -> u32 {
    characters(key).fold(0u32, |hash, character| {
        let add = |hash: u32, unit: &u16| hash.wrapping_mul(31).wrapping_add(u32::from(*unit));
        character.encode_utf16(&mut [0; 2]).iter().fold(hash, add)
    })
}
