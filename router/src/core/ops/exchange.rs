//! One op's exchange with one node. That is a single request, unless the op is under transparent leases and the node
//! cannot keep those by itself, or an old server has no command for it.

use std::rc::Rc;

use cistern_protocol::link::Peer;
use cistern_protocol::{Delete, Fields, Filler, Get, Mode, Op, Outcome, Reader, Role, Status, Store, Turn, View};

use super::Effort;
use super::kinds::is_conditional;
use super::stock::Stock;
use crate::core::route::Routes;
use crate::link::{Command, Link, Loss, Reply};

#[derive(Clone, Copy)]
pub(super) struct Exchange<'a> {
    pub effort: &'a Effort<'a>,
    pub routes: &'a Routes,
    pub link: &'a Rc<Link>,
    pub key: &'a [u8],
    /// Running the op a second time could undo a later write.
    pub once: bool,
}

/// Whether an op is likely to be more than one request to this node.
#[inline]
pub fn takes_steps(routes: &Routes, link: &Link, op: &Op) -> bool {
    if link.target.old_server.is_some() {
        return matches!(op, Op::Count(count) if count.timing.vivify.is_some());
    }
    routes.has_leases
        && link.peer() != Some(Peer::Cistern)
        && match op {
            Op::Get(get) => get.transparent.is_some_and(|reader| reader.role == Role::Polls),
            Op::Store(Store { transparent: Some(_), .. }) => true,
            // On a stock memcached, the link does all that is needed for a write that cannot fail.
            _ => link.target.identity.is_none() && is_conditional(op),
        }
}

/// Whether a read has asked for a token or a lease, and has missed with none.
#[inline]
pub fn lacks_token(op: &Op, outcome: &Outcome) -> bool {
    matches!(op, Op::Get(get) if get.transparent.is_some() || get.leases())
        && outcome.status == Status::Miss
        && outcome.cas == 0
}

/// The answer to a set that was dropped. No item has its CAS value.
pub(super) fn as_if_stored(value: &[u8]) -> Reply {
    Outcome { cas: 1 << 62, size: value.len() as u32, ..Status::Done.into() }.into()
}

pub(super) fn remove(cas: u64) -> Op {
    Op::Delete(Delete { compare: Some(cas), ..Delete::default() })
}

impl Exchange<'_> {
    pub async fn run(self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        if !matches!(op, Op::Get(_)) && takes_steps(self.routes, self.link, op) {
            return Box::pin(self.write_in_steps(op, value)).await;
        }
        let reply = self.send(op, value).await?;
        match (op, self.link.peer()) {
            (Op::Get(Get { transparent: Some(reader), .. }), Some(peer)) if lacks_token(op, &reply.outcome) => {
                Box::pin(self.fetch_token(peer, op, *reader)).await
            }
            (_, Some(Peer::Memcached)) if self.routes.has_leases && lacks_token(op, &reply.outcome) => {
                Box::pin(Stock(self).vivify(op)).await
            }
            _ => Ok(reply),
        }
    }

    /// Sends the request that does what the client asked.
    pub async fn send(&self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        self.effort.send(self.routes, self.link, self.key, op, value, self.once).await
    }

    /// Sends a request that may be repeated.
    pub async fn ask(&self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        self.ask_for(self.key, op, value).await
    }

    pub async fn ask_for(&self, key: &[u8], op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        let answer = self.effort.send(self.routes, self.link, key, op, value, false).await;
        // What fails after the client's own request must not make that look unsent.
        answer.map_err(|loss| if self.effort.sent.get() { Loss::Unanswered } else { loss })
    }

    async fn write_in_steps(self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        if self.link.peer().is_none() {
            let ping = self.link.call(self.effort.engine.open_terms(), Command::Ping, false);
            self.effort.await_answer(self.link, ping).await.map_err(|_| Loss::Unsent)?;
        }
        match (self.link.peer().ok_or(Loss::Unsent)?, op) {
            (Peer::Memcached, _) if !self.link.side.node.get().lacks_cas => Stock(self).write(op, value).await,
            (Peer::Memcached, Op::Store(store)) => {
                self.send(&Op::Store(Store { transparent: None, ..*store }), value).await
            }
            (Peer::Classic { .. }, Op::Count(count)) => self.count_or_create(count).await,
            (Peer::EarlierCistern, Op::Store(store @ Store { transparent: Some(filler), .. })) => {
                self.fill_at_earlier(Store { transparent: None, ..*store }, filler, value).await
            }
            _ => self.send(op, value).await,
        }
    }

    async fn fetch_token(self, peer: Peer, read: &Op, reader: Reader) -> Result<Reply, Loss> {
        match peer {
            Peer::Memcached if !self.link.side.node.get().lacks_cas => Stock(self).note_miss(read, reader).await,
            Peer::EarlierCistern if reader.role != Role::Leaves => self.lease_at_earlier(reader).await.map(Reply::from),
            _ => Ok(Status::Miss.into()),
        }
    }

    /// A node of an earlier release has only `lease-get` and `lease-set`, whose token all readers then share.
    async fn lease_at_earlier(self, reader: Reader) -> Result<Outcome, Loss> {
        let get = Get { view: View::Lease, ..Get::peek(Fields::CAS.with(Fields::IDLE)) };
        let lease = self.ask(&Op::Get(get), &[]).await?.outcome;
        let is_awaited = reader.role != Role::Passes && lease.idle <= reader.wait_ms.div_ceil(1000);
        let turn = match (lease.won, is_awaited) {
            (true, _) => Turn::Won,
            // If a value has just come, the next look finds it.
            (_, true) => Turn::Waits,
            _ => Turn::Goes,
        };
        Ok(turn.miss(lease.cas))
    }

    async fn fill_at_earlier(self, store: Store, filler: &Filler, value: &[u8]) -> Result<Reply, Loss> {
        if store.mode == Mode::Add || filler.kept_in_doubt {
            return self.send(&Op::Store(store), value).await;
        }
        let fill = Op::Store(Store { mode: Mode::Fill, compare: Some(filler.token), ..store });
        let reply = self.send(&fill, value).await?;
        if reply.outcome.status != Status::NotStored {
            return Ok(reply);
        }
        self.effort.engine.counters().dropped_fills.add(1);
        self.remove_other_value(store, value).await?;
        Ok(as_if_stored(value))
    }

    /// Removes the key's value, and says whether it did. One that equals the set's only takes its TTL, and a lease stays.
    pub async fn remove_other_value(&self, store: Store, value: &[u8]) -> Result<bool, Loss> {
        let look = |fields: Fields| Op::Get(Get::peek(fields.with(Fields::CAS)));
        let found = self.ask(&look(Fields::FLAGS.with(Fields::SIZE)), &[]).await?.outcome;
        let is_same = (found.flags, found.size as usize) == (store.flags, value.len())
            && self.ask(&look(Fields::VALUE), &[]).await.is_ok_and(|reply| reply.value == value);
        if found.is_hit() && is_same {
            self.send(&Op::Store(Store { compare: Some(found.cas), ..store }), value).await?;
            return Ok(false);
        }
        Ok(found.is_hit() && self.ask(&remove(found.cas), &[]).await?.outcome.status == Status::Done)
    }
}
