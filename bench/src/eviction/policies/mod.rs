//! Published eviction policies in their plainest form. Each holds exactly its bytes of items, and pays nothing for its
//! queues, sketches and ghosts, so a real cache with the same policy would miss more.

mod fifo;
mod gdsf;
mod queue;
mod sampled;
mod tiny_lfu;

use fifo::{Lru, S3Fifo, Sieve};
use gdsf::Gdsf;
use sampled::{Belady, Lhd};
use tiny_lfu::TinyLfu;

/// Keys are numbered from 0, and a key's size never changes.
pub struct Requests<'a> {
    pub keys: &'a [u32],
    pub sizes: &'a [u32],
}

pub trait Policy {
    /// Reads a key, and stores it after a miss. Returns whether it hit.
    fn read(&mut self, key: u32) -> bool;
}

pub type Make = for<'a> fn(&Requests<'a>, u64) -> Box<dyn Policy + 'a>;

pub const BELADY: Make = |requests, bytes| Box::new(Belady::new(requests, bytes));

pub const ALL: [(&str, Make); 7] = [
    ("LRU", |requests, bytes| Box::new(Lru::new(requests.sizes, bytes))),
    ("SIEVE", |requests, bytes| Box::new(Sieve::new(requests.sizes, bytes))),
    ("S3-FIFO", |requests, bytes| Box::new(S3Fifo::new(requests.sizes, bytes))),
    ("W-TinyLFU", |requests, bytes| Box::new(TinyLfu::new(requests.sizes, bytes))),
    ("GDSF", |requests, bytes| Box::new(Gdsf::new(requests.sizes, bytes))),
    ("LHD", |requests, bytes| Box::new(Lhd::new(requests.sizes, bytes))),
    ("Belady", BELADY),
];

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(name: &str, keys: &[u32], sizes: &[u32], bytes: u64) -> usize {
        let (_, make) = ALL.into_iter().find(|(known, _)| *known == name).unwrap();
        let mut policy = make(&Requests { keys, sizes }, bytes);
        keys.iter().filter(|key| !policy.read(**key)).count()
    }

    #[test]
    fn every_policy_keeps_what_fits_and_no_more() {
        let keys = Vec::from_iter((0..20_000).map(|turn| turn % 1000));
        for (name, _) in ALL {
            assert_eq!(misses(name, &keys, &[10; 1000], 11_200), 1000, "{name}");
            assert!(misses(name, &keys, &[10; 1000], 5000) >= 1000 + 19 * 500, "{name}");
        }
    }

    #[test]
    fn the_textbook_string_costs_lru_twelve_misses_and_belady_nine() {
        let keys = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];
        assert_eq!(["LRU", "Belady"].map(|name| misses(name, &keys, &[1; 8], 3)), [12, 9]);
    }

    #[test]
    fn a_scan_costs_lru_its_hot_keys_and_spares_those_of_the_queues_with_probation() {
        let hot = || (0..500).map(|turn| turn % 100);
        let keys = Vec::from_iter(hot().chain(100..3100).chain(hot()));
        let misses = ["LRU", "SIEVE", "S3-FIFO", "W-TinyLFU"].map(|name| misses(name, &keys, &[1; 3100], 1000));
        assert_eq!(misses, [3200, 3100, 3100, 3100]);
    }
}
