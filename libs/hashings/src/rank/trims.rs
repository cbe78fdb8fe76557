//! The hash tags and key prefixes that a sample suggests.

use std::collections::BTreeMap;

use super::Held;
use crate::trim::Trim;

const COMMON_TAGS: [&[u8; 2]; 7] = [b"{}", b"$$", b"[]", b"()", b"<>", b"::", b"||"];
/// Each length is another trial.
const MAX_PREFIX_BYTES: usize = 64;

/// The common tags that some key has.
pub fn tags(sample: &[Held]) -> Vec<Trim> {
    let tags = COMMON_TAGS.into_iter().map(|tag| Trim::Tag(*tag));
    tags.filter(|tag| sample.iter().any(|(_, key)| tag.apply(key).len() < key.len())).collect()
}

/// Every start that most keys share, the shortest first. Nothing in a key marks where the client's prefix ends.
pub fn prefixes(sample: &[Held]) -> Vec<Trim> {
    let shared_start = |length: usize| {
        let mut counts = BTreeMap::<&[u8], usize>::new();
        for (_, key) in sample.iter().filter(|(_, key)| key.len() > length) {
            *counts.entry(&key[..length]).or_default() += 1;
        }
        counts.into_iter().find(|(_, count)| count * 2 > sample.len()).map(|(start, _)| Trim::Prefix(start.to_vec()))
    };
    (1..=MAX_PREFIX_BYTES).map_while(shared_start).collect()
}
