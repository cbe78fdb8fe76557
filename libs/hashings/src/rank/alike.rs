//! Whether two outcomes are one hashing under two names.

use xxhash_rust::xxh3::xxh3_128;

use super::trial::Outcome;
use crate::placement::Table;
use crate::trim::Trim;

/// Remainders of two hashes that differ at all differ on a large part of random keys.
const PROBES: u32 = 1024;

/// Whether `plainer` is right about every key whenever `other` is, so that `other` need not be offered.
pub fn covers(plainer: &Outcome, other: &Outcome) -> bool {
    if plainer.answers != other.answers {
        return false;
    }
    match (&plainer.hashing.trim, &other.hashing.trim) {
        _ if plainer.table == Table::OneServer => true,
        (one, another) if one == another => same_tables(&plainer.table, &other.table, &[]),
        // A client that has a prefix puts it on all of its keys, so only such keys count. A weak hash may then give the
        // same remainders, in another order, with the prefix and without.
        (Trim::Nothing, Trim::Prefix(prefix)) => same_tables(&plainer.table, &other.table, prefix),
        (Trim::Prefix(shorter), Trim::Prefix(longer)) => {
            longer.strip_prefix(shorter.as_slice()).is_some_and(|rest| same_tables(&plainer.table, &other.table, rest))
        }
        _ => false,
    }
}

/// Whether the first table, given `start` before each key, always answers as the second does.
fn same_tables(one: &Table, another: &Table, start: &[u8]) -> bool {
    match (one, another) {
        // Different hashes can leave the same remainders: FNV's two widths do with 2, 4, 8, 16 or 32 servers.
        (Table::Slots(..), Table::Slots(..)) => (0..PROBES).all(|number| {
            let key = probe(number);
            one.server_of(&[start, &key].concat()) == another.server_of(&key)
        }),
        // Rings may differ in one short arc, which probes would miss.
        _ => start.is_empty() && one == another,
    }
}

/// A key of varied length, with the high bytes on which similar hashes part ways.
fn probe(number: u32) -> Vec<u8> {
    xxh3_128(&number.to_le_bytes()).to_le_bytes()[number as usize % 16..].to_vec()
}
