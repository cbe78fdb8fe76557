//! Which keys are asked for, and how large their values are. Both are seeded, so every run sees the same requests.

use super::Item;

pub struct Zipf {
    cumulative: Vec<f64>,
    random: fastrand::Rng,
}

impl Zipf {
    const EXPONENT: f64 = 0.99;

    pub fn new(keys: u32) -> Self {
        let add = |sum: &mut f64, rank| {
            *sum += f64::from(rank).powf(-Self::EXPONENT);
            Some(*sum)
        };
        Self { cumulative: (1..=keys).scan(0.0, add).collect(), random: fastrand::Rng::with_seed(2013) }
    }

    pub fn rank(&mut self) -> u64 {
        let point = self.random.f64() * self.cumulative[self.cumulative.len() - 1];
        self.cumulative.partition_point(|sum| *sum < point) as u64
    }

    /// The next `count` requests for the keys of a family.
    pub fn items(&mut self, count: usize, family: &str, sizes: Sizes) -> Vec<Item> {
        (0..count).map(|_| self.rank()).map(|rank| Item::new(family, rank, sizes.of(rank))).collect()
    }
}

/// Sizes at the percentiles of the paper's Table 3. It gives no smallest or largest, so those are chosen to match
/// its mean.
#[derive(Clone, Copy)]
pub struct Sizes([f64; 8]);

impl Sizes {
    const QUANTILES: [f64; 8] = [0.0, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1.0];
    pub const WILDCARD: Self = Self([64.0, 77.0, 102.0, 169.0, 363.0, 3650.0, 18300.0, 58000.0]);
    pub const APP: Self = Self([64.0, 103.0, 247.0, 269.0, 337.0, 1680.0, 10400.0, 77000.0]);
    pub const REPLICATED: Self = Self([62.0, 62.0, 68.0, 68.0, 68.0, 68.0, 68.0, 68.0]);

    pub fn of(self, key: u64) -> usize {
        // Multiples of the golden ratio spread evenly, so a key's size has nothing to do with its popularity.
        let point = (key as f64 * 0.618_033_988_749_895).fract();
        let upper = Self::QUANTILES.partition_point(|quantile| *quantile <= point);
        let along = (point - Self::QUANTILES[upper - 1]) / (Self::QUANTILES[upper] - Self::QUANTILES[upper - 1]);
        (self.0[upper - 1] * (self.0[upper] / self.0[upper - 1]).powf(along)).round() as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::median;

    #[test]
    fn sizes_have_the_medians_and_means_of_the_papers_table() {
        for (sizes, middle, mean) in [(Sizes::WILDCARD, 169.0, 1110.0), (Sizes::APP, 269.0, 881.0)] {
            let drawn = || (0..100_000).map(|key| sizes.of(key) as f64);
            assert_eq!(median(drawn()), middle);
            assert!((drawn().sum::<f64>() / 100_000.0 / mean - 1.0).abs() < 0.02);
        }
    }
}
