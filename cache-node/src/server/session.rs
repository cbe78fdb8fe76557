//! Runs one client's commands: bytes in, bytes out, no I/O.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use cistern_protocol::link::{self, Greeting, Probe, Receipt};
use cistern_protocol::{Control, Decoder, Fault, Message, Op, Payload, Request, Stamp, Style, Ttl, encode};

use super::links::{HangUp, Link};
use super::walk::Walk;
use crate::node::{Node, Traffic};
use crate::report;
use crate::store::{Hash, Time};

/// A turn ends once its replies reach this size, so a connection holds at most this and one item.
pub(super) const OUTPUT_LIMIT: usize = 128 << 10;
/// How many requests have their cache misses overlapped.
const BATCH: usize = 32;
/// While a request is arriving on a link, the router hears so this often.
const MORE_INTERVAL_MS: u64 = 20;

pub(super) const FULL: &[u8] = b"ERROR Too many open connections\r\n";

/// How much a turn may send.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub output: usize,
    pub value: usize,
}

impl Limits {
    pub const NONE: Self = Self { output: OUTPUT_LIMIT, value: usize::MAX };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// The input holds no more whole commands.
    Hungry,
    /// There is more to do without more input.
    Yielded,
    /// The next reply has a value that is over the turn's limit.
    Starved,
    /// The connection is to close once the replies are sent.
    Finished,
}

pub(super) struct Session {
    decoder: Decoder,
    /// `None` over UDP.
    hang_up: Option<HangUp>,
    link: Option<Arc<Link>>,
    stamp: Option<Stamp>,
    /// When a request that is still arriving began to, or the router last heard of it.
    arriving: Option<Time>,
    /// It has a spare place, and must show by its first command that it is a router or the operator.
    pub on_trial: bool,
    walk: Option<Box<Walk>>,
    access: Access,
    /// The client may reset, retain, drop and leave.
    in_control: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Full,
    /// Over UDP.
    Gets,
    /// In plaintext, on a node with TLS. That is how the operator comes, which has no certificate.
    ControlOnly,
}

/// A request that has been decoded ahead, and the place in the input after it.
struct Pending<'a> {
    request: Request<'a>,
    hash: Hash,
    taken: usize,
    decoder: Decoder,
}

impl Session {
    pub fn new(node: &Node, hang_up: Option<HangUp>) -> Self {
        let access = if hang_up.is_some() { Access::Full } else { Access::Gets };
        let decoder = Decoder::new(node.store.settings().item_limit);
        let (in_control, (link, stamp, arriving, walk)) = (node.security.control_tokens.is_none(), Default::default());
        Self { decoder, hang_up, link, stamp, arriving, on_trial: false, walk, access, in_control }
    }

    /// The most bytes that the unfinished command can take, of which `held` have come.
    pub fn longest_command(&self, held: usize) -> usize {
        self.decoder.longest_command(held)
    }

    pub fn is_link(&self) -> bool {
        self.link.is_some()
    }

    /// Why the link's requests are not to be run, if so. Ask while holding the link's permit.
    #[inline]
    fn refusal(&self, node: &Node, now: Time) -> Option<Fault> {
        let stamp = self.stamp.as_ref()?;
        (stamp.epoch < node.links.floor()).then_some(Fault::Outdated).or((now.0 > stamp.until).then_some(Fault::Late))
    }

    #[cold]
    fn report_progress(&mut self, out: &mut Vec<u8>, now: Time) {
        let since = self.arriving.get_or_insert(now);
        if now.0 >= since.0 + MORE_INTERVAL_MS && self.link.as_ref().is_some_and(|link| link.hello.version >= 2) {
            *since = now;
            out.extend_from_slice(link::MORE);
        }
    }

    pub fn restrict_to_control(&mut self) {
        self.access = Access::ControlOnly;
        // A store is then refused at its first line, with no value buffered.
        self.decoder.set_item_limit(0);
    }

    /// Answers the commands at the start of `input`. Returns how many bytes they took, and why it stopped.
    pub fn serve(
        &mut self,
        node: &Node,
        traffic: &Traffic,
        input: &[u8],
        out: &mut Vec<u8>,
        now: Time,
        limits: Limits,
    ) -> (usize, Stop) {
        let mut batch = ArrayVec::<Pending<'_>, BATCH>::new();
        let mut taken = 0;
        while out.len() < limits.output {
            if let Some(walk) = &mut self.walk {
                if !walk.advance(node, out, now) {
                    break;
                }
                self.walk = None;
            }
            let (mut other, mut hungry, mut done) = (None, false, (taken, self.decoder));
            while !batch.is_full() && other.is_none() && !hungry {
                let Some((message, length)) = self.decoder.next(&input[taken..]) else {
                    hungry = true;
                    continue;
                };
                taken += length;
                match message {
                    Message::Request(request)
                        if (self.access == Access::Full && !self.on_trial)
                            || (self.access == Access::Gets
                                && matches!(request.op, Op::Get(_) if !request.op.is_write())) =>
                    {
                        batch.push(Pending {
                            hash: node.store.hash(&request.key),
                            request,
                            taken,
                            decoder: self.decoder,
                        });
                    }
                    message => other = Some(message),
                }
            }

            let link = self.link.clone();
            let mut permit = None;
            if let Some(link) = &link {
                permit = link.enter();
                if permit.is_none() {
                    return (taken, Stop::Finished);
                }
            }
            if batch.len() > 1 {
                node.store.prefetch(batch.iter().map(|pending| pending.hash));
            }
            let refusal = self.refusal(node, now);
            for Pending { request, hash, taken, decoder } in &batch {
                let answered = if let Some(fault) = refusal {
                    encode::reply(out, request, &fault.into(), &[][..]);
                    true
                } else {
                    node.store.execute((&request.key, *hash), &request.op, request.value, now, |outcome, value| {
                        // Only a read has a value, and it can be run again unless it has won a lease.
                        if value.size() > limits.value && !outcome.won {
                            return false;
                        }
                        encode::reply(out, request, outcome, value);
                        if let Some(sampler) = &traffic.sampler {
                            sampler.observe(request, *hash, outcome, now);
                        }
                        true
                    })
                };
                if answered {
                    done = (*taken, *decoder);
                }
                if !answered || out.len() >= limits.output {
                    self.decoder = done.1;
                    return (done.0, if answered { Stop::Yielded } else { Stop::Starved });
                }
            }
            batch.clear();
            if let Some(Message::Control(Control::Flush(delay), style)) =
                other.take_if(|message| link.is_some() && matches!(message, Message::Control(Control::Flush(_), _)))
            {
                encode::done(out, style, refusal.map_or(Ok(()), Err).inspect(|()| flush(node, delay, now)));
            }
            drop(permit);

            if other.is_some_and(|message| !self.answer(node, message, out, now)) {
                return (taken, Stop::Finished);
            }
            if hungry {
                self.arriving = self.arriving.filter(|_| taken == 0);
                if taken < input.len() {
                    self.report_progress(out, now);
                }
                return (taken, Stop::Hungry);
            }
        }
        (taken, Stop::Yielded)
    }

    /// Answers anything but a request that can be batched. Returns whether the connection stays open.
    fn answer(&mut self, node: &Node, message: Message<'_>, out: &mut Vec<u8>, now: Time) -> bool {
        if self.on_trial && !matches!(message, Message::Control(Control::Hello(_) | Control::Probe, _)) {
            node.rejected_connections.add(1);
            out.extend_from_slice(FULL);
            return false;
        }
        self.on_trial = false;
        if self.access == Access::ControlOnly && needs_tls(&message) {
            out.extend_from_slice(b"CLIENT_ERROR this node needs TLS\r\n");
            return false;
        }
        match (message, self.hang_up.clone()) {
            (Message::Reply(reply), _) => out.extend_from_slice(&reply),
            (Message::Close(reply), _) => {
                out.extend_from_slice(&reply);
                return false;
            }
            // A UDP reader asks with every request, for the identity alone. The counts would cost it every shard's lock.
            (Message::Control(Control::Probe, _), None) => {
                out.extend(Probe { identity: node.store.identity(), ..Probe::default() }.to_string().bytes())
            }
            (Message::Control(Control::Probe, _), _) => out.extend(report::probe(node, now).to_string().bytes()),
            (Message::Control(control, style), Some(hang_up)) => {
                return self.obey(node, control, style, hang_up, out, now);
            }
            _ => out.extend_from_slice(b"CLIENT_ERROR only gets are served over UDP\r\n"),
        }
        true
    }

    fn obey(
        &mut self,
        node: &Node,
        control: Control<'_>,
        style: Style<'_>,
        hang_up: HangUp,
        out: &mut Vec<u8>,
        now: Time,
    ) -> bool {
        match control {
            Control::Auth(token) => {
                self.in_control = node.security.control_tokens.as_ref().is_none_or(|tokens| tokens.admit(token));
                out.extend_from_slice(if self.in_control { b"OK\r\n" } else { b"CLIENT_ERROR wrong token\r\n" });
            }
            Control::Reset | Control::Retain { .. } | Control::Drop { .. } | Control::Leave if !self.in_control => {
                out.extend_from_slice(b"CLIENT_ERROR unauthenticated: send cistern auth first\r\n");
            }
            Control::Flush(delay) => {
                flush(node, delay, now);
                encode::done(out, style, Ok(()));
            }
            Control::Reset => {
                node.links.fence_all();
                node.empty(Ttl::NEVER, now);
                tracing::info!("emptied on request");
                encode::done(out, style, Ok(()));
            }
            Control::Leave => {
                let was_lingering = node.lingering.swap(false, Relaxed);
                out.extend_from_slice(if was_lingering { b"OK\r\n" } else { b"NOT_STOPPING\r\n" });
            }
            Control::Age => out.extend(node.age(now).to_string().bytes()),
            Control::Verbosity(level) => {
                node.verbosity.store(level, Relaxed);
                encode::done(out, style, Ok(()));
            }
            Control::Stats(group) => report::stats(node, group, encode::Stats::new(out, style), now),
            Control::Dump(format, classes) => self.walk = Some(Box::new(Walk::dump(format, classes))),
            Control::Retain { slot, slots, literal } => {
                self.walk = Some(Box::new(Walk::retain(node, slot, slots, literal)))
            }
            Control::Drop { prefix, except } => self.walk = Some(Box::new(Walk::drop_prefix(node, prefix, except))),
            Control::Hello(hello) if self.link.is_none() => {
                self.link = node.links.open(hello, hang_up);
                if self.link.is_none() {
                    return false;
                }
                let (version, identity) = (link::VERSION.min(hello.version).max(1), node.store.identity());
                out.extend(Greeting { version, identity, clock: (version >= 2).then_some(now.0) }.to_string().bytes());
            }
            Control::Stamp(stamp) if self.link.is_some() => {
                let (origin, news) = node.links.hear(self.stamp.insert(stamp));
                out.extend(Receipt { clock: now.0, origin, news }.to_string().bytes());
            }
            Control::Fence { owner, sequence } if self.link.is_some() => {
                node.links.fence(owner, sequence);
                encode::done(out, style, Ok(()));
            }
            Control::Hello(_) | Control::Stamp(_) | Control::Fence { .. } | Control::Probe | Control::Route(_) => {
                out.extend_from_slice(b"ERROR\r\n")
            }
        }
        true
    }

    pub fn end(self, node: &Node) {
        if let Some(link) = &self.link {
            node.links.forget(link);
        }
        if let Some(walk) = self.walk {
            walk.abandon(node);
        }
    }
}

fn flush(node: &Node, delay: Ttl, now: Time) {
    node.flushes.add(1);
    node.empty(delay, now);
}

fn needs_tls(message: &Message<'_>) -> bool {
    use Control::{Auth, Drop, Leave, Probe, Reset, Retain};
    match message {
        Message::Control(Probe | Auth(_) | Leave | Reset | Retain { .. } | Drop { .. }, _) | Message::Close(_) => false,
        Message::Reply(reply) => !reply.starts_with(b"VERSION "),
        _ => true,
    }
}
