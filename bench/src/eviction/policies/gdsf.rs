//! Greedy-Dual-Size-Frequency (Cherkasova, 1998): hits for each byte, on top of a floor that rises with each eviction.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Policy;

pub struct Gdsf<'a> {
    sizes: &'a [u32],
    /// Each key's reads since it was stored, and its priority.
    entries: Vec<(u32, f64)>,
    /// The bits of a priority, which sort as it does. A hit leaves its key's entry too low, until that comes up.
    order: BinaryHeap<Reverse<(u64, u32)>>,
    floor: f64,
    room: i64,
}

impl<'a> Gdsf<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        Self { sizes, entries: vec![(0, 0.0); sizes.len()], order: BinaryHeap::new(), floor: 0.0, room: bytes as i64 }
    }
}

impl Policy for Gdsf<'_> {
    fn read(&mut self, key: u32) -> bool {
        let (size, reads) = (self.sizes[key as usize], self.entries[key as usize].0 + 1);
        let priority = self.floor + f64::from(reads) / f64::from(size);
        self.entries[key as usize] = (reads, priority);
        if reads > 1 {
            return true;
        }
        self.room -= i64::from(size);
        while self.room < 0
            && let Some(Reverse((listed, lowest))) = self.order.pop()
        {
            let (reads, priority) = &mut self.entries[lowest as usize];
            if priority.to_bits() == listed {
                (*reads, self.floor) = (0, *priority);
                self.room += i64::from(self.sizes[lowest as usize]);
            } else {
                self.order.push(Reverse((priority.to_bits(), lowest)));
            }
        }
        self.order.push(Reverse((priority.to_bits(), key)));
        false
    }
}
