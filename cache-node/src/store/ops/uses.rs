//! What ops tell eviction: the heat that they add, and what the sampler hears.

use cistern_protocol::{Delete, Mode, Op, Outcome, Status};

use super::live;
use crate::store::hash::Hash;
use crate::store::heat::{WARM, warmer};
use crate::store::item::Item;
use crate::store::shard::{Key, Shard};
use crate::store::time::Time;
use crate::store::worth::{Record, Use};

impl Shard {
    /// Counts a hit in the copy of the item's header, unless it is one more in the tick of the last.
    #[inline]
    pub fn note_hit(&self, hash: Hash, item: &mut Item, now: Time) -> bool {
        if item.header.heat() < WARM && self.is_large(item) {
            self.sampler.note_large_read();
        }
        item.header.note_read(hash, now, self.sampler.burst_ticks())
    }

    pub fn record(&self, item: &Item) -> Record {
        Record { bytes: self.footprint(item), heat: item.header.heat(), expiry: item.header.expiry }
    }

    /// Counts a read that found no value, in the record that stands in its place or else in a ghost.
    #[inline]
    pub fn warm_absent(&mut self, hash: Hash, record: Option<&mut Item>) {
        if let Some(item) = record {
            item.header.set_heat(warmer(item.header.heat(), hash.at(self.now)));
            item.header.write_use(&self.arena, item.at);
        } else if let Some(mut ghosts) = self.contents.index.ghosts(&mut self.arena, hash) {
            let heat = ghosts.take(hash);
            // Only a large item leaves a ghost with no heat.
            if heat == Some(0) {
                self.sampler.note_large_read();
            }
            ghosts.add(hash, warmer(heat.unwrap_or(0), hash.at(self.now)));
        }
    }

    /// The heat of an item after an op that needed it.
    pub(super) fn warmed(&self, key: Key<'_>, item: &Item) -> u8 {
        warmer(item.header.heat(), key.hash.at(self.now))
    }

    /// What an op that has just been carried out tells the sampler about its key.
    #[cold]
    pub fn use_by(&self, key: Key<'_>, op: &Op, outcome: &Outcome) -> Option<Use> {
        let record = live(self.look_up(key.bytes, key.hash, false)).map(|item| self.record(&item));
        match op {
            Op::Get(get) if get.peek || get.inquiry.is_some() => None,
            Op::Get(get) if get.timing.touch.is_none() => Some(Use::Get(record)),
            Op::Get(_) | Op::Count(_) => Some(Use::Change(record)),
            Op::Store(store) => match (store.mode, outcome.status) {
                (Mode::Append | Mode::Prepend, _) => Some(Use::Change(record)),
                (Mode::Add, Status::NotStored) => record.map(|record| Use::Change(Some(record))),
                (_, Status::Done) => Some(record.map_or(Use::Removal, Use::Write)),
                _ => None,
            },
            Op::Delete(Delete { compare: None, .. }) | Op::Oversized { removes: true } => Some(Use::Removal),
            Op::Delete(_) | Op::Oversized { .. } | Op::Inspect => None,
        }
    }
}
