//! One window's worth of a client's requests.
//!
//! All that can go straight to one node are sent first, with no allocation. The rest, and any that failed, then go
//! through `ops`: one after another for each key, and side by side across keys. Replies leave in the client's order.

mod leases;

use std::collections::BTreeMap;
use std::rc::Rc;

use cistern_protocol::{Control, Decoder, Delete, Fault, Message, Op, Outcome, Request, Status, Style, encode};
use cistern_servermap::hash::routing_hash;
use futures::StreamExt;

use super::window::SMALLEST;
use crate::core::ops::{Origin, in_role, is_conditional, is_news, is_repeatable, lacks_token};
use crate::core::route::{Routes, Slot};
use crate::counters::Counters;
use crate::link::{Answer, Command, Loss, Mailbox, Reply};

/// How many keys of a batch are in `ops` at one time, if memory is not short, and about what each takes there.
const CONCURRENCY: usize = 256;
const BYTES_IN_OPS: usize = 12 << 10;

#[derive(Default)]
pub struct Batch<'a> {
    entries: Vec<Entry<'a>>,
    /// Some request is a write.
    writes: bool,
    /// Its request was taken for too large only because there was no memory to read it into.
    pub lacked_room: bool,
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
    /// The next answer is a miss that waits for another's fill.
    UpToWaiting,
    /// All but this last command.
    Control(Control<'a>, Style<'a>),
    /// A request with no reply has failed, which only closing the connection can tell.
    Failed,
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

    /// The memory that it keeps.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Entry>()
    }

    fn requests(&self) -> impl Iterator<Item = (usize, &Request<'a>)> {
        self.entries.iter().enumerate().filter_map(|(index, entry)| match &entry.message {
            Message::Request(request) => Some((index, request)),
            _ => None,
        })
    }

    #[inline]
    pub fn has_blind_write(&self) -> bool {
        self.writes && self.requests().any(|(_, request)| request.op.is_write() && request.style.is_quiet())
    }

    /// For a connection that can no longer be answered. Reads are of no use then. A client that waits for the answer to
    /// an `incr` or an `add` will see the connection end and may send it again, so it must not have run here.
    pub fn drop_unanswerable(&mut self) {
        self.entries.retain(|entry| match &entry.message {
            Message::Request(Request { op, style, .. }) => op.is_write() && (style.is_quiet() || !is_conditional(op)),
            _ => true,
        });
    }

    /// For a client that has gone. It may have written elsewhere since, so its sets only remove their keys.
    pub fn keep_invalidations(&mut self) {
        self.entries.retain_mut(|entry| match &mut entry.message {
            Message::Request(Request { op: Op::Delete(_) | Op::Oversized { .. }, .. }) => true,
            Message::Request(Request { op, value, .. }) if is_news(op) && !is_repeatable(op) && !is_conditional(op) => {
                (*op, *value) = (Op::Delete(Delete::default()), &[]);
                true
            }
            Message::Request(_) => false,
            _ => true,
        });
    }

    pub fn skip_deferred(&mut self, index: usize) {
        self.entries[index].late = Some(Box::new(Status::Miss.into()));
    }

    /// An empty batch for other input, which keeps this one's allocation.
    pub fn reuse<'b>(mut self) -> Batch<'b> {
        self.entries.clear();
        Batch {
            entries: self.entries.into_iter().map(|_| unreachable!("the batch is empty")).collect(),
            writes: false,
            lacked_room: false,
        }
    }

    /// Decodes up to `window` messages, and returns the bytes that they took.
    ///
    /// A read may be repeated after the rest of its batch, so the batch ends before a write to a key that it has read.
    pub fn fill(
        &mut self,
        decoder: &mut Decoder,
        input: &'a [u8],
        window: usize,
        routes: &Routes,
        cluster: &str,
    ) -> usize {
        let home = routes.cluster_named(cluster);
        let (mut taken, mut read) = (0, Filter::default());
        while self.entries.len() < window {
            let before = *decoder;
            let Some((message, length)) = decoder.next(&input[taken..]) else { break };
            let mut hash = 0;
            if let Message::Request(request) = &message {
                hash = routing_hash(routes.without_prefix(home, &request.key));
                if request.op.is_write() && read.may_have(hash) {
                    *decoder = before;
                    break;
                }
                self.writes |= request.op.is_write();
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
    pub async fn execute(&mut self, origin: Origin<'_>, mailbox: &Rc<Mailbox>) -> bool {
        mailbox.reset(self.len());
        let (is_trusted, routes) = (origin.engine.trusts_map(origin.began), origin.engine.routes());
        let has_leases = routes.has_leases || !origin.leases.is_empty();
        if has_leases {
            self.add_leases(origin, &routes);
        }
        if let Some(routes) = Some(routes).filter(|_| is_trusted) {
            self.send_direct(0..self.len(), origin, &routes, mailbox);
            mailbox.gathered().await;
            if self.writes {
                self.follow_up(origin, routes, mailbox).await;
            }
        }
        let congested = self.finish_rest(0..self.len(), origin, mailbox).await;
        if has_leases {
            self.note_answers(0..self.len(), origin, mailbox);
        }
        if self.writes && !origin.siblings.are_told() {
            Box::pin(origin.siblings.await_briefly(origin.engine)).await;
        }
        congested
    }

    /// Answers those of the requests that going straight to a node has not. Returns whether they met congestion.
    async fn finish_rest(&self, indices: impl Iterator<Item = usize>, origin: Origin<'_>, mailbox: &Mailbox) -> bool {
        let (mut congested, mut unfinished) = (false, Vec::new());
        for index in indices {
            let (entry, answer) = (&self.entries[index], &mailbox.contents().answers[index]);
            let Message::Request(Request { op, .. }) = &entry.message else { continue };
            congested |= matches!(answer, Answer::Deferred { .. } | Answer::Lost(Loss::Unanswered));
            let finished = match answer {
                Answer::Got(outcome, _) => {
                    outcome.status != Status::Miss || !(entry.miss_goes_on || lacks_token(op, outcome))
                }
                Answer::None | Answer::Lost(_) | Answer::Waiting { .. } => false,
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

    fn send_direct(
        &mut self,
        indices: impl Iterator<Item = usize>,
        origin: Origin<'_>,
        routes: &Routes,
        mailbox: &Rc<Mailbox>,
    ) {
        let (engine, home, mut nodes) = (origin.engine, routes.cluster_named(origin.cluster), 0);
        let terms = engine.terms(routes, engine.deadline(origin.began));
        // A request must not overtake an earlier one for its key that has been left to `ops`.
        let mut held_back = Filter::default();
        for index in indices {
            let (entry, index) = (&mut self.entries[index], index as u32);
            let Message::Request(request) = &entry.message else { continue };
            let Some(direct) =
                origin.direct(routes, home, request, entry.hash).filter(|_| !held_back.may_have(entry.hash))
            else {
                held_back.insert(entry.hash);
                continue;
            };
            mailbox.expect(index, !matches!(request.op, Op::Get(_)));
            // Only the slot that takes the key's writes gives its tokens.
            let op = if direct.miss_goes_on { &in_role(&request.op, None) } else { &request.op };
            direct.link.send(terms, Command::Op(direct.key, op, request.value), mailbox, index);
            nodes += u64::from(direct.slot.last_batch.replace(origin.began) != origin.began);
            entry.miss_goes_on = direct.miss_goes_on;
            if request.op.is_write() {
                entry.sent_to = Some(direct.slot.clone());
            }
        }
        if nodes > 0 {
            engine.counters().fan_out.record(nodes);
        }
    }

    /// Does what is left of the writes that a node has answered. It drops the routes, which would hold up the next map.
    async fn follow_up(&self, origin: Origin<'_>, routes: Rc<Routes>, mailbox: &Mailbox) {
        let (slow, mut done) = (origin.is_slow(), Vec::new());
        for (index, request) in self.requests().filter(|(_, request)| is_news(&request.op)) {
            if let Answer::Got(outcome, _) = mailbox.contents().answers[index] {
                origin.tell_siblings(&routes, &request.key, &request.op, outcome.status);
                done.extend(slow.then_some((index as u32, &*request.key)));
            }
        }
        let make_good = async |(index, key)| {
            if let Err(fault) = origin.make_good(routes.clone(), key).await {
                mailbox.expect(index, true);
                mailbox.deliver(index, &fault.into(), &[]);
            }
        };
        if slow {
            Box::pin(futures::stream::iter(done).for_each_concurrent(CONCURRENCY, make_good)).await;
        }
    }

    /// Runs requests through `ops`. Each comes with whether its first attempt may have reached a node.
    async fn finish(&self, unfinished: Vec<(usize, bool)>, origin: Origin<'_>, mailbox: &Mailbox) {
        let mut by_key = BTreeMap::<u64, Vec<_>>::new();
        for (index, unanswered) in unfinished {
            by_key.entry(self.entries[index].hash).or_default().push((index, unanswered));
        }
        let run_in_order = async |requests: Vec<(usize, bool)>| {
            for (index, unanswered) in requests {
                let Entry { message: Message::Request(Request { key, op, value, style }), sent_to, .. } =
                    &self.entries[index]
                else {
                    continue;
                };
                // A client that expects no answer may hang up at once, and still means its write.
                let origin =
                    if style.is_quiet() && op.is_write() { Origin { hung_up: &|| false, ..origin } } else { origin };
                let reply = origin.run(key, op, value, sent_to.as_ref().filter(|_| unanswered)).await;
                mailbox.expect(index as u32, !matches!(op, Op::Get(_)));
                mailbox.deliver(index as u32, &reply.outcome, &reply.value);
            }
        };
        let budget = &origin.engine.budget;
        let concurrency = if budget.is_roomy() { CONCURRENCY } else { SMALLEST }.min(by_key.len());
        let _hold = budget.hold(concurrency * BYTES_IN_OPS);
        futures::stream::iter(by_key.into_values()).for_each_concurrent(concurrency, run_in_order).await;
    }

    pub async fn fetch_deferred(&mut self, index: usize, origin: Origin<'_>, mailbox: &Mailbox) {
        let (entry, answer) = (&mut self.entries[index], mailbox.contents().answers[index].clone());
        if let (Message::Request(request), Answer::Deferred { size, lease }) = (&entry.message, answer) {
            let mut reply = origin.fetch_deferred(&request.key, &request.op, size).await;
            let outcome = &mut reply.outcome;
            if outcome.waiting && lease == Some(outcome.cas) {
                (outcome.won, outcome.waiting) = (true, false);
            }
            if let Op::Get(get) = &request.op {
                origin.note_answer(&origin.engine.routes(), &request.key, get, outcome);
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
        origin: Origin<'_>,
    ) -> Rendered<'a> {
        let (contents, counters) = (mailbox.contents(), origin.engine.counters());
        for entry in &mut self.entries[*next..] {
            let answer = &contents.answers[*next];
            match &entry.message {
                Message::Request(request) => {
                    let late = entry.late.take();
                    let (outcome, value) = match (answer, &late) {
                        (Answer::Got(outcome, _), _)
                            if outcome.waiting && origin.waits_until(&request.op, outcome).is_some() =>
                        {
                            return Rendered::UpToWaiting;
                        }
                        (Answer::Got(outcome, range), _) => {
                            (outcome, contents.values.get(range.clone()).unwrap_or_default())
                        }
                        (_, Some(reply)) => (&reply.outcome, &reply.value[..]),
                        (_, None) => {
                            let has_value =
                                |answer: &Answer| matches!(answer, Answer::Got(_, range) if !range.is_empty());
                            if !contents.answers[*next..].iter().any(has_value) {
                                drop(contents);
                                mailbox.drop_values();
                            }
                            return Rendered::UpToDeferred;
                        }
                    };
                    let shed = self.lacked_room && outcome.status == Status::Failed(Fault::TooLarge);
                    let outcome = if shed { &Fault::OutOfMemory.into() } else { outcome };
                    count(counters, &request.op, outcome);
                    let fault = if let Status::Failed(fault) = outcome.status { Some(fault) } else { None };
                    if matches!(request.style, Style::Text { noreply: true, .. })
                        && fault.is_some_and(Fault::breaks_noreply)
                    {
                        return Rendered::Failed;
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

#[inline]
fn count(counters: &Counters, op: &Op, outcome: &Outcome) {
    counters.outcomes.count(op, outcome);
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
