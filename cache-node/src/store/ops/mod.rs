//! What each op does to a shard.
//!
//! Only a live item is a value that a write can build on. To `add`, `replace`, `append` and `incr`, a stale item or a
//! placeholder is a missing one, so that none of them can bring an invalidated value back.

mod count;
mod delete;
mod get;
mod store;
mod transparent;
mod uses;

use cistern_protocol::{Delete, Fault, Get, Op, Outcome, Status};

use super::counters::ClassCounters;
use super::item::{Header, Item, Kind};
use super::shard::{Key, Shard};
use super::time::Time;

impl Shard {
    /// Carries out `op`. The item is the one whose value goes in the reply.
    #[inline(always)]
    pub fn apply(&mut self, key: Key<'_>, op: &Op, value: &[u8]) -> (Outcome, Option<Item>) {
        let result = match op {
            Op::Get(Get { inquiry: Some(filler), .. }) => Ok(self.inquire(key, filler)),
            Op::Get(get) => return self.get(key, get),
            Op::Store(store) => self.store(key, store, value),
            Op::Delete(delete) => self.delete(key, delete),
            Op::Count(count) => self.change_counter(key, count),
            Op::Inspect => Ok(self.inspect(key)),
            Op::Oversized { removes } => {
                self.counters.store_too_large += 1;
                removes.then(|| self.delete(key, &Delete::default()));
                Err(Fault::TooLarge)
            }
        };
        self.counters.store_no_memory += u64::from(result == Err(Fault::OutOfMemory));
        (result.unwrap_or_else(Outcome::from), None)
    }

    fn inspect(&mut self, key: Key<'_>) -> Outcome {
        let item = self.find(key).filter(|item| item.header.kind().is_item());
        item.map_or(Status::Miss.into(), |item| self.inspection(&item))
    }

    pub fn inspection(&self, item: &Item) -> Outcome {
        let class = self.contents.slabs.class_of(item.at) as u8 + 1;
        Outcome { size: item.size(&self.arena) as u32, class, ..self.describe(item) }
    }

    #[inline]
    fn describe(&self, item: &Item) -> Outcome {
        self.describe_at(item, self.now)
    }

    #[inline]
    fn describe_at(&self, item: &Item, now: Time) -> Outcome {
        Outcome {
            cas: item.header.cas,
            flags: item.flags(&self.arena),
            ttl: ttl_at(&item.header, now),
            size: item.value_len(&self.arena) as u32,
            idle: now.seconds_since(item.header.used),
            fetched: item.header.fetched(),
            ..Status::Done.into()
        }
    }

    fn ttl(&self, header: &Header) -> Option<u32> {
        ttl_at(header, self.now)
    }

    fn new_header(&mut self, kind: Kind, cas: u64, expiry: u32) -> Header {
        Header::new(kind, self.next_cas(cas), expiry, self.now.tick())
    }

    fn class_counters(&mut self, item: &Item) -> &mut ClassCounters {
        &mut self.counters.classes[self.contents.slabs.class_of(item.at)]
    }

    /// Whether a client can hold the item's CAS value and act on it.
    fn is_comparable(&self, item: &Item) -> bool {
        item.header.kind() != Kind::Deleted || self.holds_lease(&item.header)
    }

    /// Voids any lease on a key that holds no live value. A write that misses still tells of a change at the source.
    fn void_lease(&mut self, item: Option<Item>) {
        if let Some(mut item) = item.filter(|item| item.header.leased() && item.header.kind() != Kind::Live) {
            item.header.set_leased(false);
            item.header.cas = self.next_cas(0);
            self.update(&item);
        }
    }
}

fn ttl_at(header: &Header, now: Time) -> Option<u32> {
    (header.expiry != 0).then(|| header.expiry.saturating_sub(now.seconds()))
}

fn live(item: Option<Item>) -> Option<Item> {
    item.filter(|item| item.header.kind() == Kind::Live)
}
