//! W-TinyLFU (Einziger et al., 2017), with a window of 1% and exact counts in place of its sketch.

use super::Policy;
use super::queue::Queue;

pub struct TinyLfu<'a> {
    window: Queue<'a>,
    probation: Queue<'a>,
    protected: Queue<'a>,
    counts: Vec<u8>,
    /// The counts halve after ten reads for each item that fits.
    period: u64,
    reads: u64,
    bytes: u64,
}

impl<'a> TinyLfu<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        let [window, probation, protected] = [(); 3].map(|()| Queue::new(sizes));
        let period = 10 * bytes * sizes.len() as u64 / sizes.iter().map(|size| u64::from(*size)).sum::<u64>();
        Self { window, probation, protected, counts: vec![0; sizes.len()], period, reads: 0, bytes }
    }

    fn admit(&mut self, candidate: u32) {
        self.probation.push(candidate);
        while self.probation.bytes + self.protected.bytes > self.bytes - self.bytes / 100
            && let Some(victim) = self.probation.oldest()
        {
            let wins = self.counts[candidate as usize] > self.counts[victim as usize];
            self.probation.remove(if wins { victim } else { candidate });
        }
    }
}

impl Policy for TinyLfu<'_> {
    fn read(&mut self, key: u32) -> bool {
        self.counts[key as usize] = (self.counts[key as usize] + 1).min(15);
        self.reads += 1;
        if self.reads.is_multiple_of(self.period) {
            self.counts.iter_mut().for_each(|count| *count /= 2);
        }
        if self.probation.remove(key) || self.protected.remove(key) {
            self.protected.push(key);
            while let Some(demoted) = self.protected.pop_over(self.bytes / 5 * 4) {
                self.probation.push(demoted);
            }
            return true;
        }
        let hit = self.window.remove(key);
        self.window.push(key);
        while let Some(candidate) = self.window.pop_over(self.bytes / 100) {
            self.admit(candidate);
        }
        hit
    }
}
