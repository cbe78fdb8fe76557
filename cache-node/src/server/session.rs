//! Runs one client's commands: bytes in, bytes out, no I/O.

use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use cistern_protocol::link::Probe;
use cistern_protocol::link::{self, Greeting};
use cistern_protocol::{Control, Decoder, Message, Op, Request, Style, Ttl, encode};

use super::links::Link;
use super::walk::Walk;
use crate::node::{Node, Traffic};
use crate::report;
use crate::store::{Hash, Time};

/// A turn ends once its replies reach this size, so a connection holds at most this and one item.
pub(super) const OUTPUT_LIMIT: usize = 128 << 10;
/// How many requests have their cache misses overlapped.
const BATCH: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stop {
    /// The input holds no more whole commands.
    Hungry,
    /// There is more to do without more input.
    Yielded,
    /// The connection is to close once the replies are sent.
    Finished,
}

pub(super) struct Session {
    decoder: Decoder,
    /// `None` over UDP.
    stream: Option<Arc<TcpStream>>,
    link: Option<Arc<Link>>,
    walk: Option<Box<Walk>>,
    access: Access,
    /// The client may reset, retain and drop.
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
    pub fn new(node: &Node, stream: Option<Arc<TcpStream>>) -> Self {
        let access = if stream.is_some() { Access::Full } else { Access::Gets };
        let decoder = Decoder::new(node.store.settings().item_limit);
        Self { decoder, stream, link: None, walk: None, access, in_control: node.security.control_tokens.is_none() }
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
    ) -> (usize, Stop) {
        let mut batch = ArrayVec::<Pending<'_>, BATCH>::new();
        let mut taken = 0;
        while out.len() < OUTPUT_LIMIT {
            if let Some(walk) = &mut self.walk {
                if !walk.advance(node, out, now) {
                    break;
                }
                self.walk = None;
            }
            let (mut other, mut hungry) = (None, false);
            while !batch.is_full() && other.is_none() && !hungry {
                let Some((message, length)) = self.decoder.next(&input[taken..]) else {
                    hungry = true;
                    continue;
                };
                taken += length;
                match message {
                    Message::Request(request)
                        if self.access == Access::Full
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
            for Pending { request, hash, taken, decoder } in &batch {
                node.store.execute((&request.key, *hash), &request.op, request.value, now, |outcome, value| {
                    encode::reply(out, request, outcome, value);
                    if let Some(sampler) = &traffic.sampler {
                        sampler.observe(request, *hash, outcome, now);
                    }
                });
                if out.len() >= OUTPUT_LIMIT {
                    self.decoder = *decoder;
                    return (*taken, Stop::Yielded);
                }
            }
            batch.clear();
            drop(permit);

            if other.is_some_and(|message| !self.answer(node, message, out, now)) {
                return (taken, Stop::Finished);
            }
            if hungry {
                return (taken, Stop::Hungry);
            }
        }
        (taken, Stop::Yielded)
    }

    /// Answers anything but a request that can be batched. Returns whether the connection stays open.
    fn answer(&mut self, node: &Node, message: Message<'_>, out: &mut Vec<u8>, now: Time) -> bool {
        if self.access == Access::ControlOnly && needs_tls(&message) {
            out.extend_from_slice(b"CLIENT_ERROR this node needs TLS\r\n");
            return false;
        }
        match (message, self.stream.clone()) {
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
            (Message::Control(control, style), Some(stream)) => {
                return self.obey(node, control, style, stream, out, now);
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
        stream: Arc<TcpStream>,
        out: &mut Vec<u8>,
        now: Time,
    ) -> bool {
        match control {
            Control::Auth(token) => {
                self.in_control = node.security.control_tokens.as_ref().is_none_or(|tokens| tokens.admit(token));
                out.extend_from_slice(if self.in_control { b"OK\r\n" } else { b"CLIENT_ERROR wrong token\r\n" });
            }
            Control::Reset | Control::Retain { .. } | Control::Drop { .. } if !self.in_control => {
                out.extend_from_slice(b"CLIENT_ERROR unauthenticated: send cistern auth first\r\n");
            }
            Control::Flush(delay) => {
                node.flushes.add(1);
                node.store.flush(delay, now);
                encode::done(out, style, Ok(()));
            }
            Control::Reset => {
                node.links.fence_all();
                node.store.flush(Ttl::NEVER, now);
                tracing::info!("emptied on request");
                encode::done(out, style, Ok(()));
            }
            Control::Verbosity(level) => {
                node.verbosity.store(level, Relaxed);
                encode::done(out, style, Ok(()));
            }
            Control::Stats(group) => report::stats(node, group, encode::Stats::new(out, style), now),
            Control::Dump(format, classes) => self.walk = Some(Box::new(Walk::dump(format, classes))),
            Control::Retain { slot, slots } => self.walk = Some(Box::new(Walk::retain(node, slot, slots))),
            Control::Drop { prefix, except } => self.walk = Some(Box::new(Walk::drop_prefix(node, prefix, except))),
            Control::Hello(hello) if self.link.is_none() => {
                self.link = node.links.open(hello, stream);
                if self.link.is_none() {
                    return false;
                }
                out.extend(Greeting { version: link::VERSION, identity: node.store.identity() }.to_string().bytes());
            }
            Control::Hello(_) | Control::Probe | Control::Route(_) => out.extend_from_slice(b"ERROR\r\n"),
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

fn needs_tls(message: &Message<'_>) -> bool {
    use Control::{Auth, Drop, Probe, Reset, Retain};
    match message {
        Message::Control(Probe | Auth(_) | Reset | Retain { .. } | Drop { .. }, _) | Message::Close(_) => false,
        Message::Reply(reply) => !reply.starts_with(b"VERSION "),
        _ => true,
    }
}
