//! One window's worth of a client's requests.
//!
//! All that can go straight to one node are sent first, with no allocation. The rest, and any that failed, then go
//! through `ops`: one after another for each key, and side by side across keys. Replies leave in the client's order.

use std::collections::HashMap;
use std::rc::Rc;

use cistern_protocol::{Control, Decoder, Fault, Message, Op, Outcome, Request, Status, Style, encode};
use cistern_servermap::hash::routing_hash;
use futures::StreamExt;

use super::Worker;
use crate::link::{Answer, Link, Loss, Mailbox, Reply};
use crate::metrics::Counters;
use crate::ops::{self, Origin};
use crate::route::{Audience, Slot};

/// How many keys of a batch are in `ops` at one time.
const CONCURRENCY: usize = 256;

#[derive(Default)]
pub struct Batch<'a> {
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    message: Message<'a>,
    /// Of the key without its routing prefix.
    hash: u64,
    /// The slot that it went straight to, if it is a write.
    sent_to: Option<Rc<Slot>>,
    /// A miss at the first slot is not the answer.
    miss_goes_on: bool,
    /// A deferred answer that has been fetched again.
    late: Option<Box<Reply>>,
}

/// How far [`Batch::render`] got.
pub enum Rendered<'a> {
    All,
    /// The next answer must be fetched again.
    UpToDeferred,
    /// All but this last command.
    Control(Control<'a>, Style<'a>),
    Close,
}

/// A set of key hashes that may say yes to a few that are not in it.
#[derive(Default)]
struct Filter([u64; 32]);

impl Filter {
    fn insert(&mut self, hash: u64) {
        self.0[hash as usize % 32] |= 1 << (hash >> 58);
    }

    fn may_have(&self, hash: u64) -> bool {
        self.0[hash as usize % 32] >> (hash >> 58) & 1 == 1
    }
}

impl<'a> Batch<'a> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Waits for the router's verdict on whether it may run this batch.
    pub async fn may_run(&self, worker: &Rc<Worker>) -> bool {
        let writes = |entry: &Entry| matches!(&entry.message, Message::Request(request) if ops::is_news(&request.op));
        if self.entries.iter().any(writes) { worker.may_write().await } else { worker.may_serve().await }
    }

    /// An empty batch for other input, which keeps this one's allocation.
    pub fn reuse<'b>(mut self) -> Batch<'b> {
        self.entries.clear();
        Batch { entries: self.entries.into_iter().map(|_| unreachable!("the batch is empty")).collect() }
    }

    /// Decodes up to `window` messages, and returns the bytes that they took.
    ///
    /// A read may be repeated after the rest of its batch, so the batch ends before a write to a key that it has read.
    pub fn fill(&mut self, decoder: &mut Decoder, input: &'a [u8], window: usize) -> usize {
        let (mut taken, mut read) = (0, Filter::default());
        while self.entries.len() < window {
            let before = *decoder;
            let Some((message, length)) = decoder.next(&input[taken..]) else { break };
            let mut hash = 0;
            if let Message::Request(request) = &message {
                hash = routing_hash(crate::route::without_prefix(&request.key));
                if request.op.is_write() && read.may_have(hash) {
                    *decoder = before;
                    break;
                }
                if matches!(request.op, Op::Get(_) | Op::Inspect) {
                    read.insert(hash);
                }
            }
            taken += length;
            let last = matches!(message, Message::Control(..) | Message::Close(_));
            self.entries.push(Entry { message, hash, sent_to: None, miss_goes_on: false, late: None });
            if last {
                break;
            }
        }
        taken
    }

    /// Gets every request an answer in `mailbox`. Returns whether the batch met congestion.
    pub async fn execute(&mut self, origin: Origin<'_>, mailbox: &Rc<Mailbox>, trusted: bool) -> bool {
        mailbox.reset(self.entries.len());
        self.send_direct(origin, mailbox, trusted);
        mailbox.gathered().await;

        let (mut congested, mut unfinished) = (false, Vec::new());
        for (index, (entry, answer)) in self.entries.iter().zip(&mailbox.contents().answers).enumerate() {
            congested |= matches!(answer, Answer::Deferred { .. } | Answer::Lost(Loss::Unanswered));
            let finished = match answer {
                Answer::Got(outcome, _) => !(entry.miss_goes_on && outcome.status == Status::Miss),
                Answer::None => !matches!(entry.message, Message::Request(_)),
                Answer::Lost(_) | Answer::Waiting { .. } => false,
                Answer::Deferred { .. } => true,
            };
            if !finished {
                unfinished.push((index, matches!(answer, Answer::Lost(Loss::Unanswered))));
            }
        }
        if !unfinished.is_empty() {
            Box::pin(self.finish(unfinished, origin, mailbox)).await;
            congested |= mailbox.contents().answers.iter().any(|answer| matches!(answer, Answer::Deferred { .. }));
        }
        congested
    }

    /// The writes that are about to be acknowledged, by index and key.
    pub fn writes(&self, mailbox: &Mailbox) -> Vec<(u32, &[u8])> {
        let contents = mailbox.contents();
        let answered = (0..).zip(&self.entries).zip(&contents.answers);
        let writes = answered.filter_map(|((index, entry), answer)| match (&entry.message, answer) {
            (_, Answer::Got(Outcome { status: Status::Failed(fault), .. }, _)) if fault.breaks_noreply() => None,
            (Message::Request(Request { key, op, .. }), _) if ops::is_news(op) => Some((index, &**key)),
            _ => None,
        });
        writes.collect()
    }

    fn send_direct(&mut self, origin: Origin<'_>, mailbox: &Rc<Mailbox>, trusted: bool) {
        let (batch, mut nodes) = (origin.worker.next_sequence(), 0);
        // A request must not overtake an earlier one for its key that has been left to `ops`.
        let mut held_back = Filter::default();
        for (index, entry) in (0..).zip(&mut self.entries) {
            let Message::Request(request) = &entry.message else { continue };
            if !trusted {
                let refusal = ops::refusal(&request.op, Fault::Isolated);
                mailbox.expect(index, true);
                mailbox.deliver(index, &refusal.outcome, &[]);
                continue;
            }
            let Some(direct) = direct(origin, request, entry.hash).filter(|_| !held_back.may_have(entry.hash)) else {
                held_back.insert(entry.hash);
                continue;
            };
            direct.link.send(direct.key, &request.op, request.value, mailbox, index);
            nodes += u64::from(direct.slot.last_batch.replace(batch) != batch);
            entry.miss_goes_on = direct.miss_goes_on;
            if request.op.is_write() {
                entry.sent_to = Some(direct.slot.clone());
            }
        }
        if nodes > 0 {
            origin.worker.counters().fan_out.record(nodes);
        }
    }

    /// Runs requests through `ops`. Each comes with whether its first attempt may have reached a node.
    async fn finish(&self, unfinished: Vec<(usize, bool)>, origin: Origin<'_>, mailbox: &Mailbox) {
        let mut by_key = HashMap::<u64, Vec<_>>::new();
        for (index, unanswered) in unfinished {
            by_key.entry(self.entries[index].hash).or_default().push((index, unanswered));
        }
        let run_in_order = async |requests: Vec<(usize, bool)>| {
            for (index, unanswered) in requests {
                let Entry { message: Message::Request(Request { key, op, value, .. }), sent_to, .. } =
                    &self.entries[index]
                else {
                    continue;
                };
                let reply = match sent_to.as_ref().filter(|_| unanswered) {
                    Some(slot) => origin.resume(slot, key, op, value).await,
                    None => origin.run(key, op, value).await,
                };
                mailbox.expect(index as u32, !matches!(op, Op::Get(_)));
                mailbox.deliver(index as u32, &reply.outcome, &reply.value);
            }
        };
        futures::stream::iter(by_key.into_values()).for_each_concurrent(CONCURRENCY, run_in_order).await;
    }

    pub async fn fetch_deferred(&mut self, index: usize, origin: Origin<'_>, mailbox: &Mailbox) {
        let entry = &mut self.entries[index];
        if let Message::Request(request) = &entry.message {
            let mut reply = origin.run(&request.key, &request.op, request.value).await;
            let outcome = &mut reply.outcome;
            if let Answer::Deferred { lease: Some(token) } = mailbox.contents().answers[index]
                && outcome.waiting
                && outcome.cas == token
            {
                (outcome.won, outcome.waiting) = (true, false);
            }
            entry.late = Some(Box::new(reply));
        }
    }

    /// Writes replies from the one at `next` on.
    pub fn render(
        &mut self,
        next: &mut usize,
        mailbox: &Mailbox,
        out: &mut Vec<u8>,
        muted: &mut bool,
        counters: &Counters,
    ) -> Rendered<'a> {
        let contents = mailbox.contents();
        for (entry, answer) in self.entries.iter_mut().zip(&contents.answers).skip(*next) {
            match &entry.message {
                Message::Request(request) => {
                    let late = entry.late.take();
                    let (outcome, value) = match (answer, &late) {
                        (Answer::Got(outcome, range), _) => (outcome, &contents.values[range.clone()]),
                        (_, Some(reply)) => (&reply.outcome, &reply.value[..]),
                        (_, None) => return Rendered::UpToDeferred,
                    };
                    count(counters, &request.op, outcome);
                    let fault = if let Status::Failed(fault) = outcome.status { Some(fault) } else { None };
                    if matches!(request.style, Style::Text { noreply: true, .. })
                        && fault.is_some_and(Fault::breaks_noreply)
                    {
                        return Rendered::Close;
                    }
                    if !*muted {
                        encode::reply(out, request, outcome, value);
                    }
                    *muted = (*muted || fault.is_some()) && request.style.continues();
                }
                Message::Reply(reply) => out.extend_from_slice(reply),
                Message::Control(control, style) => return Rendered::Control(*control, *style),
                Message::Close(reply) => {
                    out.extend_from_slice(reply);
                    return Rendered::Close;
                }
            }
            *next += 1;
        }
        Rendered::All
    }
}

struct Direct<'a> {
    link: Rc<Link>,
    slot: &'a Rc<Slot>,
    key: &'a [u8],
    miss_goes_on: bool,
}

/// Where a request can be sent with nothing else to do first.
#[inline]
fn direct<'a>(origin: Origin<'a>, request: &'a Request<'_>, hash: u64) -> Option<Direct<'a>> {
    let Ok((Audience::One(cluster), key)) = origin.routes.address(origin.home, &request.key) else { return None };
    let (pool, slot, more) = match (origin.routes.sole_slot(cluster, key, hash), &request.op) {
        (Some((pool, slot)), _) => (pool, slot, false),
        (None, Op::Get(get)) if !request.op.is_write() && ops::is_simple(get) => {
            let path = origin.routes.path(cluster, key, hash);
            let share = path.serving?;
            let slot = share.copy_for(origin.client);
            let more = path.is_copying() || !Rc::ptr_eq(slot, share.primary());
            (!(more && get.leases())).then_some((share.pool, slot, more))?
        }
        (None, _) => return None,
    };
    let transparent = pool.lease_wait.is_some();
    let settles_a_miss = transparent && matches!(request.op, Op::Store(_) | Op::Count(_)) && !origin.leases.is_empty();
    if settles_a_miss || !pool.fits(key, request.value) {
        return None;
    }
    let miss_goes_on = more || (transparent && matches!(&request.op, Op::Get(get) if ops::takes_lease(get)));
    Some(Direct { link: slot.serving()?, slot, key, miss_goes_on })
}

#[inline]
fn count(counters: &Counters, op: &Op, outcome: &Outcome) {
    match op {
        Op::Get(_) => {
            counters.gets.add(1);
            counters.hits.add(outcome.is_hit().into());
        }
        Op::Store(_) => counters.stores.add(1),
        Op::Delete(_) => counters.deletes.add(1),
        _ => counters.others.add(1),
    }
    if matches!(outcome.status, Status::Failed(fault) if fault.line().starts_with("SERVER")) {
        counters.errors.add(1);
    }
}
