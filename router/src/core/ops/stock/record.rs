//! A missed key's record on a stock memcached, and the tokens that name it.
//!
//! Records are items, and a flood of absent keys must not let them evict values. So a link makes only so many. Past that,
//! a key uses a record that it shares with others, which a write of any of them removes. That can drop a good fill, and
//! never keeps a late one.

use std::fmt;

use cistern_protocol::{Fields, Get, Mode, Op, Status, Step, Store, Timing, Ttl, Turns};
use cistern_servermap::hash::literal_hash;

use crate::core::ops::exchange::Exchange;
use crate::core::ops::transparent::DOUBT;
use crate::link::{Loss, shared_key, side_key};

/// A record outlasts the time for which its absence drops a set.
pub const TTL: Ttl = Ttl(DOUBT.as_secs() as u32 + 10);
/// How often to try a step that other requests keep overtaking.
pub const ROUNDS: usize = 4;
/// A router makes records that would fill this share of a node in one [`TTL`], and as many again in a burst.
const SHARE: u64 = 16;
/// About what a record takes in a node.
const BYTES: u64 = 128;

/// What has been known of a key since its last delete or plain write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Record {
    /// Tells this record from earlier ones.
    pub name: u32,
    pub turns: Turns,
    /// The CAS value of the last fill.
    pub filled: u64,
    /// The key is absent because a dropped set removed its value.
    pub emptied: bool,
}

impl Record {
    pub fn new() -> Self {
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

/// Where a key's record is kept.
#[derive(Clone, Copy)]
pub struct Shelf<'a> {
    node: Exchange<'a>,
    is_shared: bool,
}

impl<'a> Shelf<'a> {
    pub fn own(node: Exchange<'a>) -> Self {
        Self { node, is_shared: false }
    }

    pub fn shared(node: Exchange<'a>) -> Self {
        Self { node, is_shared: true }
    }

    /// `None` if the miss was not of this key at this node.
    pub fn of_token(node: Exchange<'a>, token: u64) -> Option<Self> {
        [Self::own(node), Self::shared(node)].into_iter().find(|shelf| shelf.token(token as u32) == token)
    }

    /// The high half names the key, the node and the shelf, and the low half the record.
    pub fn token(&self, name: u32) -> u64 {
        let place = literal_hash(self.node.link.target.address.as_bytes()) ^ literal_hash(self.node.key);
        (((place | 1 << 63) >> 32) ^ u64::from(self.is_shared)) << 32 | u64::from(name)
    }

    fn key(&self) -> Vec<u8> {
        if self.is_shared { shared_key(self.node.key) } else { side_key(self.node.key) }
    }

    /// The record, and its CAS value.
    pub async fn read(&self) -> Result<Option<(Record, u64)>, Loss> {
        let (fields, timing) = (Fields::ITEM.with(Fields::CAS), Timing::default().then(Step::Touch(TTL)));
        let reply = self.node.ask_for(&self.key(), &Op::Get(Get { fields, timing, ..Get::default() }), &[]).await?;
        Ok(Record::parse(&reply.value).filter(|_| reply.outcome.is_hit()).map(|record| (record, reply.outcome.cas)))
    }

    /// Counts one more record against the link's allowance, if that has room.
    pub fn may_add(&self) -> bool {
        let (engine, side) = (self.node.effort.engine, &self.node.link.side);
        let allowance = (side.node.get().bytes / SHARE / BYTES / engine.board.settings.threads as u64).max(1);
        let (now, life) = (engine.host.now(), std::time::Duration::from_secs(TTL.0.into()));
        let booked = side.booked_until.get().max(now) + life.div_f64(allowance as f64);
        let has_room = booked <= now + life;
        if has_room {
            side.booked_until.set(booked);
        }
        has_room
    }

    /// Returns false if the record has changed since it was read.
    pub async fn keep(&self, record: Record, compare: Option<u64>) -> Result<bool, Loss> {
        let mode = if compare.is_some() { Mode::Set } else { Mode::Add };
        let store = Op::Store(Store { mode, compare, ttl: TTL, ..Store::default() });
        let reply = self.node.ask_for(&self.key(), &store, record.to_string().as_bytes()).await?;
        Ok(reply.outcome.status == Status::Done)
    }

    /// Changes the record, or a new one, and returns it as it then stands.
    pub async fn change(&self, change: impl Fn(&mut Record)) -> Result<Option<Record>, Loss> {
        for _ in 0..ROUNDS {
            let found = self.read().await?;
            let old = found.map_or_else(Record::new, |(record, _)| record);
            let mut record = old;
            change(&mut record);
            if record == old {
                return Ok(found.map(|(record, _)| record));
            } else if self.keep(record, found.map(|(_, cas)| cas)).await? {
                return Ok(Some(record));
            }
        }
        Ok(None)
    }
}
