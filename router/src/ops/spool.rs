//! The keys that one thread owes one slot.

use std::collections::HashSet;

use cistern_protocol::Ttl;

/// What a key costs beyond its own bytes.
const OVERHEAD: usize = 48;

#[derive(Default)]
pub struct Spool {
    keys: HashSet<Box<[u8]>>,
    bytes: usize,
    /// The node must be emptied: it missed a `flush_all`, or more keys than there was room for.
    pub everything: bool,
    /// The Unix time of a delayed `flush_all` that it missed.
    pub flush_at: Option<Ttl>,
}

impl Spool {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.everything && self.flush_at.is_none()
    }

    pub fn add(&mut self, key: &[u8]) {
        if !self.everything && self.keys.insert(key.into()) {
            self.bytes += key.len() + OVERHEAD;
        }
    }

    pub fn owe_everything(&mut self) {
        *self = Self { everything: true, flush_at: self.flush_at, ..Self::default() };
    }

    pub fn take(&mut self, most: usize) -> Vec<Box<[u8]>> {
        let keys: Vec<_> = self.keys.extract_if(|_| true).take(most).collect();
        self.bytes -= keys.iter().map(|key| key.len() + OVERHEAD).sum::<usize>();
        keys
    }
}
