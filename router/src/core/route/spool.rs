//! What one engine owes one slot.
//!
//! New keys go on an open page. A page is sealed when its turn comes, and is then paid off in instalments. So a request
//! that waits for its key is not held up by those that come later, even for the same key.

use std::collections::BTreeMap;
use std::time::Duration;

use cistern_protocol::{Delete, Op, Ttl};
use cistern_servermap::{Effect, Invalidation};

use crate::host::{Host, Moment};
use crate::testing::{self, Flaw};

/// What a key costs beyond its own bytes.
const OVERHEAD: usize = 96;

/// What a missed write still has to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Owed {
    effect: Effect,
    /// The end of its hold-off.
    held_until: Moment,
}

impl Owed {
    /// For a slot that only holds a copy: the item goes, under any hold-off that the op has.
    pub fn removal(op: &Op, host: &dyn Host) -> Self {
        match op {
            Op::Delete(Delete { hold_off: seconds @ 1.., .. }) if !testing::has(Flaw::ForgetHoldOffs) => {
                Self { effect: Effect::Delete, held_until: host.now() + Duration::from_secs((*seconds).into()) }
            }
            _ => Self::default(),
        }
    }

    /// For the slot at which the op would have run. A new value is not kept, since it may be old by the time it is paid.
    pub fn of(op: &Op, host: &dyn Host) -> Self {
        let absolute = |ttl: Ttl| ttl.deadline(host.unix_time());
        let effect = match op {
            Op::Delete(delete) if delete.invalidate && !delete.empty => Effect::MarkStale(delete.ttl.map(absolute)),
            Op::Get(get) => get.timing.touch.map_or(Effect::Delete, |ttl| Effect::Touch(absolute(ttl))),
            _ => Effect::Delete,
        };
        Self { effect, ..Self::removal(op, host) }
    }

    /// A gutter's entries are deleted whatever the effect, since a new TTL could outlast its limit.
    pub fn in_gutter(self) -> Self {
        Self { effect: Effect::Delete, ..self }
    }

    /// Both this and a later write. A delete does all that the other effects must.
    fn then(self, later: Self) -> Self {
        let effect = match (self.effect, later.effect) {
            (Effect::Touch(_), Effect::Touch(_)) => later.effect,
            (Effect::MarkStale(first), Effect::MarkStale(second)) => Effect::MarkStale(second.or(first)),
            _ => Effect::Delete,
        };
        Self { effect, held_until: self.held_until.max(later.held_until) }
    }

    /// The effect, and the seconds of hold-off that are left.
    pub fn at(self, now: Moment) -> (Effect, u32) {
        (self.effect, (self.held_until - now).as_millis().div_ceil(1000).min(u32::MAX.into()) as u32)
    }
}

#[derive(Default)]
struct Page {
    keys: BTreeMap<Box<[u8]>, Owed>,
    /// The node must be emptied: it missed a `flush_all`, or more keys than there was room for.
    everything: bool,
    /// The Unix time of a delayed `flush_all` that it missed.
    flush_at: Option<u32>,
    /// When it got its first key whose client had been answered already.
    acknowledged: Option<Moment>,
}

impl Page {
    fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.everything && self.flush_at.is_none()
    }
}

/// Some of what is owed. The flushes go first.
#[derive(Default)]
pub struct Instalment {
    page: u64,
    pub flushes: Vec<u32>,
    pub keys: Vec<Invalidation>,
}

#[derive(Default)]
pub struct Spool {
    open: Page,
    sealed: Page,
    /// Pages are numbered from 1. These count the ones that have been sealed, and those that have been paid.
    sealed_pages: u64,
    paid_pages: u64,
    bytes: usize,
}

fn bytes_of<'a>(keys: impl Iterator<Item = &'a Box<[u8]>>) -> usize {
    keys.map(|key| key.len() + OVERHEAD).sum()
}

impl Spool {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.sealed.is_empty()
    }

    /// Stands for all that has been added so far.
    pub fn ticket(&self) -> u64 {
        self.sealed_pages + u64::from(!self.open.is_empty())
    }

    pub fn is_paid(&self, ticket: u64) -> bool {
        self.paid_pages >= ticket
    }

    pub fn add(&mut self, key: &[u8], owed: Owed) {
        if let Some(earlier) = self.open.keys.get_mut(key) {
            *earlier = earlier.then(owed);
        } else if !self.open.everything || owed.held_until > Moment::default() {
            self.open.keys.insert(key.into(), owed);
            self.bytes += key.len() + OVERHEAD;
        }
    }

    /// The same, for a delete whose client has had its answer.
    pub fn add_acknowledged(&mut self, key: &[u8], owed: Owed, now: Moment) {
        self.add(key, owed);
        self.open.acknowledged.get_or_insert(now);
    }

    /// Since when an acknowledged delete has waited, if the spool has more than this many keys.
    pub fn backlog_since(&self, keys: usize) -> Option<Moment> {
        let since = self.sealed.acknowledged.filter(|_| !self.sealed.is_empty()).or(self.open.acknowledged);
        since.filter(|_| self.sealed.keys.len() + self.open.keys.len() > keys)
    }

    /// As at a node, a `flush_all` takes the place of any that was waiting for its time.
    pub fn add_flush(&mut self, at: Option<u32>, unix_time: u32) {
        let earlier = [self.sealed.flush_at, self.open.flush_at];
        if at.is_none() || earlier.iter().flatten().any(|due| *due <= unix_time) {
            self.owe_everything(Moment::NEVER);
        }
        self.open.flush_at = at;
    }

    /// Gives up the keys, and has the node emptied instead. Hold-offs that last past `now` are kept, if they are few.
    pub fn owe_everything(&mut self, now: Moment) {
        let (sealed, open) = (std::mem::take(&mut self.sealed), std::mem::take(&mut self.open));
        self.open = Page {
            keys: BTreeMap::new(),
            everything: true,
            flush_at: open.flush_at.or(sealed.flush_at),
            acknowledged: sealed.acknowledged.or(open.acknowledged),
        };
        let before = std::mem::take(&mut self.bytes);
        for (key, owed) in sealed.keys.into_iter().chain(open.keys) {
            if owed.held_until > now && self.bytes < before / 2 {
                self.add(&key, owed);
            }
        }
    }

    /// What to send next, with at most this many keys. It stays owed until it is settled.
    pub fn instalment(&mut self, most: usize, host: &dyn Host) -> Instalment {
        if self.sealed.is_empty() && !self.open.is_empty() {
            (self.sealed, self.sealed_pages) = (std::mem::take(&mut self.open), self.sealed_pages + 1);
        }
        if self.sealed.is_empty() {
            return Instalment::default();
        }
        let (page, now) = (&self.sealed, host.now());
        let later = page.flush_at.filter(|at| *at > host.unix_time());
        let at_once = page.everything || later != page.flush_at;
        let keys = page.keys.iter().take(most).map(|(key, owed)| {
            let (effect, hold_off) = owed.at(now);
            Invalidation { key: key.clone(), effect, hold_off }
        });
        let keys = keys.collect();
        Instalment { page: self.sealed_pages, flushes: at_once.then_some(0).into_iter().chain(later).collect(), keys }
    }

    /// Notes that the node has had an instalment.
    pub fn settle(&mut self, instalment: &Instalment) {
        // The page may have been given up meanwhile, for a flush that is still to come.
        if instalment.page != self.sealed_pages || self.sealed.is_empty() {
            return;
        }
        let paid = instalment.keys.iter().map(|paid| &paid.key).filter(|key| self.sealed.keys.remove(*key).is_some());
        self.bytes -= bytes_of(paid);
        (self.sealed.everything, self.sealed.flush_at) = (false, None);
        if self.sealed.is_empty() {
            self.paid_pages = self.sealed_pages;
        }
    }

    /// Writes off everything, as when the slot has left the map.
    pub fn write_off(&mut self) {
        *self = Self { sealed_pages: self.ticket(), paid_pages: self.ticket(), ..Self::default() };
    }
}
