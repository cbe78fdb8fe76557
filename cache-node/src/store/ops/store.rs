//! Sets, adds, replaces, appends, prepends and fills.

use cistern_protocol::{Fault, Mode, Outcome, Status, Store, item_fits};

use super::live;
use crate::store::item::{Draft, Item, Kind};
use crate::store::misses::Event;
use crate::store::shard::{Key, Shard};

impl Shard {
    #[inline]
    pub(super) fn store(&mut self, key: Key<'_>, store: &Store, value: &[u8]) -> Result<Outcome, Fault> {
        let old = self.find(key);
        let header = self.new_header(Kind::Live, store.new_cas, store.ttl.deadline(self.now.seconds()));
        let mut draft = Draft::new(header, key.bytes, store.flags, value);
        self.counters.classes[draft.class()].cmd_set += 1;

        let event = match &store.transparent {
            Some(filler) => match self.judge_fill(key, (store, filler), value, old) {
                Ok(event) => event,
                Err(dropped) => return Ok(dropped),
            },
            // With no live item, a CAS value can only be a lease's token.
            None if store.compare.is_some() && live(old).is_none() => Event::Fill,
            None => Event::Write,
        };

        let joined: Vec<u8>;
        match (store.mode, live(old), store.compare) {
            (Mode::Set, _, None) | (Mode::Replace, Some(_), None) => {}
            (Mode::Set | Mode::Replace, _, Some(cas)) => match old.filter(|item| self.is_comparable(item)) {
                Some(item) if self.matches(&item, cas) => self.class_counters(&item).cas_hits += 1,
                Some(item) if store.invalidate && cas < item.header.cas && item.header.kind().is_item() => {
                    draft.header.set_kind(Kind::Invalid);
                    draft.header.expiry = item.header.expiry;
                    if self.holds_lease(&item.header) {
                        draft.header.set_leased(true);
                        draft.header.used = item.header.used;
                    }
                }
                Some(item) if item.header.kind().is_item() => {
                    self.class_counters(&item).cas_badval += 1;
                    return Ok(Status::Exists.into());
                }
                _ => {
                    self.counters.cas_misses += 1;
                    return Ok(Status::Miss.into());
                }
            },
            (Mode::Fill, _, token) => {
                // A fill invalidates no other copy, so it must never replace a value that readers can see.
                let leased = |item: Item| item.header.kind() != Kind::Live && self.holds_lease(&item.header);
                if !old.is_some_and(|item| Some(item.header.cas) == token && leased(item)) {
                    self.counters.lease_refusals += 1;
                    return Ok(Status::NotStored.into());
                }
                self.counters.lease_fills += 1;
            }
            (Mode::Add, Some(mut item), _) => {
                // A lock that no one has read stays a small write, which keeps it safer than a little heat would.
                item.header.set_heat(if item.header.heat() == 0 { 0 } else { self.warmed(key, &item) });
                if !item.header.leased() {
                    item.header.used = self.now.tick();
                }
                item.header.write(&mut self.arena, item.at);
                return Ok(Status::NotStored.into());
            }
            (Mode::Add, None, _) => {
                if self.find_hold_off(key).is_some() {
                    self.counters.hold_off_refusals += 1;
                    return Ok(Status::NotStored.into());
                }
            }
            (Mode::Append | Mode::Prepend, Some(item), compare) => {
                if compare.is_some_and(|cas| cas != item.header.cas) {
                    return Ok(Status::Exists.into());
                }
                if !item_fits(key.bytes.len(), item.value_len(&self.arena) + value.len(), self.settings.item_limit) {
                    return Ok(Status::NotStored.into());
                }
                let stored = item.value(&self.arena).to_vec();
                joined = if store.mode == Mode::Append { [&stored, value] } else { [value, &stored] }.concat();
                draft = Draft::new(header, key.bytes, item.flags(&self.arena), &joined);
                draft.header.expiry = item.header.expiry;
                draft.header.set_heat(self.warmed(key, &item));
            }
            (Mode::Append | Mode::Prepend, None, _) if store.vivify => {}
            (Mode::Replace | Mode::Append | Mode::Prepend, None, _) => {
                self.void_lease(old);
                return Ok(Status::NotStored.into());
            }
        }
        // A copy keeps its CAS value, and may be of a plain write.
        draft.header.set_filled(event == Event::Fill && store.new_cas == 0);
        self.misses.note(key.hash, event, self.now);
        // As in memcached, a plain set that fails must not leave the value that it was to replace.
        let is_plain = store.mode == Mode::Set && store.compare.is_none();
        let item = if is_plain { self.put(key.hash, old, draft) } else { self.put_or_keep(key, old, draft) }?;
        self.counters.total_items += 1;
        Ok(Outcome { cas: item.header.cas, size: item.value_len(&self.arena) as u32, ..Status::Done.into() })
    }

    /// A stale item's CAS value is also its lease's token, and is no good once that lease has lapsed.
    pub(super) fn matches(&self, item: &Item, cas: u64) -> bool {
        let header = &item.header;
        header.cas == cas && (header.kind() == Kind::Live || !header.leased() || self.holds_lease(header))
    }
}
