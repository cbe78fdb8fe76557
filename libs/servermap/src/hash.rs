//! From a key to a slot. Every release must agree on this, so golden values pin it.

use xxhash_rust::xxh3::xxh3_64;

/// Only the part of a key before this is hashed, so related keys can share a slot.
const HASH_STOP: &[u8] = b"|#|";

/// The hash of a key, up to any hash stop.
#[inline]
pub fn routing_hash(key: &[u8]) -> u64 {
    let stop = memchr::memchr_iter(b'|', key).find(|at| key[*at..].starts_with(HASH_STOP));
    xxh3_64(&key[..stop.unwrap_or(key.len())])
}

/// The hash of a key in a pool with literal keys, where `|#|` means nothing.
#[inline]
pub fn literal_hash(key: &[u8]) -> u64 {
    xxh3_64(key)
}

/// Lamping and Veach's jump consistent hash. Adding a slot at the end moves an equal share of each other slot's keys
/// to it, and no key between the others. It needs no table, whatever the number of slots.
#[inline]
pub fn jump(mut hash: u64, slots: u32) -> u32 {
    let mut slot = 0;
    loop {
        hash = hash.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let next = ((u64::from(slot) + 1) << 31) / ((hash >> 33) + 1);
        if next >= slots.into() {
            return slot;
        }
        slot = next as u32;
    }
}

pub fn slot_of(key: &[u8], slots: u32) -> u32 {
    slot_in(key, slots, false)
}

/// The same in a pool that may have `literal` keys.
pub fn slot_in(key: &[u8], slots: u32, literal: bool) -> u32 {
    jump(if literal { literal_hash(key) } else { routing_hash(key) }, slots)
}
