//! Transparent leases on a stock memcached, which keeps no record of misses.
//!
//! The router keeps one for it, as an item under a [side key](side_key), so the key itself stays absent. Every delete
//! and plain write removes the record first, and a fill is stored only if its miss's record is still there. To make
//! that check and the store one step, the fill takes the key's CAS value before the check and compares it after.

mod record;

use cistern_protocol::link::STAGED;
use cistern_protocol::{
    Count, Delete, Fault, Fields, Filler, Get, MOST_CAUSED_MISSES, Mode, Op, Outcome, Reader, Role, Status, Step,
    Store, Timing, Ttl, Turn, View,
};

use self::record::{ROUNDS, Record, Shelf};
use super::exchange::{Exchange, as_if_stored, remove};
use crate::link::{Loss, Reply, count_key, shared_key, side_key};

/// A staged fill lands within a few round trips, unless its router dies.
const STAGED_TTL: Ttl = Ttl(3);

pub(super) struct Stock<'a>(pub Exchange<'a>);

impl Stock<'_> {
    fn now(&self) -> u32 {
        self.0.effort.engine.host.unix_millis() as u32
    }

    /// Gives a read that has missed its token and its turn, or the value if a fill has landed since.
    pub async fn note_miss(&self, read: &Op, reader: Reader) -> Result<Reply, Loss> {
        let (shelf, mut outcome) = (Shelf::own(self.0), Outcome::from(Status::Miss));
        for _ in 0..ROUNDS {
            let found = shelf.read().await?;
            if found.is_none() && reader.role == Role::Leaves {
                break;
            } else if found.is_none() && !shelf.may_add() {
                return self.note_miss_in_flood().await.map(Reply::from);
            }
            let mut record = found.map_or_else(Record::new, |(record, _)| record);
            if record.filled != 0 && reader.role != Role::Leaves {
                let reply = self.0.send(read, &[]).await?;
                if reply.outcome.status != Status::Miss {
                    return Ok(reply);
                }
            }
            let turn = record.turns.admit(reader, self.now());
            if found.is_some_and(|(old, _)| old == record) || shelf.keep(record, found.map(|(_, cas)| cas)).await? {
                if record.emptied && matches!(reader.role, Role::Arrives | Role::Passes) {
                    self.caused_misses(1).await?;
                }
                return Ok(turn.miss(shelf.token(record.name)).into());
            }
            outcome = found.map_or(outcome, |(old, _)| Turn::Goes.miss(shelf.token(old.name)));
        }
        Ok(outcome.into())
    }

    /// A shared record gives a token, and no lease.
    async fn note_miss_in_flood(&self) -> Result<Outcome, Loss> {
        let shelf = Shelf::shared(self.0);
        self.0.effort.engine.counters().shared_misses.add(1);
        // Any change makes the record, if it is not there.
        let record = shelf.change(|record| record.emptied = true).await?;
        Ok(record.map_or(Status::Miss.into(), |record| Turn::Goes.miss(shelf.token(record.name))))
    }

    /// Repeats a read that makes a placeholder, and has found a staged fill in its place.
    pub async fn vivify(&self, read: &Op) -> Result<Reply, Loss> {
        for _ in 0..ROUNDS {
            self.remove_staged().await?;
            let reply = self.0.send(read, &[]).await?;
            if reply.outcome.status != Status::Miss {
                return Ok(reply);
            }
        }
        Ok(Status::Miss.into())
    }

    /// The key's item, unless that is a staged fill.
    async fn look(&self, view: View) -> Result<Outcome, Loss> {
        Ok(self.0.ask(&Op::Get(Get { view, ..Get::peek(Fields::CAS) }), &[]).await?.outcome)
    }

    /// Returns whether the key had an item that reads as a miss.
    async fn remove_staged(&self) -> Result<bool, Loss> {
        let obstacle = self.0.ask(&Op::Inspect, &[]).await?.outcome;
        let is_staged = obstacle.status == Status::Done && !self.look(View::Plain).await?.is_hit();
        if is_staged {
            self.0.ask(&remove(obstacle.cas), &[]).await?;
        }
        Ok(is_staged)
    }

    /// Whether nothing has removed the record that the token names.
    async fn vouches(&self, token: u64) -> Result<bool, Loss> {
        let Some(shelf) = Shelf::of_token(self.0, token) else { return Ok(false) };
        Ok(shelf.read().await?.is_some_and(|(record, _)| shelf.token(record.name) == token))
    }

    /// Adds to the count of the misses that dropped sets have caused, and returns it.
    async fn caused_misses(&self, delta: u64) -> Result<u64, Loss> {
        let timing = Timing::default().then(Step::Vivify(record::TTL));
        let count = Op::Count(Count { delta, initial: delta, timing, ..Count::default() });
        Ok(self.0.ask_for(&count_key(self.0.key), &count, &[]).await?.outcome.number)
    }

    pub async fn write(&self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        let Op::Store(store @ Store { transparent: Some(filler), .. }) = op else {
            return self.write_conditional(op, value, true).await;
        };
        let plain = Store { transparent: None, ..*store };
        if store.mode == Mode::Set {
            return self.fill(plain, filler, value).await;
        }
        let is_fill = self.vouches(filler.token).await?;
        let add = Op::Store(Store { fields: store.fields.with(Fields::CAS), ..plain });
        let reply = self.write_conditional(&add, value, !is_fill).await?;
        if is_fill && reply.outcome.status == Status::Done {
            self.note_fill(filler, reply.outcome.cas).await?;
        }
        Ok(reply)
    }

    /// An op that is going to fail must drop no fill, and a staged fill must not make it fail.
    async fn write_conditional(&self, op: &Op, value: &[u8], is_news: bool) -> Result<Reply, Loss> {
        let voids = is_news && (matches!(op, Op::Delete(_)) || !self.0.effort.engine.last_set_wins_on_stock());
        let is_absent = async || Ok(self.look(View::Meta).await?.status == Status::Miss);
        let will_change = match op {
            Op::Store(Store { mode: Mode::Add, .. }) if self.look(View::Plain).await?.is_hit() => {
                return Ok(Status::NotStored.into());
            }
            Op::Store(Store { mode: Mode::Add, .. }) => true,
            Op::Store(store @ Store { vivify: true, .. }) if is_absent().await? => {
                let add = Op::Store(Store { mode: Mode::Add, vivify: false, compare: None, ..*store });
                let reply = Box::pin(self.write_conditional(&add, value, is_news)).await?;
                if reply.outcome.status != Status::NotStored {
                    return Ok(reply);
                }
                false
            }
            Op::Store(Store { compare: Some(cas), mode, .. }) => match self.look(View::Meta).await? {
                found if found.status != Status::Miss => found.cas == *cas,
                _ if matches!(mode, Mode::Append | Mode::Prepend) => return Ok(Status::NotStored.into()),
                _ => return Ok(Status::Miss.into()),
            },
            Op::Delete(Delete { compare: Some(cas), .. }) => self.look(View::Meta).await?.cas == *cas,
            Op::Store(Store { vivify: false, .. }) if is_absent().await? => return Ok(Status::NotStored.into()),
            Op::Count(count) if count.timing.vivify.is_none() && is_absent().await? => return Ok(Status::Miss.into()),
            // The link removes the record before the others.
            _ => false,
        };
        if voids && will_change {
            for key in [side_key, shared_key].map(|name| name(self.0.key)) {
                self.0.ask_for(&key, &Op::Delete(Delete::default()), &[]).await?;
            }
        }
        for _ in 0..ROUNDS {
            let reply = self.0.send(op, value).await?;
            let is_blocked = match reply.outcome.status {
                Status::NotStored => matches!(op, Op::Store(Store { mode: Mode::Add, .. })),
                status => status == Status::Failed(Fault::NotANumber),
            };
            if !is_blocked || (!self.remove_staged().await? && matches!(op, Op::Store(_))) {
                return Ok(reply);
            }
        }
        self.0.send(op, value).await
    }

    async fn fill(&self, store: Store, filler: &Filler, value: &[u8]) -> Result<Reply, Loss> {
        for _ in 0..ROUNDS {
            // An absent key has no CAS value, so an item that reads as a miss is staged to give it one.
            let stage =
                Store { mode: Mode::Add, flags: STAGED, ttl: STAGED_TTL, fields: Fields::CAS, ..Store::default() };
            let staged = self.0.ask(&Op::Store(stage), &[]).await?.outcome;
            let is_staged = staged.status == Status::Done && staged.cas != 0;
            let present = if is_staged { staged } else { self.0.ask(&Op::Inspect, &[]).await?.outcome };
            if present.status != Status::Done {
                continue;
            }
            if !self.vouches(filler.token).await? {
                if filler.kept_in_doubt {
                    return self.0.send(&Op::Store(store), value).await;
                }
                self.drop_fill((store, filler), value, present.cas, is_staged).await?;
                break;
            }
            let compared = Store { compare: Some(present.cas), fields: store.fields.with(Fields::CAS), ..store };
            let reply = self.0.send(&Op::Store(compared), value).await?;
            match reply.outcome.status {
                Status::Done => self.note_fill(filler, reply.outcome.cas).await?,
                // Another store has landed while this one was under way, and so may be taken for the later.
                Status::Exists => break,
                Status::Miss => continue,
                _ => {}
            }
            return Ok(reply);
        }
        Ok(as_if_stored(value))
    }

    async fn note_fill(&self, filler: &Filler, cas: u64) -> Result<(), Loss> {
        let shelf = Shelf::own(self.0);
        let note = |record: &mut Record| {
            if shelf.token(record.name) == filler.token {
                record.turns.end(self.now());
                (record.filled, record.emptied) = (record.filled.max(cas), false);
            }
        };
        shelf.change(note).await.map(drop)
    }

    /// Removes what the set would have replaced, by the rules of a Cistern node. That has the CAS value `present`.
    async fn drop_fill(
        &self,
        (store, filler): (Store, &Filler),
        value: &[u8],
        present: u64,
        is_staged: bool,
    ) -> Result<(), Loss> {
        self.0.effort.engine.counters().dropped_fills.add(1);
        let (shelf, is_from_here) = (Shelf::own(self.0), Shelf::of_token(self.0, filler.token).is_some());
        let is_filled = async || Ok(shelf.read().await?.is_some_and(|(record, _)| record.filled == present));
        let is_cycle = async || Ok(!filler.last_set_wins && self.caused_misses(0).await? >= MOST_CAUSED_MISSES.into());
        let mut emptied = false;
        if is_staged {
            self.0.ask(&remove(present), &[]).await?;
        } else if !(is_from_here && (is_filled().await? || is_cycle().await?)) {
            emptied = self.0.remove_other_value(store, value).await?;
        }
        shelf.change(|record| (record.turns.awaited, record.emptied) = (0, record.emptied || emptied)).await.map(drop)
    }
}
