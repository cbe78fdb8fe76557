//! What a shard remembers for transparent leases: the keys that have missed, and what has happened to them since.
//!
//! Misses are numbered, and a token is a miss's number in a disguise that depends on the key and on this run. A delete
//! or a write is stamped with the number of the latest miss, so it came after exactly those up to its stamp.
//!
//! The records are kept apart from the items, so a flood of absent keys evicts no value, and no eviction loses a fill.
//! A key with no record shares a stamp with other such keys. That can only raise a doubt, and never hides a delete.

use cistern_protocol::{Filler, MOST_CAUSED_MISSES, Reader, Role, Turn, Turns};

use super::hash::Hash;
use super::time::Time;

/// The table takes this share of the shard's memory, on top of it, from the first miss that asks for a token.
const SHARE: usize = 64;
/// A key's record is in one of this many neighbouring places.
const WAYS: usize = 8;
/// Set in a record's rank until its key has been stored. Such records are the last to be replaced.
const UNFILLED: u64 = 1 << 63;

#[derive(Clone, Copy, Default)]
struct Record {
    /// The key's routing hash, by which `cistern retain` tells whether it has moved.
    route: u64,
    /// The number of its latest miss, and [`UNFILLED`].
    rank: u64,
    /// Of the misses up to this one, the record cannot tell what followed.
    doubted: u64,
    deleted: u64,
    written: u64,
    turns: Turns,
    /// The key is absent because a dropped set removed its value.
    emptied: bool,
    /// The misses in a row that this has caused.
    caused: u8,
}

/// What has come between a miss and its set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Since {
    Nothing,
    /// A delete, a flush or a plain write.
    News,
    /// The key's record has been replaced.
    Unknown,
    /// The miss was at another node, or at an earlier run of this one.
    Elsewhere,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Event {
    Delete,
    Write,
    Fill,
    DroppedFill,
    /// A dropped set has removed the key's value.
    Removal,
}

#[derive(Default)]
pub(super) struct Misses {
    /// Each record's key hash, or 0. These are apart so that a write to another key reads one cache line.
    keys: Vec<u64>,
    records: Vec<Record>,
    /// The latest stamp of any key with no record, by hash.
    stamps: Vec<u64>,
    salt: u64,
    latest: u64,
    flushed: u64,
    /// Keys have left the node since the misses up to this one. If one came back, its deletes went elsewhere meanwhile.
    moved: u64,
}

impl Misses {
    fn home(&self, hash: Hash) -> usize {
        ((u64::from(hash.0 as u32) * self.keys.len() as u64) >> 32) as usize
    }

    fn ways(&self, hash: Hash) -> std::ops::Range<usize> {
        let first = self.home(hash) / WAYS * WAYS;
        first..first + WAYS
    }

    fn find(&self, hash: Hash) -> Option<usize> {
        self.ways(hash).find(|at| self.keys.get(*at) == Some(&hash.0))
    }

    /// Notes a miss, and returns its token.
    pub fn issue(&mut self, hash: Hash, route: u64) -> u64 {
        let at = self.find(hash).unwrap_or_else(|| self.replace(hash));
        self.latest += 1;
        (self.records[at].route, self.records[at].rank) = (route, self.latest | UNFILLED);
        self.latest ^ self.salt ^ hash.0
    }

    /// The turn of a reader that has its token. `leased` is when a client that asked for a lease got one.
    pub fn admit(&mut self, hash: Hash, reader: Reader, leased: Option<u32>, now: u32) -> Turn {
        let Some(record) = self.find(hash).map(|at| &mut self.records[at]) else { return Turn::Goes };
        if matches!(reader.role, Role::Arrives | Role::Passes) {
            record.caused = if record.emptied { record.caused.saturating_add(1) } else { 0 };
        }
        let is_newer = |leased: &u32| record.turns.leased == 0 || (leased.wrapping_sub(record.turns.leased) as i32) > 0;
        if let Some(leased) = leased.filter(is_newer) {
            record.turns.leased = leased;
        }
        record.turns.admit(reader, now)
    }

    pub fn is_in_cycle(&self, hash: Hash) -> bool {
        self.find(hash).is_some_and(|at| self.records[at].caused >= MOST_CAUSED_MISSES)
    }

    /// Makes the table, unless there is one.
    pub fn open(&mut self, shard_bytes: usize) {
        if self.keys.is_empty() {
            let count = (shard_bytes / SHARE / (size_of::<Record>() + 2 * size_of::<u64>())).next_multiple_of(WAYS);
            (self.keys, self.stamps) = (vec![0; count], vec![0; count]);
            (self.records, self.salt) = (vec![Record::default(); count], fastrand::u64(..));
        }
    }

    fn replace(&mut self, hash: Hash) -> usize {
        let at = self.ways(hash).min_by_key(|at| self.records[*at].rank).expect("there are several ways");
        let (old, home) = (self.records[at], self.home(Hash(self.keys[at])));
        self.stamps[home] = self.stamps[home].max(old.doubted).max(old.deleted).max(old.written);
        self.keys[at] = hash.0;
        self.records[at] = Record { doubted: self.doubted(hash), ..Record::default() };
        at
    }

    fn doubted(&self, hash: Hash) -> u64 {
        self.stamps[self.home(hash)].max(self.moved)
    }

    pub fn since(&self, hash: Hash, filler: &Filler) -> Since {
        let miss = filler.token ^ self.salt ^ hash.0;
        if filler.overtaken {
            return Since::News;
        } else if !(1..=self.latest).contains(&miss) {
            return Since::Elsewhere;
        }
        let (news, doubted) = match self.find(hash).map(|at| &self.records[at]) {
            Some(record) if filler.last_set_wins => (record.deleted, record.doubted),
            Some(record) => (record.deleted.max(record.written), record.doubted),
            None => (0, self.doubted(hash)),
        };
        if miss <= news.max(self.flushed) {
            Since::News
        } else if miss <= doubted {
            Since::Unknown
        } else {
            Since::Nothing
        }
    }

    #[inline]
    pub fn note(&mut self, hash: Hash, event: Event, now: Time) {
        if !self.keys.is_empty() {
            self.stamp(hash, event, now.0 as u32);
        }
    }

    fn stamp(&mut self, hash: Hash, event: Event, now: u32) {
        let Some(record) = self.find(hash).map(|at| &mut self.records[at]) else {
            if matches!(event, Event::Delete | Event::Write) {
                let home = self.home(hash);
                self.stamps[home] = self.latest;
            }
            return;
        };
        match event {
            // The holder's fill will be dropped, so the next reader is to fill the key.
            Event::Delete => (record.deleted, record.turns.leased) = (self.latest, 0),
            Event::Write => {
                record.written = self.latest;
                record.turns.end(now);
            }
            Event::Fill => {
                record.rank &= !UNFILLED;
                record.turns.end(now);
            }
            // Any lease is a later reader's. But the key is one that gets filled, and so is worth waiting for.
            Event::DroppedFill | Event::Removal => record.turns.awaited = 0,
        }
        record.emptied = event == Event::Removal || (record.emptied && event == Event::DroppedFill);
        if event == Event::Delete || (event == Event::Fill && record.caused < MOST_CAUSED_MISSES) {
            record.caused = 0;
        }
    }

    pub fn flush(&mut self) {
        self.flushed = self.latest;
        self.retain(|_| false);
    }

    /// Forgets the keys whose routing hashes `stays` refuses.
    pub fn retain(&mut self, stays: impl Fn(u64) -> bool) {
        self.moved = self.latest;
        for (key, record) in self.keys.iter_mut().zip(&mut self.records) {
            if *key != 0 && !stays(record.route) {
                (*key, *record) = Default::default();
            }
        }
    }
}
