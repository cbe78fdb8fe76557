//! pymemcache's hashing: each server scores the key, and the highest score wins.

use crate::hash::{Murmur3, characters};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Rendezvous {
    /// The hash of each `LABEL-`, and its server. Sorted by label, because the greatest label wins a tie.
    starts: Vec<(Murmur3, usize)>,
    bytes_keys: bool,
}

impl Rendezvous {
    pub fn new(labels: &[String], bytes_keys: bool) -> Self {
        let mut order: Vec<usize> = (0..labels.len()).collect();
        order.sort_by_key(|at| &labels[*at]);
        let start = |at: usize| (Murmur3::default().with(labels[at].as_bytes()).with_byte(b'-'), at);
        Self { starts: order.into_iter().map(start).collect(), bytes_keys }
    }

    pub fn server_of(&self, key: &[u8]) -> usize {
        if self.bytes_keys {
            self.winner(|start| with_literal(start, key))
        } else if key.is_ascii() {
            self.winner(|start| start.with(key))
        } else {
            // pymemcache hashes the low byte of each character, and not the key's UTF-8.
            self.winner(|start| characters(key).fold(start, |hash, character| hash.with_byte(character as u8)))
        }
    }

    fn winner(&self, with_key: impl Fn(Murmur3) -> Murmur3) -> usize {
        self.starts.iter().max_by_key(|(start, _)| with_key(*start).finish()).map_or(0, |(_, server)| *server)
    }

    pub fn renumber(&mut self, numbers: &[usize]) {
        self.starts.iter_mut().for_each(|(_, server)| *server = numbers[*server]);
    }
}

/// pymemcache formats the key into a string, so a `bytes` key is hashed as Python prints it: `b'caf\xc3\xa9'`.
fn with_literal(start: Murmur3, key: &[u8]) -> Murmur3 {
    let quote = if key.contains(&b'\'') && !key.contains(&b'"') { b'"' } else { b'\'' };
    let hash = key.iter().fold(start.with(&[b'b', quote]), |hash, &byte| match byte {
        b' '..=b'~' if byte != quote && byte != b'\\' => hash.with_byte(byte),
        // Rust escapes the rest as Python does.
        _ => byte.escape_ascii().fold(hash, Murmur3::with_byte),
    });
    hash.with_byte(quote)
}
