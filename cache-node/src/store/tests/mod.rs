//! Tests of the store alone, on a clock that they set.

mod curve;
mod eviction;
mod leases;
mod memory;
mod model;
mod structure;
mod threads;
mod transparent;

use std::time::Duration;

use cistern_protocol::{Delete, Fields, Get, Mode, Op, Outcome, Status, Ttl, View};

use super::{Settings, Store, Time};

/// The start of a second.
const START: Time = Time(1_800_000_000_000);

fn settings(mebibytes: usize) -> Settings {
    let (memory, ten_seconds) = (mebibytes << 20, Duration::from_secs(10));
    Settings { memory, item_limit: (memory / 2).min(1 << 20), lease: ten_seconds, stale: ten_seconds, evicts: true }
}

fn write(mode: Mode, ttl: u32, compare: Option<u64>) -> Op {
    Op::Store(cistern_protocol::Store { mode, ttl: Ttl(ttl), compare, ..Default::default() })
}

fn read(view: View) -> Op {
    Op::Get(Get { view, fields: Fields::ITEM, ..Get::default() })
}

fn run(store: &Store, key: &str, op: Op, value: &[u8], now: Time) -> (Outcome, Vec<u8>) {
    let key = key.as_bytes();
    store.execute((key, store.hash(key)), &op, value, now, |outcome, value| (*outcome, value.to_vec()))
}

/// A store and its clock.
struct Cache {
    store: Store,
    now: Time,
    spare_microseconds: u64,
}

impl Cache {
    fn new(mebibytes: usize) -> Self {
        Self { store: Store::seeded(settings(mebibytes), 1, START).unwrap(), now: START, spare_microseconds: 0 }
    }

    /// Lets the time pass that a request takes, at a rate of 4 MB a second.
    fn pass_time_for(&mut self, size: usize) {
        let microseconds = self.spare_microseconds + size as u64 / 4 + 20;
        (self.now, self.spare_microseconds) = (Time(self.now.0 + microseconds / 1000), microseconds % 1000);
    }

    /// Reads a key, and fills it after a miss. Returns whether it hit.
    fn look_aside(&mut self, key: &str, size: usize, ttl: u32) -> bool {
        self.pass_time_for(size);
        let name = (key.as_bytes(), self.store.hash(key.as_bytes()));
        let hit = self.store.execute(name, &read(View::Plain), b"", self.now, |outcome, _| outcome.is_hit());
        if !hit {
            self.set(key, &vec![0; size], ttl);
        }
        hit
    }

    fn run(&self, key: &str, op: Op, value: &[u8]) -> (Outcome, Vec<u8>) {
        run(&self.store, key, op, value, self.now)
    }

    fn set(&self, key: &str, value: &[u8], ttl: u32) {
        assert_eq!(self.run(key, write(Mode::Set, ttl, None), value).0.status, Status::Done, "set {key}");
    }

    fn get(&self, key: &str) -> Option<Vec<u8>> {
        let (outcome, value) = self.run(key, read(View::Plain), b"");
        outcome.is_hit().then_some(value)
    }

    fn delete(&self, key: &str, hold_off: u32) -> Status {
        self.run(key, Op::Delete(Delete { hold_off, ..Delete::default() }), b"").0.status
    }

    fn fill(&self, key: &str, token: u64, value: &[u8]) -> bool {
        self.run(key, write(Mode::Fill, 0, Some(token)), value).0.status == Status::Done
    }

    fn report(&self) -> super::Report {
        self.store.report(self.now, false)
    }
}
