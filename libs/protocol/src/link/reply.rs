//! Reads a node's reply back into an outcome.

use super::{STAGED, classic, token};
use crate::decode::Words;
use crate::number::{length, unsigned};
use crate::{Fault, MAX_LINE, Outcome, Status, View};

/// What a reply will mean, which its own words do not always say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Item,
    /// The data block is a counter's new value.
    Counter,
    /// The reply to the delete that stands in for an oversized set.
    Oversized,
    /// A stock memcached shows the meta view, and the client asked for this one.
    Emulated(View),
    Classic(classic::Shape),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reply<'a> {
    pub outcome: Outcome,
    pub value: &'a [u8],
    /// The bytes of input that the reply took.
    pub length: usize,
}

/// The bytes are no reply, so nothing after them can be trusted.
#[derive(Debug, PartialEq, Eq)]
pub struct Garbled;

/// Reads the reply at the start of `input`, if all of it is there.
#[inline]
pub fn parse_reply(input: &[u8], expect: Expect) -> Result<Option<Reply<'_>>, Garbled> {
    if let Expect::Classic(shape) = expect {
        return classic::parse_reply(input, shape);
    }
    let Some(line_feed) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE + 1)]) else {
        return if input.len() > MAX_LINE { Err(Garbled) } else { Ok(None) };
    };
    let line = input[..line_feed].strip_suffix(b"\r").ok_or(Garbled)?;
    let mut words = Words::new(line);
    let mut reply = Reply { outcome: Outcome::default(), value: &[], length: line_feed + 1 };
    let code = words.next().ok_or(Garbled)?;
    reply.outcome.status = match code {
        b"VA" => {
            let size = words.next().and_then(length).ok_or(Garbled)?;
            let Some(block) = input.get(reply.length..reply.length + size + 2) else { return Ok(None) };
            reply.value = block.strip_suffix(b"\r\n").ok_or(Garbled)?;
            reply.length += block.len();
            reply.outcome.size = size as u32;
            Status::Done
        }
        b"HD" | b"OK" | b"ME" => Status::Done,
        b"EN" | b"NF" => Status::Miss,
        b"NS" => Status::NotStored,
        b"EX" => Status::Exists,
        b"SERVER_ERROR" | b"CLIENT_ERROR" => {
            reply.outcome = fault_in(line).into();
            return Ok(Some(reply));
        }
        _ => return Err(Garbled),
    };
    let outcome = &mut reply.outcome;
    if code == b"ME" { read_description(words, outcome) } else { read_flags(words, outcome) }.ok_or(Garbled)?;
    match expect {
        Expect::Emulated(_) if outcome.flags == STAGED => (*outcome, reply.value) = (Status::Miss.into(), &[]),
        Expect::Item | Expect::Emulated(View::Meta) | Expect::Classic(_) => {}
        Expect::Counter if outcome.status == Status::Done => outcome.number = unsigned(reply.value).ok_or(Garbled)?,
        Expect::Counter => {}
        Expect::Oversized => *outcome = Fault::TooLarge.into(),
        Expect::Emulated(view) => {
            let live = !outcome.stale && !(outcome.size == 0 && (outcome.won || outcome.waiting));
            if live {
                outcome.waiting = false;
            } else if view == View::Plain {
                *outcome = Status::Miss.into();
            } else if outcome.won {
                outcome.cas = token::from_cas(outcome.cas);
            }
        }
    }
    Ok(Some(reply))
}

/// What a line that starts with `SERVER_ERROR` or `CLIENT_ERROR` means.
pub(super) fn fault_in(line: &[u8]) -> Fault {
    let known =
        [Fault::NotANumber, Fault::TooLarge, Fault::OutOfMemory, Fault::Outdated, Fault::Late, Fault::FlushDisabled];
    known.into_iter().find(|fault| fault.line().as_bytes() == line).unwrap_or(Fault::Refused)
}

#[inline]
fn read_flags(words: Words<'_>, outcome: &mut Outcome) -> Option<()> {
    for word in words {
        let token = &word[1..];
        match word[0] {
            b'f' => outcome.flags = unsigned(token)?,
            b'c' => outcome.cas = unsigned(token)?,
            b's' => outcome.size = unsigned(token)?,
            b't' => outcome.ttl = unsigned(token),
            b'l' => outcome.idle = unsigned(token)?,
            b'h' => outcome.fetched = token == b"1",
            b'W' => outcome.won = true,
            b'X' => outcome.stale = true,
            b'Z' => outcome.waiting = true,
            _ => {}
        }
    }
    Some(())
}

fn read_description(words: Words<'_>, outcome: &mut Outcome) -> Option<()> {
    for word in words.skip(1) {
        let equals = memchr::memchr(b'=', word)?;
        let token = &word[equals + 1..];
        match &word[..equals] {
            b"exp" => outcome.ttl = unsigned(token),
            b"la" => outcome.idle = unsigned(token)?,
            b"cas" => outcome.cas = unsigned(token)?,
            b"fetch" => outcome.fetched = token == b"yes",
            b"cls" => outcome.class = unsigned(token)?,
            b"size" => outcome.size = unsigned(token)?,
            _ => {}
        }
    }
    Some(())
}
