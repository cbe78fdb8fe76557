//! Reads, and the leases that they win. A lease's token is the CAS value of the item that stands for it.

use cistern_protocol::{Get, Outcome, Status, Step, View};

use crate::store::item::{Draft, Header, Item, Kind};
use crate::store::shard::{Key, Shard};
use crate::store::time::Time;

type Answer = (Outcome, Option<Item>);

impl Shard {
    /// Answers a read that hits and changes nothing but the item's heat and last use, as readers may do side by side.
    /// It also says whether it changed those.
    #[inline(always)]
    pub fn shared_hit(&self, key: Key<'_>, get: &Get, now: Time) -> Option<(Outcome, Item, bool)> {
        let now = now.max(self.now);
        let is_due = |second: u32| second <= now.seconds();
        let mut item = super::live(self.look_up(key.bytes, key.hash, false))?;
        let Header { expiry, .. } = item.header;
        if item.header.leased() || (expiry != 0 && is_due(expiry)) || self.contents.flush_at.is_some_and(is_due) {
            return None;
        }
        if get.timing.refresh.is_some_and(|ttl| (1..ttl.deadline(now.seconds())).contains(&expiry)) {
            return None;
        }
        let outcome = self.describe_at(&item, now);
        let counts = !get.peek && self.note_hit(key.hash, &mut item, now);
        if counts {
            item.header.write_use(&self.arena, item.at);
        }
        Some((outcome, item, counts))
    }

    #[inline]
    pub(super) fn get(&mut self, key: Key<'_>, get: &Get) -> Answer {
        let mut found = self.find(key);
        let visible = found.filter(|item| match item.header.kind() {
            Kind::Live => true,
            Kind::Invalid | Kind::Placeholder => get.view == View::Meta,
            _ => false,
        });
        let touches = get.timing.touch.is_some();
        self.counters.cmd_touch += u64::from(touches);
        match (super::live(visible), touches) {
            (Some(item), false) => self.class_counters(&item).get_hits += 1,
            (Some(item), true) => self.class_counters(&item).touch_hits += 1,
            (None, false) => self.counters.get_misses += 1,
            (None, true) => self.counters.touch_misses += 1,
        }
        if visible.is_none() && !get.peek {
            self.warm_absent(key.hash, found.as_mut());
        }
        let answer = match visible {
            Some(item) => self.hit(key, item, get, false),
            None if get.view == View::Lease => self.lease(key, found),
            None if get.timing.vivify.is_some() => self.vivify(key, found, get),
            None => {
                let noted = get.transparent.map(|reader| self.note_miss(key, reader, found));
                return (noted.unwrap_or(Status::Miss.into()), None);
            }
        };
        if answer.0.won | answer.0.waiting {
            self.counters.lease_grants += u64::from(answer.0.won);
            self.counters.lease_waits += u64::from(answer.0.waiting);
            self.counters.stale_hits += u64::from(answer.0.stale);
        }
        answer
    }

    fn hit(&mut self, key: Key<'_>, mut item: Item, get: &Get, created: bool) -> Answer {
        let mut outcome = self.describe(&item);
        let leased = self.holds_lease(&item.header);
        let lapsed = item.header.leased() && !leased;
        item.header.set_leased(leased);
        if created && !get.peek {
            item.header.set_fetched();
        } else if !get.peek {
            self.note_hit(key.hash, &mut item, self.now);
        }
        if get.timing.is_empty() && get.view != View::Meta {
            item.header.write(&mut self.arena, item.at);
            return (outcome, Some(item));
        }

        let now = self.now.seconds();
        outcome.stale = item.header.kind() == Kind::Invalid;
        let mut wants_lease = outcome.stale || created;
        for step in get.timing.steps() {
            match step {
                Step::Report => outcome.ttl = self.ttl(&item.header),
                Step::Touch(ttl) => item.header.expiry = ttl.deadline(now),
                Step::Vivify(ttl) if created => item.header.expiry = ttl.deadline(now),
                Step::Vivify(_) => {}
                Step::Refresh(ttl) => wants_lease |= (1..ttl.deadline(now)).contains(&item.header.expiry),
            }
        }
        outcome.waiting = leased && get.view == View::Meta;
        if wants_lease && !leased {
            // A holder whose lease has lapsed must not be able to fill under this one.
            if lapsed {
                item.header.cas = self.next_cas(0);
            }
            self.grant(&mut item);
            (outcome.won, outcome.cas) = (true, item.header.cas);
        }
        item.header.write(&mut self.arena, item.at);
        self.schedule(&item);
        (outcome, Some(item))
    }

    fn grant(&self, item: &mut Item) {
        item.header.set_leased(true);
        item.header.used = self.now.tick();
    }

    /// `mg N` on a key with nothing that a meta reader can see.
    fn vivify(&mut self, key: Key<'_>, deleted: Option<Item>, get: &Get) -> Answer {
        if let Some(item) = deleted.filter(|item| self.holds_lease(&item.header)) {
            let ttl = self.lease_end(&item.header).map(|end| end.seconds() - self.now.seconds());
            return (Outcome { cas: item.header.cas, ttl, waiting: true, ..Status::Done.into() }, None);
        }
        let header = self.new_header(Kind::Placeholder, get.new_cas, 0);
        match self.put(key.hash, deleted, Draft::new(header, key.bytes, 0, b"")) {
            Ok(item) => self.hit(key, item, get, true),
            Err(fault) => (fault.into(), None),
        }
    }

    /// `lease-get` on a key with no live value.
    fn lease(&mut self, key: Key<'_>, found: Option<Item>) -> Answer {
        let now = self.now.seconds();
        let mut item = match found {
            Some(item) => item,
            None => {
                let header = self.new_header(Kind::Deleted, 0, now);
                match self.put(key.hash, None, Draft::new(header, key.bytes, 0, b"")) {
                    Ok(item) => item,
                    Err(fault) => return (fault.into(), None),
                }
            }
        };
        let waiting = self.holds_lease(&item.header);
        if !waiting {
            // CAS values start low, for meta clients that keep them in 32 bits. None of those fills a deleted record,
            // so its token can be one that no other node, or earlier run of this one, is likely to give.
            let salt = if item.header.kind() == Kind::Deleted { fastrand::u64(1..1 << 31) << 32 } else { 0 };
            item.header.cas = self.next_cas(0) ^ salt;
            self.grant(&mut item);
            self.update(&item);
        }
        let stale = match item.header.kind() {
            Kind::Deleted => item.header.expiry > now,
            kind => kind == Kind::Invalid,
        };
        let described = if stale { self.describe(&item) } else { Status::Done.into() };
        let idle = self.now.seconds_since(item.header.used);
        (Outcome { cas: item.header.cas, won: !waiting, waiting, stale, idle, ..described }, stale.then_some(item))
    }
}
