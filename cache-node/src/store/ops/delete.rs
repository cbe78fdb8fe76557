//! Deletes, with their stale values and hold-offs.

use std::time::Duration;

use cistern_protocol::{Delete, Fault, Outcome, Status};

use crate::store::heat::MAX_HEAT;
use crate::store::item::{Draft, Header, Item, Kind};
use crate::store::misses::Event;
use crate::store::shard::{Key, Shard};

impl Shard {
    pub(super) fn delete(&mut self, key: Key<'_>, delete: &Delete) -> Result<Outcome, Fault> {
        if delete.hold_off > 0 {
            self.hold_off(key, Duration::from_secs(delete.hold_off.into()))?;
        }
        let found = self.find(key);
        let mismatch = found.zip(delete.compare).is_some_and(|(item, cas)| !self.matches(&item, cas));
        // With a CAS value and no live item, it only gives a lease back.
        if delete.compare.is_none() || (!mismatch && super::live(found).is_some()) {
            self.misses.note(key.hash, Event::Delete, self.now);
        }
        let Some(mut item) = found.filter(|item| item.header.kind().is_item()) else {
            if !mismatch {
                self.void_lease(found);
            }
            self.counters.delete_misses += 1;
            return Ok(Status::Miss.into());
        };
        if mismatch {
            self.counters.delete_misses += 1;
            return Ok(Status::Exists.into());
        }
        self.class_counters(&item).delete_hits += 1;

        if delete.empty {
            let expiry = delete.ttl.unwrap_or_default().deadline(self.now.seconds());
            let header = self.new_header(Kind::Live, delete.new_cas, expiry);
            item = self.put(key.hash, Some(item), Draft::new(header, key.bytes, 0, b""))?;
        }
        if delete.invalidate {
            item.header.expiry = delete.ttl.map_or(item.header.expiry, |ttl| ttl.deadline(self.now.seconds()));
            self.make_stale(item, Kind::Invalid, delete.new_cas);
        } else if !delete.empty {
            self.bury(item);
        }
        Ok(Status::Done.into())
    }

    /// Keeps a live value for lease readers, for the stale time or until it would have expired.
    pub(super) fn bury(&mut self, mut item: Item) {
        if item.header.kind() != Kind::Live || self.settings.stale.is_zero() {
            return self.remove(item);
        }
        let end = self.now.plus(self.settings.stale).seconds();
        item.header.expiry = if item.header.expiry == 0 { end } else { end.min(item.header.expiry) };
        self.make_stale(item, Kind::Deleted, 0);
    }

    fn make_stale(&mut self, mut item: Item, kind: Kind, cas: u64) {
        item.header.set_kind(kind);
        item.header.set_leased(false);
        item.header.cas = self.next_cas(cas);
        self.update(&item);
    }

    /// A second hold-off can lengthen the first, and never shortens it.
    fn hold_off(&mut self, key: Key<'_>, duration: Duration) -> Result<(), Fault> {
        let old = self.find_hold_off(key);
        let end = self.now.plus(duration).0.max(old.map_or(0, |old| old.header.cas));
        let mut header = Header::new(Kind::HoldOff, end, 0, self.now.tick());
        header.set_heat(MAX_HEAT);
        self.put(key.hash.of_hold_off(), old, Draft::new(header, key.bytes, 0, b"")).map(drop)
    }
}
