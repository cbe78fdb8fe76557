//! Runs one client's commands: bytes in, bytes out, no I/O.

mod control;
mod stats;

use std::sync::Arc;

use arrayvec::ArrayVec;
use cistern_protocol::link;
use cistern_protocol::{Control, Decoder, Fault, Message, Op, Payload, Request, Stamp, encode};

use super::links::{HangUp, Link};
use super::walk::Walk;
use crate::config::Protocol;
use crate::node::{Node, Traffic};
use crate::store::{Hash, Time};
use control::flush;

/// A turn ends once its replies reach this size, so a connection holds at most this and one item.
pub(super) const OUTPUT_LIMIT: usize = 128 << 10;
/// How many requests have their cache misses overlapped.
const BATCH: usize = 32;
/// While a request is arriving on a link, the router hears so this often.
const MORE_INTERVAL_MS: u64 = 20;
const BINARY_MAGIC: u8 = 0x80;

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
    /// The other end has closed, with requests still to be read.
    pub hung_up: bool,
    /// What the client must speak. It becomes `Auto` once the first byte has passed.
    pub protocol: Protocol,
    walk: Option<Box<Walk>>,
    /// Where a `stats detail dump` goes on.
    next_prefix: Option<Vec<u8>>,
    access: Access,
    /// The client may reset, retain, drop, leave and shut down.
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
        let mut decoder = Decoder::new(node.store.settings().item_limit);
        decoder.allow_shutdown(node.config.enable_shutdown);
        let (protocol, next_prefix) = (node.config.protocol, None);
        let (in_control, (link, stamp, arriving, walk)) = (node.security.control_tokens.is_none(), Default::default());
        Self {
            decoder,
            hang_up,
            link,
            stamp,
            arriving,
            on_trial: false,
            hung_up: false,
            protocol,
            walk,
            next_prefix,
            access,
            in_control,
        }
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

    /// Whether the connection starts in the protocol that its listener is held to. The first byte settles that.
    #[cold]
    fn speaks_its_protocol(&mut self, input: &[u8], out: &mut Vec<u8>) -> bool {
        let Some(&first) = input.first() else { return true };
        let spoken = if first == BINARY_MAGIC { Protocol::Binary } else { Protocol::Ascii };
        let expected = std::mem::replace(&mut self.protocol, Protocol::Auto);
        if (spoken, expected) == (Protocol::Binary, Protocol::Ascii) {
            out.extend_from_slice(b"ERROR\r\n");
        }
        spoken == expected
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
        if self.protocol != Protocol::Auto && !self.speaks_its_protocol(input, out) {
            return (input.len(), Stop::Finished);
        }
        let mut batch = ArrayVec::<Pending<'_>, BATCH>::new();
        let mut taken = 0;
        while out.len() < limits.output {
            if let Some(walk) = &mut self.walk {
                if !walk.advance(node, out, now) {
                    break;
                }
                self.walk = None;
            }
            if let Some(first) = &self.next_prefix {
                self.next_prefix = node.prefixes.list(first, out, limits.output);
                continue;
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
            let (refusal, counts_prefixes) = (self.refusal(node, now), node.prefixes.is_on());
            // A router that has given its link up hears no answer, so no one would fill or give back a lease won on it.
            let is_unheard = self.hung_up && link.is_some();
            for Pending { request, hash, taken, decoder } in &batch {
                let is_futile = is_unheard && matches!(request.op, Op::Get(get) if get.timing.touch.is_none());
                let answered = if let Some(fault) = refusal.or(is_futile.then_some(Fault::Late)) {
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
                        if counts_prefixes {
                            node.prefixes.count(request, outcome);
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

    pub fn end(self, node: &Node) {
        if let Some(link) = &self.link {
            node.links.forget(link);
        }
        if let Some(walk) = self.walk {
            walk.abandon(node);
        }
    }
}
