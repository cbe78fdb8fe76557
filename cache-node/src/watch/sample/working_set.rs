//! The working set, as in section 3.2.2 of the paper: follow a share of the keys, and scale their sizes up.

use std::collections::HashMap;

use super::ONE_IN;

/// The share halves whenever more keys than this are in it.
const MOST_KEYS: usize = 2048;

pub struct KeySample {
    one_in: u64,
    /// The largest size seen of each key, by its rank.
    sizes: HashMap<u64, u32>,
}

impl Default for KeySample {
    fn default() -> Self {
        Self { one_in: ONE_IN, sizes: HashMap::new() }
    }
}

impl KeySample {
    pub fn add(&mut self, rank: u64, size: u32) {
        if rank <= u64::MAX / self.one_in {
            let largest = self.sizes.entry(rank).or_default();
            *largest = size.max(*largest);
            while self.sizes.len() > MOST_KEYS {
                self.narrow(self.one_in * 2);
            }
        }
    }

    fn narrow(&mut self, one_in: u64) {
        self.one_in = one_in;
        self.sizes.retain(|rank, _| *rank <= u64::MAX / one_in);
    }

    pub fn merge(&mut self, other: &Self) {
        self.narrow(self.one_in.max(other.one_in));
        other.sizes.iter().for_each(|(rank, size)| self.add(*rank, *size));
    }

    pub fn bytes(&self) -> f64 {
        self.sizes.values().map(|size| u64::from(*size)).sum::<u64>() as f64 * self.one_in as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_two_workers_saw_count_once_and_the_estimate_is_within_a_tenth() {
        let (mut few, mut many) = (KeySample::default(), KeySample::default());
        let mut ranks = fastrand::Rng::with_seed(1);
        for number in 0..1_000_000 {
            let rank = ranks.u64(..);
            many.add(rank, 100);
            if number < 100_000 {
                few.add(rank, 100);
            }
        }
        assert!((0.9e7..1.1e7).contains(&few.bytes()), "{}", few.bytes());
        few.merge(&many);
        assert_eq!(few.bytes(), many.bytes());
        assert!((0.9e8..1.1e8).contains(&few.bytes()) && few.sizes.len() <= MOST_KEYS, "{}", few.bytes());
    }
}
