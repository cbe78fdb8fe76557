//! MurmurHash 2 and 3, in 32 bits.

use super::word;

/// libmemcached and twemproxy seed each key by its length.
fn seed(key: &[u8]) -> u32 {
    0xdead_beef_u32.wrapping_mul(key.len() as u32)
}

pub fn murmur2(key: &[u8]) -> u32 {
    let times = |value: u32| value.wrapping_mul(0x5bd1_e995);
    let (blocks, tail) = key.as_chunks::<4>();
    let hash = blocks.iter().fold(seed(key) ^ key.len() as u32, |hash, block| {
        let block = times(u32::from_le_bytes(*block));
        times(hash) ^ times(block ^ (block >> 24))
    });
    let hash = if tail.is_empty() { hash } else { times(hash ^ word(tail)) };
    let hash = times(hash ^ (hash >> 13));
    hash ^ (hash >> 15)
}

pub fn murmur3(key: &[u8]) -> u32 {
    Murmur3 { hash: seed(key), ..Murmur3::default() }.with(key).finish()
}

/// A hash in progress. It can be copied, so that rendezvous hashes each server's name once and not for every key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Murmur3 {
    hash: u32,
    /// The bytes since the last whole word.
    pending: u32,
    length: u32,
}

impl Murmur3 {
    pub fn with_byte(mut self, byte: u8) -> Self {
        self.pending |= u32::from(byte) << (self.length % 4 * 8);
        self.length = self.length.wrapping_add(1);
        if self.length.is_multiple_of(4) {
            (self.hash, self.pending) = (absorb(self.hash, self.pending), 0);
        }
        self
    }

    pub fn with(mut self, bytes: &[u8]) -> Self {
        let (blocks, tail) = bytes.as_chunks::<4>();
        let pending_bits = self.length % 4 * 8;
        for block in blocks {
            let joined = u64::from(u32::from_le_bytes(*block)) << pending_bits | u64::from(self.pending);
            (self.hash, self.pending) = (absorb(self.hash, joined as u32), (joined >> 32) as u32);
        }
        self.length = self.length.wrapping_add((blocks.len() * 4) as u32);
        tail.iter().copied().fold(self, Self::with_byte)
    }

    pub fn finish(self) -> u32 {
        let hash = self.hash ^ scramble(self.pending) ^ self.length;
        let hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
        let hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
        hash ^ (hash >> 16)
    }
}

fn scramble(block: u32) -> u32 {
    block.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
}

fn absorb(hash: u32, block: u32) -> u32 {
    (hash ^ scramble(block)).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
}
