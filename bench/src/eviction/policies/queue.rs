//! A queue of keys that can lose any of them at once.

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Links {
    older: u32,
    newer: u32,
}

pub struct Queue<'a> {
    sizes: &'a [u32],
    links: Vec<Option<Links>>,
    oldest: u32,
    newest: u32,
    pub bytes: u64,
}

impl<'a> Queue<'a> {
    pub fn new(sizes: &'a [u32]) -> Self {
        Self { sizes, links: vec![None; sizes.len()], oldest: NONE, newest: NONE, bytes: 0 }
    }

    pub fn contains(&self, key: u32) -> bool {
        self.links[key as usize].is_some()
    }

    pub fn oldest(&self) -> Option<u32> {
        Some(self.oldest).filter(|key| *key != NONE)
    }

    pub fn newer_than(&self, key: u32) -> Option<u32> {
        self.links[key as usize].map(|links| links.newer).filter(|key| *key != NONE)
    }

    fn join(&mut self, older: u32, newer: u32) {
        match self.links.get_mut(older as usize) {
            Some(Some(links)) => links.newer = newer,
            _ => self.oldest = newer,
        }
        match self.links.get_mut(newer as usize) {
            Some(Some(links)) => links.older = older,
            _ => self.newest = older,
        }
    }

    pub fn push(&mut self, key: u32) {
        self.links[key as usize] = Some(Links { older: NONE, newer: NONE });
        self.join(self.newest, key);
        self.newest = key;
        self.bytes += u64::from(self.sizes[key as usize]);
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: u32) -> bool {
        let Some(Links { older, newer }) = self.links[key as usize].take() else { return false };
        self.join(older, newer);
        self.bytes -= u64::from(self.sizes[key as usize]);
        true
    }

    pub fn pop(&mut self) -> Option<u32> {
        self.oldest().filter(|key| self.remove(*key))
    }

    /// Takes the oldest key, if the queue has more than `bytes`.
    pub fn pop_over(&mut self, bytes: u64) -> Option<u32> {
        if self.bytes > bytes { self.pop() } else { None }
    }
}
