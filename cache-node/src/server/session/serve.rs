//! A session's turn: it decodes a batch of requests, and runs them against the store.

use arrayvec::ArrayVec;
use cistern_protocol::link;
use cistern_protocol::{Control, Decoder, Fault, Message, Op, Payload, Request, encode};

use super::control::flush;
use super::state::{Access, Session};
use crate::config::Protocol;
use crate::node::{Node, Traffic};
use crate::store::{Hash, Time};

/// A turn ends once its replies reach this size, so a connection holds at most this and one item.
pub const OUTPUT_LIMIT: usize = 128 << 10;
/// How many requests have their cache misses overlapped.
const BATCH: usize = 32;
/// While a request is arriving on a link, the router hears so this often.
const MORE_INTERVAL_MS: u64 = 20;
const BINARY_MAGIC: u8 = 0x80;

/// How much a turn may send.
#[derive(Clone, Copy)]
pub struct Limits {
    pub output: usize,
    pub value: usize,
}

impl Limits {
    pub const NONE: Self = Self { output: OUTPUT_LIMIT, value: usize::MAX };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// The input holds no more whole commands.
    Hungry,
    /// There is more to do without more input.
    Yielded,
    /// The next reply has a value that is over the turn's limit.
    Starved,
    /// The connection is to close once the replies are sent.
    Finished,
}

/// A request that has been decoded ahead, and the place in the input after it.
struct Pending<'a> {
    request: Request<'a>,
    hash: Hash,
    taken: usize,
    decoder: Decoder,
}

impl Session {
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
}
