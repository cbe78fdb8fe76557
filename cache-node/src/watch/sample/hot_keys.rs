//! The most frequent keys of a stream, by the algorithm of Misra and Gries.

use std::collections::HashMap;

/// A count is low by at most one part in this many of the whole stream.
const COUNTERS: usize = 256;

#[derive(Default)]
pub struct Tally(HashMap<Box<[u8]>, u64>);

impl Tally {
    pub fn add(&mut self, key: &[u8]) {
        if let Some(count) = self.0.get_mut(key) {
            *count += 1;
        } else if self.0.len() < COUNTERS {
            self.0.insert(key.into(), 1);
        } else {
            self.0.retain(|_, count| {
                *count -= 1;
                *count > 0
            });
        }
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(key, count)| *self.0.entry(key.clone()).or_default() += count);
    }

    pub fn ranked(self) -> Vec<(Box<[u8]>, u64)> {
        let mut keys = Vec::from_iter(self.0);
        keys.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_with_a_fiftieth_of_the_traffic_stands_out_from_endless_others() {
        let mut tally = Tally::default();
        for number in 0..50_000u32 {
            tally.add(&if number % 50 == 49 { *b"warm" } else { number.to_le_bytes() });
            assert!(tally.0.len() <= COUNTERS);
        }
        let (key, count) = tally.ranked().swap_remove(0);
        assert_eq!(&*key, b"warm");
        assert!((1000 - 50_000 / COUNTERS as u64..=1000).contains(&count), "{count}");
    }
}
