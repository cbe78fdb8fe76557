//! `stats detail`: counts of gets, hits, sets and deletes for each key prefix.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cistern_protocol::{Op, Outcome, Request, Style, TextReply, is_word, write_number};
use parking_lot::Mutex;

/// Clients choose the prefixes. This many of the longest take under 4 MiB.
const MAX_PREFIXES: usize = 10_000;

pub struct Prefixes {
    pub delimiter: u8,
    on: AtomicBool,
    counts: Mutex<BTreeMap<Vec<u8>, Counts>>,
    /// Requests that were not counted, because the table was full.
    overflows: AtomicU64,
}

/// Gets, hits, sets and deletes.
type Counts = [u64; 4];

impl Prefixes {
    /// Counting starts at once if a delimiter is given.
    pub fn new(delimiter: Option<u8>) -> Self {
        let (on, counts, overflows) = (delimiter.is_some().into(), Mutex::default(), AtomicU64::default());
        Self { delimiter: delimiter.unwrap_or(b':'), on, counts, overflows }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.on.load(Relaxed)
    }

    pub fn turn(&self, on: bool) {
        self.on.store(on, Relaxed);
    }

    pub fn overflows(&self) -> u64 {
        self.overflows.load(Relaxed)
    }

    pub fn clear(&self) {
        self.counts.lock().clear();
        self.overflows.store(0, Relaxed);
    }

    #[cold]
    pub fn count(&self, request: &Request<'_>, outcome: &Outcome) {
        let change: Counts = match (request.op, request.style) {
            // memcached counts neither meta commands nor `touch`. A router's meta commands stand for its clients' own.
            (_, Style::Meta { linked: false, .. }) | (Op::Get(_), Style::Text { reply: TextReply::Word, .. }) => return,
            (Op::Count(_) | Op::Inspect, _) => return,
            (Op::Get(_), _) => [1, outcome.is_hit().into(), 0, 0],
            (Op::Store(_) | Op::Oversized { .. }, _) => [0, 0, 1, 0],
            (Op::Delete(_), _) => [0, 0, 0, 1],
        };
        let Some(end) = request.key.iter().position(|byte| *byte == self.delimiter) else { return };
        let prefix = &request.key[..end];
        if !is_word(prefix) {
            return;
        }
        let mut table = self.counts.lock();
        if let Some(counts) = table.get_mut(prefix) {
            counts.iter_mut().zip(change).for_each(|(count, change)| *count += change);
        } else if table.len() < MAX_PREFIXES {
            table.insert(prefix.to_vec(), change);
        } else {
            self.overflows.fetch_add(1, Relaxed);
        }
    }

    /// Lists prefixes from `first` on, until `out` has `limit` bytes. Returns the next one, or ends the list.
    pub fn list(&self, first: &[u8], out: &mut Vec<u8>, limit: usize) -> Option<Vec<u8>> {
        for (prefix, counts) in self.counts.lock().range::<[u8], _>((Bound::Included(first), Bound::Unbounded)) {
            if out.len() >= limit {
                return Some(prefix.clone());
            }
            out.extend_from_slice(b"PREFIX ");
            out.extend_from_slice(prefix);
            for (name, count) in [b" get ", b" hit ", b" set ", b" del "].into_iter().zip(counts) {
                write_number(out, name, *count);
            }
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(b"END\r\n");
        None
    }
}
