//! `incr`, `decr` and `ma`.

use std::io::Write;

use cistern_protocol::{Count, Fault, Outcome, Status, Step, parse_counter};

use super::live;
use crate::store::item::{Draft, Kind};
use crate::store::misses::Event;
use crate::store::shard::{Key, Shard};

const MAX_DIGITS: usize = 20;

impl Shard {
    pub(super) fn change_counter(&mut self, key: Key<'_>, count: &Count) -> Result<Outcome, Fault> {
        let mut found = self.find(key);
        let old = live(found);
        let (number, width) = match old {
            Some(item) => {
                let width = item.value_len(&self.arena);
                // memcached finds fault with an empty value before it looks at the CAS value.
                if width > 0 && count.compare.is_some_and(|cas| cas != item.header.cas) {
                    return Ok(Status::Exists.into());
                }
                let value = item.value(&self.arena);
                let number =
                    if item.header.chained() { parse_counter(&value.to_vec()) } else { parse_counter(value.inline()) };
                let number = number.ok_or(Fault::NotANumber)?;
                let counters = self.class_counters(&item);
                *if count.decrement { &mut counters.decr_hits } else { &mut counters.incr_hits } += 1;
                (
                    if count.decrement { number.saturating_sub(count.delta) } else { number.wrapping_add(count.delta) },
                    width,
                )
            }
            None if count.timing.vivify.is_some() => (count.initial, 0),
            None => {
                *if count.decrement { &mut self.counters.decr_misses } else { &mut self.counters.incr_misses } += 1;
                self.warm_absent(key.hash, found.as_mut());
                self.void_lease(found);
                return Ok(Status::Miss.into());
            }
        };

        let mut header = self.new_header(Kind::Live, count.new_cas, old.map_or(0, |item| item.header.expiry));
        let mut outcome = Outcome { cas: header.cas, number, won: old.is_none(), ..Status::Done.into() };
        for step in count.timing.steps() {
            match step {
                Step::Report => outcome.ttl = self.ttl(&header),
                Step::Touch(ttl) => header.expiry = ttl.deadline(self.now.seconds()),
                Step::Vivify(ttl) if old.is_none() => header.expiry = ttl.deadline(self.now.seconds()),
                Step::Vivify(_) | Step::Refresh(_) => {}
            }
        }
        // As in memcached, a number that gets shorter is padded with spaces, and the item counts as the same one.
        let (mut narrow, mut wide) = ([b' '; MAX_DIGITS], Vec::new());
        let text = if width <= MAX_DIGITS {
            &mut narrow[..]
        } else {
            wide.resize(width, b' ');
            &mut wide[..]
        };
        write!(&mut text[..], "{number}").expect("a u64 has at most 20 digits");
        let digits = number.checked_ilog10().map_or(1, |log| log as usize + 1);
        if old.is_some_and(|item| item.header.fetched()) && digits <= width {
            header.set_fetched();
        }
        header.set_heat(old.map_or(0, |item| self.warmed(key, &item)));
        let flags = old.map_or(0, |item| item.flags(&self.arena));
        self.misses.note(key.hash, Event::Write, self.now);
        self.put_or_keep(key, found, Draft::new(header, key.bytes, flags, &text[..digits.max(width)]))?;
        self.counters.total_items += u64::from(old.is_none());
        Ok(outcome)
    }
}
