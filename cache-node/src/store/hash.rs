//! What each part of the store takes from a key's hash.

use super::geometry::BUCKETS;
use super::time::Time;

/// A key's hash. The top bits choose the shard, the low bits the segment, and two fields between the tag and bucket.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hash(pub(super) u64);

impl Hash {
    pub(super) fn shard(self, shards: usize) -> usize {
        (self.0 >> 58) as usize & (shards - 1)
    }

    /// A number for sampling keys by, which does not follow their shards or segments.
    pub fn rank(self) -> u64 {
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Where the key's hold-off is indexed.
    pub(super) fn of_hold_off(self) -> Self {
        Self(self.0 ^ 0x00aa_aaaa_aaaa_aaaa)
    }

    /// Never 0, which marks an empty entry.
    pub(super) fn tag(self) -> u8 {
        ((self.0 >> 48) as u8).max(1)
    }

    /// A number to draw lots with, which differs from key to key and from tick to tick.
    pub(super) fn at(self, now: Time) -> u64 {
        self.0 ^ u64::from(now.tick())
    }

    /// Bits that the keys in a bucket do not share.
    pub(super) fn ghost(self) -> u16 {
        (self.0 >> 24) as u16
    }

    pub(super) fn bucket(self) -> usize {
        (self.0 >> 40) as usize % BUCKETS
    }
}
