//! The misses and fills of transparent leases. No client sees anything of them but the values that are stored.

use cistern_protocol::{Filler, Mode, Outcome, Reader, Status, Store, Turn};
use cistern_servermap::hash::routing_hash;

use crate::store::geometry::PAGE;
use crate::store::item::Item;
use crate::store::misses::{Event, Since};
use crate::store::shard::{Key, Shard};

impl Shard {
    /// `found` is what the key has in place of a value.
    #[inline(never)]
    pub(super) fn note_miss(&mut self, key: Key<'_>, reader: Reader, found: Option<Item>) -> Outcome {
        let leased = found.filter(|item| self.holds_lease(&item.header));
        let leased = leased.map(|item| self.now.at_tick(item.header.used).0 as u32);
        let token = self.issue_token(key);
        let turn = self.misses.admit(key.hash, reader, leased, self.now.0 as u32);
        self.counters.lease_grants += u64::from(turn == Turn::Won);
        self.counters.lease_waits += u64::from(turn == Turn::Waits);
        turn.miss(token)
    }

    fn issue_token(&mut self, key: Key<'_>) -> u64 {
        self.misses.open(self.contents.slabs.capacity() * PAGE);
        self.misses.issue(key.hash, routing_hash(key.bytes))
    }

    #[cold]
    pub(super) fn inquire(&mut self, key: Key<'_>, filler: &Filler) -> Outcome {
        let since = self.misses.since(key.hash, filler);
        Outcome {
            cas: self.issue_token(key),
            won: since == Since::Nothing,
            waiting: since == Since::News,
            ..Status::Miss.into()
        }
    }

    /// Says whether a store that follows a miss is a fill or a plain write. Or else it drops it, and gives the answer.
    #[inline(never)]
    pub(super) fn judge_fill(
        &mut self,
        key: Key<'_>,
        (store, filler): (&Store, &Filler),
        value: &[u8],
        old: Option<Item>,
    ) -> Result<Event, Outcome> {
        let since = self.misses.since(key.hash, filler);
        let is_in_doubt = matches!(since, Since::Unknown | Since::Elsewhere);
        if since == Since::Nothing {
            self.counters.lease_fills += 1;
            return Ok(Event::Fill);
        } else if store.mode == Mode::Add || (is_in_doubt && filler.kept_in_doubt) {
            // An `add` may be taking a lock, and a free lock must not look taken.
            return Ok(Event::Write);
        }
        // A set that repeats the key's value brings nothing old back, and may have another TTL.
        let is_same = |item: &Item| item.flags(&self.arena) == store.flags && item.value(&self.arena).to_vec() == value;
        if let Some(item) = super::live(old).filter(is_same) {
            return Ok(if item.header.filled() { Event::Fill } else { Event::Write });
        }
        self.counters.lease_refusals += 1;
        self.counters.lease_doubts += u64::from(is_in_doubt);
        self.misses.note(key.hash, Event::DroppedFill, self.now);

        // The set may be a new value and no fill, so what it would have replaced must go. What a later miss has brought
        // may stay: a fill, or a lease. After a miss elsewhere, there is no telling what is later.
        let is_cycle = !filler.last_set_wins && self.misses.is_in_cycle(key.hash);
        let is_later = |item: &Item| since != Since::Elsewhere && (item.header.filled() || is_cycle);
        match super::live(old) {
            Some(item) if is_later(&item) => {}
            Some(item) => {
                self.bury(item);
                self.misses.note(key.hash, Event::Removal, self.now);
            }
            None if since == Since::Elsewhere => self.void_lease(old),
            None => {}
        }
        Err(Outcome { cas: self.next_cas(store.new_cas), size: value.len() as u32, ..Status::Done.into() })
    }
}
