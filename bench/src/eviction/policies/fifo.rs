//! The policies that are only queues: LRU, SIEVE (Zhang et al., NSDI 2024) and S3-FIFO (Yang et al., SOSP 2023).

use super::Policy;
use super::queue::Queue;

pub struct Lru<'a>(Queue<'a>, u64);

impl<'a> Lru<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        Self(Queue::new(sizes), bytes)
    }
}

impl Policy for Lru<'_> {
    fn read(&mut self, key: u32) -> bool {
        let hit = self.0.remove(key);
        self.0.push(key);
        while self.0.pop_over(self.1).is_some() {}
        hit
    }
}

pub struct Sieve<'a> {
    sizes: &'a [u32],
    queue: Queue<'a>,
    visited: Vec<bool>,
    hand: Option<u32>,
    bytes: u64,
}

impl<'a> Sieve<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        Self { sizes, queue: Queue::new(sizes), visited: vec![false; sizes.len()], hand: None, bytes }
    }
}

impl Policy for Sieve<'_> {
    fn read(&mut self, key: u32) -> bool {
        if self.queue.contains(key) {
            self.visited[key as usize] = true;
            return true;
        }
        while self.queue.bytes + u64::from(self.sizes[key as usize]) > self.bytes
            && let Some(candidate) = self.hand.or(self.queue.oldest())
        {
            self.hand = self.queue.newer_than(candidate);
            if !std::mem::take(&mut self.visited[candidate as usize]) {
                self.queue.remove(candidate);
            }
        }
        self.queue.push(key);
        false
    }
}

pub struct S3Fifo<'a> {
    small: Queue<'a>,
    main: Queue<'a>,
    ghost: Queue<'a>,
    hits: Vec<u8>,
    bytes: u64,
}

impl<'a> S3Fifo<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        let [small, main, ghost] = [(); 3].map(|()| Queue::new(sizes));
        Self { small, main, ghost, hits: vec![0; sizes.len()], bytes }
    }

    fn evict(&mut self) {
        if let Some(key) = self.small.pop_over(self.bytes / 10) {
            if std::mem::take(&mut self.hits[key as usize]) > 0 { &mut self.main } else { &mut self.ghost }.push(key);
            while self.ghost.pop_over(self.bytes / 10 * 9).is_some() {}
        } else if let Some(key) = self.main.pop().filter(|key| self.hits[*key as usize] > 0) {
            self.hits[key as usize] -= 1;
            self.main.push(key);
        }
    }
}

impl Policy for S3Fifo<'_> {
    fn read(&mut self, key: u32) -> bool {
        if self.small.contains(key) || self.main.contains(key) {
            self.hits[key as usize] = (self.hits[key as usize] + 1).min(3);
            return true;
        }
        if self.ghost.remove(key) { &mut self.main } else { &mut self.small }.push(key);
        while self.small.bytes + self.main.bytes > self.bytes {
            self.evict();
        }
        false
    }
}
