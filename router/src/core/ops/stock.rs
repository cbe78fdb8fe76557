//! Transparent leases on a stock memcached, which keeps no record of misses.
//!
//! The router keeps one for it, as an item under a [side key](side_key), so the key itself stays absent. Every delete
//! and plain write removes the record first, and a fill is stored only if its miss's record is still there. To make
//! that check and the store one step, the fill takes the key's CAS value before the check and compares it after.

use std::fmt;

use cistern_protocol::link::STAGED;
use cistern_protocol::{
    Count, Delete, Fault, Fields, Filler, Get, MOST_CAUSED_MISSES, Mode, Op, Outcome, Reader, Role, Status, Step,
    Store, Timing, Ttl, Turn, Turns,
};
use cistern_servermap::hash::literal_hash;

use super::exchange::Exchange;
use super::transparent::DOUBT;
use crate::link::{Loss, Reply, count_key, side_key};

/// A record outlasts the time for which its absence drops a set.
const RECORD_TTL: Ttl = Ttl(DOUBT.as_secs() as u32 + 10);
/// A staged fill lands within a few round trips, unless its router dies.
const STAGED_TTL: Ttl = Ttl(3);
/// How often to try a step that other requests keep overtaking.
const ROUNDS: usize = 4;
const PEEK: Get = Get::peek(Fields::ITEM.with(Fields::CAS));

/// What has been known of a key since its last delete or plain write.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Record {
    /// Tells this record from earlier ones.
    name: u32,
    turns: Turns,
    /// The CAS value of the last fill.
    filled: u64,
    /// The key is absent because a dropped set removed its value.
    emptied: bool,
}

impl Record {
    fn new() -> Self {
        Self { name: fastrand::u32(..), turns: Turns::default(), filled: 0, emptied: false }
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(text).ok()?.split(' ');
        let [name, leased, awaited, took] = [(); 4].map(|()| words.next()?.parse().ok());
        let (filled, emptied) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
        Some(Self { name: name?, turns: Turns { leased: leased?, awaited: awaited?, took: took? }, filled, emptied })
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, turns: Turns { leased, awaited, took }, filled, emptied } = self;
        write!(out, "{name} {leased} {awaited} {took} {filled} {emptied}")
    }
}

fn remove(cas: u64) -> Op {
    Op::Delete(Delete { compare: Some(cas), ..Delete::default() })
}

/// Whether an op needs more than the link does for it. A link removes the record before a write that cannot fail.
pub fn needs_steps(op: &Op) -> bool {
    match op {
        Op::Store(store) => store.transparent.is_some() || store.mode == Mode::Add || store.compare.is_some(),
        Op::Delete(delete) => delete.compare.is_some(),
        Op::Count(_) => true,
        Op::Get(_) | Op::Inspect | Op::Oversized { .. } => false,
    }
}

pub(super) struct Stock<'a>(pub Exchange<'a>);

impl Stock<'_> {
    fn now(&self) -> u32 {
        self.0.effort.engine.host.unix_millis() as u32
    }

    /// The record, and its CAS value.
    async fn record(&self) -> Result<Option<(Record, u64)>, Loss> {
        let read = Op::Get(Get { timing: Timing::default().then(Step::Touch(RECORD_TTL)), peek: false, ..PEEK });
        let reply = self.0.ask_for(&side_key(self.0.key), &read, &[]).await?;
        Ok(Record::parse(&reply.value).filter(|_| reply.outcome.is_hit()).map(|record| (record, reply.outcome.cas)))
    }

    /// Returns false if the record has changed since it was read.
    async fn keep(&self, record: Record, compare: Option<u64>) -> Result<bool, Loss> {
        let mode = if compare.is_some() { Mode::Set } else { Mode::Add };
        let store = Op::Store(Store { mode, compare, ttl: RECORD_TTL, ..Store::default() });
        let reply = self.0.ask_for(&side_key(self.0.key), &store, record.to_string().as_bytes()).await?;
        Ok(reply.outcome.status == Status::Done)
    }

    async fn change_record(&self, change: impl Fn(&mut Record)) -> Result<(), Loss> {
        for _ in 0..ROUNDS {
            let found = self.record().await?;
            let old = found.map_or_else(Record::new, |(record, _)| record);
            let mut record = old;
            change(&mut record);
            if record == old || self.keep(record, found.map(|(_, cas)| cas)).await? {
                break;
            }
        }
        Ok(())
    }

    /// The high half shows that the miss was of this key at this node, and the low half names its record.
    fn token(&self, name: u32) -> u64 {
        let place = literal_hash(self.0.link.target.address.as_bytes()) ^ literal_hash(self.0.key);
        (place | 1 << 63) >> 32 << 32 | u64::from(name)
    }

    /// Gives a read that has missed its token and its turn, or the value if a fill has landed since.
    pub async fn note_miss(&self, read: &Op, reader: Reader) -> Result<Reply, Loss> {
        let mut outcome = Outcome::from(Status::Miss);
        for _ in 0..ROUNDS {
            let found = self.record().await?;
            let mut record = found.map_or_else(Record::new, |(record, _)| record);
            if record.filled != 0 && reader.role != Role::Leaves {
                let reply = self.0.send(read, &[]).await?;
                if reply.outcome.status != Status::Miss {
                    return Ok(reply);
                }
            }
            let turn = record.turns.admit(reader, self.now());
            let is_needless = found.map_or(reader.role == Role::Leaves, |(old, _)| old == record);
            if is_needless || self.keep(record, found.map(|(_, cas)| cas)).await? {
                if record.emptied && matches!(reader.role, Role::Arrives | Role::Passes) {
                    self.caused_misses(1).await?;
                }
                return Ok(turn.miss(self.token(record.name)).into());
            }
            outcome = found.map_or(outcome, |(old, _)| Turn::Goes.miss(self.token(old.name)));
        }
        Ok(outcome.into())
    }

    /// Adds to the count of the misses that dropped sets have caused, and returns it.
    async fn caused_misses(&self, delta: u64) -> Result<u64, Loss> {
        let timing = Timing::default().then(Step::Vivify(RECORD_TTL));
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
        let is_fill = self.record().await?.is_some_and(|(record, _)| self.token(record.name) == filler.token);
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
        let look = async || Ok(self.0.ask(&Op::Get(Get::peek(Fields::CAS)), &[]).await?.outcome);
        let will_change = match op {
            Op::Store(Store { mode: Mode::Add, .. }) if look().await?.is_hit() => return Ok(Status::NotStored.into()),
            Op::Store(Store { mode: Mode::Add, .. }) => true,
            Op::Store(Store { compare: Some(cas), .. }) | Op::Delete(Delete { compare: Some(cas), .. }) => {
                look().await?.cas == *cas
            }
            // The link removes the record before a count.
            _ => false,
        };
        if voids && will_change {
            self.0.ask_for(&side_key(self.0.key), &Op::Delete(Delete::default()), &[]).await?;
        }
        for _ in 0..ROUNDS {
            let reply = self.0.send(op, value).await?;
            let is_blocked = match reply.outcome.status {
                Status::NotStored => matches!(op, Op::Store(Store { mode: Mode::Add, .. })),
                status => status == Status::Failed(Fault::NotANumber),
            };
            if !is_blocked {
                return Ok(reply);
            }
            let obstacle = self.0.ask(&Op::Inspect, &[]).await?.outcome;
            if obstacle.status == Status::Done && !look().await?.is_hit() {
                self.0.ask(&remove(obstacle.cas), &[]).await?;
            } else if matches!(op, Op::Store(_)) {
                return Ok(reply);
            }
        }
        self.0.send(op, value).await
    }

    async fn fill(&self, store: Store, filler: &Filler, value: &[u8]) -> Result<Reply, Loss> {
        let as_if_stored = Outcome { size: value.len() as u32, ..Status::Done.into() };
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
            let record = self.record().await?.map(|(record, _)| record);
            if record.is_none_or(|record| self.token(record.name) != filler.token) {
                if filler.kept_in_doubt {
                    return self.0.send(&Op::Store(store), value).await;
                }
                let is_filled = record.is_some_and(|record| record.filled == present.cas);
                self.drop_fill((store, filler), value, is_staged.then_some(staged.cas), is_filled).await?;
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
        Ok(as_if_stored.into())
    }

    async fn note_fill(&self, filler: &Filler, cas: u64) -> Result<(), Loss> {
        self.change_record(|record| {
            if self.token(record.name) == filler.token {
                record.turns.end(self.now());
                (record.filled, record.emptied) = (record.filled.max(cas), false);
            }
        })
        .await
    }

    /// Removes what the set would have replaced, by the rules of a Cistern node. A later miss's fill `is_filled`.
    async fn drop_fill(
        &self,
        (store, filler): (Store, &Filler),
        value: &[u8],
        staged: Option<u64>,
        is_filled: bool,
    ) -> Result<(), Loss> {
        self.0.effort.engine.counters().dropped_fills.add(1);
        let is_from_here = self.token(filler.token as u32) == filler.token;
        let is_cycle = async || Ok(!filler.last_set_wins && self.caused_misses(0).await? >= MOST_CAUSED_MISSES.into());
        let mut emptied = false;
        if let Some(cas) = staged {
            self.0.ask(&remove(cas), &[]).await?;
        } else if !(is_from_here && (is_filled || is_cycle().await?)) {
            emptied = self.0.remove_other_value(store.flags, value).await?;
        }
        self.change_record(|record| (record.turns.awaited, record.emptied) = (0, record.emptied || emptied)).await
    }
}
