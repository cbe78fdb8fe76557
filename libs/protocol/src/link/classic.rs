//! Ops as classic text commands, for an old server with no meta commands: twemproxy, mcrouter or an early memcached.
//!
//! Only commands that all three take are written, since twemproxy closes the connection on any other.

use super::{Expect, Garbled, Reply};
use crate::decode::Words;
use crate::number::{length, unsigned, write};
use crate::{Fault, Fields, Get, MAX_LINE, Mode, Op, Outcome, Status, Store, VOID_TOKEN, is_word};

/// The first release of memcached that routers send meta commands. Earlier ones wrote them differently, or had none.
pub const META_SINCE: [u32; 3] = [1, 6, 10];

/// What the answer to a classic command has in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// One line.
    Line,
    /// The line for the delete that stands in for an oversized set.
    Oversized,
    /// An item or none, and `END`.
    Item {
        /// The answer to a `touch` comes first.
        touched: bool,
        /// The client has asked for a lease, and is given one that no fill can use.
        leases: bool,
        /// The seconds that the item is said to have left, since the server does not tell.
        ttl: u32,
    },
}

pub(super) fn write_request(out: &mut Vec<u8>, key: &[u8], op: &Op, value: &[u8], ttl: u32) -> Result<Expect, Fault> {
    let command = |out: &mut Vec<u8>, name: &[u8]| out.extend_from_slice(&[name, b" ", key].concat());
    let mut shape = Shape::Line;
    match op {
        _ if !is_word(key) => return Err(Fault::Unsupported),
        Op::Get(get @ Get { inquiry: None, .. }) => {
            if let Some(ttl) = get.timing.touch {
                command(out, b"touch");
                write(out, b" ", ttl.0);
            }
            let touched = get.timing.touch.is_some();
            if !touched || get.fields != Fields::NONE {
                out.extend_from_slice(if touched { b"\r\n" } else { b"" });
                command(out, if get.fields.has(Fields::CAS) { b"gets" } else { b"get" });
                shape = Shape::Item { touched, leases: get.leases(), ttl };
            }
        }
        Op::Store(store) => {
            command(out, store_command(store)?);
            [store.flags, store.ttl.0, value.len() as u32].into_iter().for_each(|number| write(out, b" ", number));
            store.compare.into_iter().for_each(|cas| write(out, b" ", cas));
            out.extend_from_slice(b"\r\n");
            out.extend_from_slice(value);
        }
        // An item cannot be marked stale or emptied there, and removing it does all that those must.
        Op::Delete(delete) if delete.compare.is_none() => command(out, b"delete"),
        Op::Oversized { removes: true } => {
            command(out, b"delete");
            shape = Shape::Oversized;
        }
        Op::Count(count) if count.compare.is_none() && count.timing.touch.is_none() => {
            command(out, if count.decrement { b"decr" } else { b"incr" });
            write(out, b" ", count.delta);
        }
        Op::Oversized { removes: false } => return Err(Fault::TooLarge),
        Op::Get(_) | Op::Delete(_) | Op::Count(_) | Op::Inspect => return Err(Fault::Unsupported),
    }
    out.extend_from_slice(b"\r\n");
    Ok(Expect::Classic(shape))
}

fn store_command(store: &Store) -> Result<&'static [u8], Fault> {
    Ok(match (store.mode, store.compare) {
        _ if store.vivify => return Err(Fault::Unsupported),
        (Mode::Set | Mode::Fill | Mode::Replace, Some(_)) => b"cas",
        (Mode::Set, None) => b"set",
        (Mode::Add, None) => b"add",
        (Mode::Replace, None) => b"replace",
        (Mode::Append, None) => b"append",
        (Mode::Prepend, None) => b"prepend",
        _ => return Err(Fault::Unsupported),
    })
}

/// The line that starts at `at`, which is moved past it.
fn line<'a>(input: &'a [u8], at: &mut usize) -> Result<Option<&'a [u8]>, Garbled> {
    let rest = &input[*at..];
    let Some(line_feed) = memchr::memchr(b'\n', &rest[..rest.len().min(MAX_LINE + 1)]) else {
        return if rest.len() > MAX_LINE { Err(Garbled) } else { Ok(None) };
    };
    *at += line_feed + 1;
    rest[..line_feed].strip_suffix(b"\r").map(Some).ok_or(Garbled)
}

fn read_line(line: &[u8]) -> Result<Outcome, Garbled> {
    let code = Words::new(line).next().ok_or(Garbled)?;
    Ok(match code {
        b"STORED" | b"DELETED" | b"TOUCHED" => Status::Done.into(),
        b"NOT_FOUND" => Status::Miss.into(),
        b"NOT_STORED" => Status::NotStored.into(),
        b"EXISTS" => Status::Exists.into(),
        b"SERVER_ERROR" | b"CLIENT_ERROR" => super::reply::fault_in(line).into(),
        _ => Outcome { number: unsigned(code).ok_or(Garbled)?, ..Status::Done.into() },
    })
}

pub(super) fn parse_reply(input: &[u8], shape: Shape) -> Result<Option<Reply<'_>>, Garbled> {
    let mut at = 0;
    let Some(mut first) = line(input, &mut at)? else { return Ok(None) };
    let Shape::Item { touched, leases, ttl } = shape else {
        let outcome = read_line(first)?;
        let is_removed = shape == Shape::Oversized && !matches!(outcome.status, Status::Failed(_));
        return Ok(Some(Reply {
            outcome: if is_removed { Fault::TooLarge.into() } else { outcome },
            value: &[],
            length: at,
        }));
    };
    let mut touch = Outcome::default();
    if touched {
        let Some(next) = line(input, &mut at)? else { return Ok(None) };
        (touch, first) = (read_line(first)?, next);
    }
    let mut words = Words::new(first);
    let (mut outcome, value) = match words.next().ok_or(Garbled)? {
        b"VALUE" => {
            let flags = words.nth(1).and_then(unsigned).ok_or(Garbled)?;
            let size = words.next().and_then(length).ok_or(Garbled)?;
            let cas = words.next().map_or(Some(0), unsigned).ok_or(Garbled)?;
            let Some(block) = input.get(at..at + size + b"\r\nEND\r\n".len()) else { return Ok(None) };
            at += block.len();
            let outcome = Outcome { flags, cas, size: size as u32, ttl: Some(ttl), ..Status::Done.into() };
            (outcome, block.strip_suffix(b"\r\nEND\r\n").ok_or(Garbled)?)
        }
        // A proxy gives an error for the keys of a server that is down. That is a miss, as it is for a failed node.
        b"END" | b"SERVER_ERROR" if leases => (Outcome { won: true, cas: VOID_TOKEN, ..Status::Done.into() }, &[][..]),
        b"END" | b"SERVER_ERROR" => (Status::Miss.into(), &[][..]),
        b"CLIENT_ERROR" => (Fault::Refused.into(), &[][..]),
        _ => return Err(Garbled),
    };
    if matches!(touch.status, Status::Failed(_)) {
        outcome = touch;
    }
    Ok(Some(Reply { outcome, value, length: at }))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TOUCHED: Shape = Shape::Item { touched: true, leases: false, ttl: 60 };

    #[test]
    fn an_item_is_read_only_once_all_of_it_has_come_whatever_its_value_looks_like() {
        let input = b"TOUCHED\r\nVALUE k 4294967295 7 12\r\n\r\nEND\r\n\r\nEND\r\n";
        (0..input.len()).for_each(|length| assert_eq!(parse_reply(&input[..length], TOUCHED), Ok(None)));
        let Reply { outcome, value, length } = parse_reply(input, TOUCHED).unwrap().unwrap();
        assert_eq!((outcome.flags, outcome.cas, outcome.ttl), (u32::MAX, 12, Some(60)));
        assert_eq!((value, length), (&b"\r\nEND\r\n"[..], input.len()));
    }

    #[test]
    fn a_proxys_error_is_a_miss_for_a_read_and_a_failure_for_whatever_changes_an_item() {
        let status = |input: &[u8], shape| parse_reply(input, shape).unwrap().unwrap().outcome.status;
        let (error, read) = (&b"SERVER_ERROR down\r\n"[..], Shape::Item { touched: false, leases: false, ttl: 60 });
        assert_eq!(status(error, read), Status::Miss);
        assert!(matches!(status(error, Shape::Line), Status::Failed(_)));
        assert!(matches!(status(&error.repeat(2), TOUCHED), Status::Failed(_)));
    }
}
