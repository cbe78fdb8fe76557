//! Hashings that line the servers up and turn a key's hash into a place in the line.

use crate::Server;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Slots {
    /// Where each server's places end, and that server. It has a place for each unit of weight. Never empty.
    ends: Vec<(u64, usize)>,
    /// Whether the place comes from the jump hash, and not from a remainder.
    jumps: bool,
}

impl Slots {
    pub fn new(servers: &[Server], order: &[usize], jumps: bool) -> Self {
        let mut end = 0;
        let ends = order.iter().map(|&at| {
            end += u64::from(servers[at].weight);
            (end, at)
        });
        Self { ends: ends.collect(), jumps }
    }

    pub fn server_of(&self, hash: u64) -> usize {
        let places = self.ends[self.ends.len() - 1].0;
        let place = if self.jumps { jump(hash, places) } else { hash % places };
        self.ends[self.ends.partition_point(|(end, _)| *end <= place)].1
    }

    pub fn renumber(&mut self, numbers: &[usize]) {
        self.ends.iter_mut().for_each(|(_, server)| *server = numbers[*server]);
    }
}

/// Lamping and Veach's jump consistent hash, in floating point as the Go clients compute it. The server map's own uses
/// integers, and can round differently.
fn jump(mut random: u64, places: u64) -> u64 {
    let mut place = 0;
    loop {
        random = random.wrapping_mul(2_862_933_555_777_941_757).wrapping_add(1);
        let stretch = (1u64 << 31) as f64 / ((random >> 33) + 1) as f64;
        match ((place + 1) as f64 * stretch) as u64 {
            next if next < places => place = next,
            _ => return place,
        }
    }
}
