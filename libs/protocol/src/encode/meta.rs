//! Replies to the meta commands.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::error_line;
use crate::decode::Words;
use crate::{Fields, Get, Op, Outcome, Payload, Request, Status, number};

pub(super) struct Reply<'a> {
    pub request: &'a Request<'a>,
    pub flags: &'a [u8],
    pub quiet: bool,
    pub base64: bool,
    pub linked: bool,
}

impl Reply<'_> {
    #[inline]
    pub(super) fn write(&self, out: &mut Vec<u8>, outcome: &Outcome, value: &(impl Payload + ?Sized)) {
        let code = match (&self.request.op, outcome.status) {
            (_, Status::Failed(fault)) => return error_line(out, fault),
            (Op::Get(get), Status::Done) => return self.item(out, get.fields, outcome, value),
            (Op::Inspect, Status::Done) => return self.description(out, outcome),
            (Op::Get(Get { transparent: Some(_), .. } | Get { inquiry: Some(_), .. }), _) if self.linked => {
                return noted_miss(out, outcome);
            }
            (Op::Get(_), _) if self.quiet => return,
            (Op::Get(_) | Op::Inspect, _) => b"EN",
            // Quiet mode does not hide the creation of a counter.
            (_, Status::Done) if self.quiet && !outcome.won => return,
            (Op::Count(count), Status::Done) => {
                return self.item(out, count.fields, outcome, itoa::Buffer::new().format(outcome.number).as_bytes());
            }
            (_, Status::Done) => b"HD",
            (_, Status::Miss) => b"NF",
            (_, Status::NotStored) => b"NS",
            (_, Status::Exists) => b"EX",
        };
        out.extend_from_slice(code);
        self.echo_flags(out, outcome);
        out.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn item(&self, out: &mut Vec<u8>, fields: Fields, outcome: &Outcome, value: &(impl Payload + ?Sized)) {
        let with_value = fields.has(Fields::VALUE);
        if with_value {
            number::write(out, b"VA ", value.size() as u64);
        } else {
            out.extend_from_slice(b"HD");
        }
        self.echo_flags(out, outcome);
        let won = outcome.won && (self.linked || matches!(self.request.op, Op::Get(_)));
        for (flag, shown) in [(b" Z", outcome.waiting), (b" X", outcome.stale), (b" W", won)] {
            if shown {
                out.extend_from_slice(flag);
            }
        }
        out.extend_from_slice(b"\r\n");
        if with_value {
            value.append_to(out);
            out.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    fn echo_flags(&self, out: &mut Vec<u8>, outcome: &Outcome) {
        let done = outcome.status == Status::Done;
        let (get, count, store) = match self.request.op {
            Op::Get(_) => (done, false, false),
            Op::Count(_) => (false, done, false),
            Op::Store(_) => (false, false, true),
            _ => (false, false, false),
        };
        for flag in Words::new(self.flags) {
            match flag[0] {
                b'f' if get => number::write(out, b" f", outcome.flags),
                b'c' if get || count || store => number::write(out, b" c", outcome.cas),
                b's' if get || (store && done) => number::write(out, b" s", outcome.size),
                b's' if store => number::write(out, b" s", self.request.value.len() as u64),
                b't' if get || count => write_ttl(out, b" t", outcome.ttl),
                b'h' if get => number::write(out, b" h", outcome.fetched),
                b'l' if get => number::write(out, b" l", outcome.idle),
                b'O' => {
                    out.push(b' ');
                    out.extend_from_slice(flag);
                }
                b'k' => {
                    self.write_key(out, b" k");
                    if self.base64 {
                        out.extend_from_slice(b" b");
                    }
                }
                _ => {}
            }
        }
    }

    fn description(&self, out: &mut Vec<u8>, outcome: &Outcome) {
        self.write_key(out, b"ME ");
        write_ttl(out, b" exp=", outcome.ttl);
        number::write(out, b" la=", outcome.idle);
        number::write(out, b" cas=", outcome.cas);
        out.extend_from_slice(if outcome.fetched { b" fetch=yes" } else { b" fetch=no" });
        number::write(out, b" cls=", outcome.class);
        number::write(out, b" size=", outcome.size);
        out.extend_from_slice(b"\r\n");
    }

    fn write_key(&self, out: &mut Vec<u8>, prefix: &[u8]) {
        out.extend_from_slice(prefix);
        if self.base64 {
            out.extend_from_slice(BASE64_STANDARD.encode(&self.request.key).as_bytes());
        } else {
            out.extend_from_slice(&self.request.key);
        }
    }
}

/// A miss under transparent leases, as a router hears it.
fn noted_miss(out: &mut Vec<u8>, outcome: &Outcome) {
    number::write(out, b"EN c", outcome.cas);
    out.extend_from_slice(match (outcome.won, outcome.waiting) {
        (true, _) => b" W\r\n",
        (_, true) => b" Z\r\n",
        _ => b"\r\n",
    });
}

fn write_ttl(out: &mut Vec<u8>, prefix: &[u8], ttl: Option<u32>) {
    out.extend_from_slice(prefix);
    match ttl {
        Some(seconds) => number::write(out, b"", seconds),
        None => out.extend_from_slice(b"-1"),
    }
}
