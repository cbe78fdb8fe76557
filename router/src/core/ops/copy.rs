//! Reads, and the one way to copy: take a lease at the destination, read the source, fill under the lease.
//!
//! A request that finds the lease taken makes the same copy under the same token, and the first fill wins. So no one
//! waits for another, and no one goes on without the item.

use std::rc::Rc;

use arrayvec::ArrayVec;
use cistern_protocol::{Delete, Fields, Filler, Get, Mode, Op, Outcome, Status, Step, Store, Timing, Ttl, View};
use cistern_servermap::timing::READ_GRACE;

use super::Call;
use super::kinds::is_simple;
use crate::core::route::{Hop, MOST_SHARES, Path, Share, Slot};
use crate::link::Reply;
use crate::testing::{self, Flaw};

/// A fill is refused when another has come first or a write has. Either way the next look at the destination settles it.
const ROUNDS: usize = 3;

/// Reads all that a copy needs, or with no `value` just enough to know the item.
pub fn item(view: View, peek: bool, value: bool) -> Op {
    let (fields, timing) = (if value { Fields::ITEM } else { Fields::NONE }, Timing::default().then(Step::Report));
    Op::Get(Get { view, fields: fields.with(Fields::CAS), peek, timing, ..Get::default() })
}

/// Stores an item that was read, under a lease. It keeps the CAS value, so `gets` at one slot and `cas` at another agree.
pub fn fill(item: &Outcome, lease: &Outcome, unix_time: u32) -> Op {
    let (flags, ttl) = (item.flags, Ttl::from_remaining(item.ttl, unix_time));
    Op::Store(Store { mode: Mode::Fill, flags, ttl, compare: Some(lease.cas), new_cas: item.cas, ..Store::default() })
}

/// Gives a lease back. That leaves any stale value there, for the clients that ask for one.
pub fn release(lease: &Outcome) -> Op {
    Op::Delete(Delete { compare: Some(lease.cas), invalidate: lease.stale, ..Delete::default() })
}

impl<'a> Call<'a> {
    pub(super) async fn read(&self, path: &Path<'a>, share: Share<'a>, op: &Op) -> Reply {
        if let Op::Get(get) = op {
            let near = self.client.filter(|_| is_simple(get)).map(|client| share.copy_for(client));
            if let Some(found) = self.fetch(path, share, near, Some(get)).await.filter(|_| is_simple(get)) {
                return found;
            }
        }
        self.at_primary(share, op, &[]).await
    }

    /// Sends an op that leaves no debt if it is lost to the first copy that answers, or else to the gutter.
    pub(super) async fn at_primary(&self, share: Share<'a>, op: &Op, value: &[u8]) -> Reply {
        for copy in share.copies {
            if let Some(reply) = self.ask(copy, op, value).await {
                return reply;
            }
        }
        Box::pin(self.read_gutter(&share.copies[0], op, value)).await
    }

    /// Brings the item to the primary from wherever it is moving, and on to `near`. With nowhere to bring it from or
    /// to, it does nothing. `asked` is the client's read, if it is for one.
    pub(super) async fn fetch(
        &self,
        path: &Path<'a>,
        share: Share<'a>,
        near: Option<&'a Rc<Slot>>,
        asked: Option<&Get>,
    ) -> Option<Reply> {
        if path.is_copying() {
            self.engine().pass_gate(&self.routes.gate, self.effort.deadline).await;
        }
        let primary = share.primary();
        let mut places = ArrayVec::<_, { MOST_SHARES + 1 }>::new();
        places.extend(near.filter(|near| !Rc::ptr_eq(near, primary)).map(|slot| Hop { slot, borrowed: false }));
        places.push(Hop { slot: primary, borrowed: false });
        let own = places.len();
        places.extend(path.sources(primary));
        let (destinations, sources) = places.split_at(own.min(places.len() - 1));
        if destinations.is_empty() || (primary.id.is_adopted() && !Box::pin(self.is_in_any(sources)).await) {
            return None;
        }
        Box::pin(self.copy(destinations, sources, asked)).await
    }

    /// A lease on an old server is an empty item, which would make an `add` fail. So none is taken for an absent key.
    async fn is_in_any(&self, sources: &[Hop<'a>]) -> bool {
        for source in sources {
            if self.ask(source.slot, &item(View::Plain, true, false), &[]).await.is_some_and(|it| it.outcome.is_hit()) {
                return true;
            }
        }
        false
    }

    /// Brings a miss to the key's new owner, as an item is brought: take a token at the destination, and then ask the
    /// source what has followed the miss. A write that the source has not seen by then has yet to reach the destination.
    pub(super) async fn follow_miss(&self, path: &Path<'a>, primary: &'a Rc<Slot>, filler: Filler) -> Filler {
        let inquiry = Op::Get(Get { inquiry: Some(filler), ..Get::peek(Fields::NONE) });
        let ask = async |slot| self.ask(slot, &inquiry, &[]).await.unwrap_or_default().outcome;
        let here = ask(primary).await;
        for source in path.sources(primary).filter(|_| here.cas != 0 && !here.won && !here.waiting) {
            if self.engine().await_trust(READ_GRACE, self.effort.deadline).await
                && let there = ask(source.slot).await
                && (there.won || there.waiting)
            {
                testing::reached("a set follows its miss to a new node");
                return Filler { token: here.cas, overtaken: there.waiting, ..filler };
            }
        }
        filler
    }

    /// Copies the item from the primary to another copy of its share.
    pub async fn refill(&self, copy: &'a Rc<Slot>, primary: &'a Rc<Slot>) {
        if copy.is_serving() && copy.order() > primary.order() {
            let hop = |slot| [Hop { slot, borrowed: false }];
            Box::pin(self.copy(&hop(copy), &hop(primary), None)).await;
        }
    }

    /// Finds the item in the first place that has it, and fills the destinations before that one.
    async fn copy(&self, destinations: &[Hop<'a>], sources: &[Hop<'a>], asked: Option<&Get>) -> Option<Reply> {
        for _ in 0..ROUNDS {
            match self.copy_once(destinations, sources, asked).await {
                Ok(found) => return found,
                Err(Overtaken) => testing::reached("a copy is overtaken"),
            }
        }
        None
    }

    async fn copy_once(
        &self,
        destinations: &[Hop<'a>],
        sources: &[Hop<'a>],
        asked: Option<&Get>,
    ) -> Result<Option<Reply>, Overtaken> {
        let engine = self.engine();
        // Only a read that answers the client counts as a use of the item.
        let peek = asked.is_none_or(|get| get.peek || !is_simple(get) || get.timing.touch.is_some());
        let mut leases = ArrayVec::<_, 2>::new();
        let (mut found, mut borrowed, mut overtaken) = (None, false, false);
        for Hop { slot, .. } in destinations {
            let reply = self.at_destination(slot, &item(View::Lease, peek, asked.is_some()), &[]).await;
            let outcome = reply.outcome;
            if outcome.is_hit() {
                found = Some(reply);
                break;
            }
            if outcome.waiting {
                testing::reached("a request joins another's copy");
            }
            let joins = outcome.waiting && !testing::has(Flaw::CopyLoserGoesOn);
            leases.extend((outcome.won || joins).then_some((slot, outcome)));
        }
        for source in sources {
            // Whether the source has a debt is asked after the leases are taken. A writer that owes it waits for
            // every router to know so before it voids them.
            if found.is_none() && engine.await_trust(READ_GRACE, self.effort.deadline).await {
                let reply = self.ask(source.slot, &item(View::Plain, peek, true), &[]).await;
                (found, borrowed) = (reply.filter(|reply| reply.outcome.is_hit()), source.borrowed);
            }
        }
        for (slot, lease) in leases.into_iter().rev() {
            let Some(item) = &found else {
                if lease.won || slot.id.is_adopted() {
                    self.at_destination(slot, &release(&lease), &[]).await;
                }
                continue;
            };
            let fill = fill(&item.outcome, &lease, engine.host.unix_time());
            match self.at_destination(slot, &fill, &item.value).await.outcome.status {
                Status::Done => engine.counters().copies.add(1),
                status => (found, overtaken) = (None, !matches!(status, Status::Failed(_))),
            }
        }
        engine.counters().borrowed.add((found.is_some() && borrowed && asked.is_some()).into());
        if overtaken { Err(Overtaken) } else { Ok(found) }
    }

    /// A destination that is out of service is filled through its gutter, if it has an outage to name the entry.
    async fn at_destination(&self, slot: &Rc<Slot>, op: &Op, value: &[u8]) -> Reply {
        match self.ask(slot, op, value).await {
            Some(reply) => reply,
            None => Box::pin(self.in_open_gutter(slot, op, value)).await.unwrap_or_default(),
        }
    }
}

/// A fill was refused.
struct Overtaken;
