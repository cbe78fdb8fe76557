//! Reads, and the one way to copy: take a lease at the destination, read the source, fill under the lease.

use std::rc::Rc;

use arrayvec::ArrayVec;
use cistern_protocol::{Delete, Fields, Get, Mode, Op, Outcome, Status, Step, Store, Timing, Ttl, View};

use super::{Call, unix_now};
use crate::link::Reply;
use crate::route::{Hop, Path, Share, Slot};

/// Whether any copy of an item answers this read as well as the primary does.
pub fn is_simple(get: &Get) -> bool {
    get.timing.refresh.is_none()
        && (get.view == View::Lease || !(get.fields.has(Fields::FETCHED) || get.fields.has(Fields::IDLE)))
}

/// Reads all that a copy needs.
fn whole_item(view: View, peek: bool) -> Op {
    let timing = Timing::default().then(Step::Report);
    Op::Get(Get { view, fields: Fields::ITEM.with(Fields::CAS), peek, timing, new_cas: 0 })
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
        self.read_gutter(&share.copies[0], op, value).await
    }

    async fn ask(&self, slot: &Slot, op: &Op, value: &[u8]) -> Option<Reply> {
        slot.serving()?.call(self.key, op, value).await.ok()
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
        let primary = share.primary();
        let mut places = ArrayVec::<_, 5>::new();
        places.extend(near.filter(|near| !Rc::ptr_eq(near, primary)).map(|slot| Hop { slot, borrowed: false }));
        places.push(Hop { slot: primary, borrowed: false });
        let own = places.len();
        places.extend(path.sources(primary));
        let (destinations, sources) = places.split_at(own.min(places.len() - 1));
        if destinations.is_empty() { None } else { self.copy(destinations, sources, asked).await }
    }

    /// Copies the item from the primary to another copy of its share.
    pub(super) async fn refill(&self, copy: &'a Rc<Slot>, primary: &'a Rc<Slot>) {
        if copy.is_serving() && copy.order() > primary.order() {
            self.copy(&[Hop { slot: copy, borrowed: false }], &[Hop { slot: primary, borrowed: false }], None).await;
        }
    }

    /// Finds the item in the first place that has it, and fills the destinations before that one.
    async fn copy(&self, destinations: &[Hop<'a>], sources: &[Hop<'a>], asked: Option<&Get>) -> Option<Reply> {
        // Only a read that answers the client counts as a use of the item.
        let peek = asked.is_none_or(|get| get.peek || !is_simple(get) || get.timing.touch.is_some());
        let mut leases = ArrayVec::<_, 2>::new();
        let (mut found, mut borrowed) = (None, false);
        for Hop { slot, .. } in destinations {
            let reply = self.at_destination(slot, &whole_item(View::Lease, peek), &[]).await;
            if reply.outcome.is_hit() {
                found = Some(reply);
                break;
            }
            leases.extend(reply.outcome.won.then_some((slot, reply.outcome.cas, reply.outcome.stale)));
        }
        for source in sources {
            // Whether the source has a debt is asked after the leases are taken. A writer that owes it waits for
            // every router to know so before it voids them.
            if found.is_none() && self.worker.may_serve().await {
                let reply = self.ask(source.slot, &whole_item(View::Plain, peek), &[]).await;
                (found, borrowed) = (reply.filter(|reply| reply.outcome.is_hit()), source.borrowed);
            }
        }
        for (slot, token, stale) in leases.into_iter().rev() {
            let Some(item) = &found else {
                // Giving the lease back leaves any stale value there, for the clients that ask for one.
                let release = Delete { compare: Some(token), invalidate: stale, ..Delete::default() };
                self.at_destination(slot, &Op::Delete(release), &[]).await;
                continue;
            };
            // The copy keeps the CAS value, so that `gets` at one slot and `cas` at another agree.
            let Outcome { flags, ttl, cas, .. } = item.outcome;
            let ttl = Ttl::from_remaining(ttl, unix_now());
            let fill = Store { mode: Mode::Fill, flags, ttl, compare: Some(token), new_cas: cas, ..Store::default() };
            if self.at_destination(slot, &Op::Store(fill), &item.value).await.outcome.status == Status::Done {
                self.worker.counters().copies.add(1);
            } else {
                found = None;
            }
        }
        self.worker.counters().borrowed.add((found.is_some() && borrowed && asked.is_some()).into());
        found
    }

    /// A destination that is out of service is filled through its gutter, if it has an outage to name the entry.
    async fn at_destination(&self, slot: &Rc<Slot>, op: &Op, value: &[u8]) -> Reply {
        match self.ask(slot, op, value).await {
            Some(reply) => reply,
            None => self.in_open_gutter(slot, op, value).await.unwrap_or_default(),
        }
    }
}
