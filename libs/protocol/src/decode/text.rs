//! The classic text commands on keys, and mcrouter's leases.

use super::{BAD_EXPTIME, BAD_FORMAT, Decoded, Decoder, ERROR, Line, Words, meta, server};
use crate::{
    Count, Delete, Fields, Get, MAX_KEY, Message, Mode, Op, Request, Step, Store, Style, Timing, View, number,
};

const WITH_CAS: Fields = Fields::ITEM.with(Fields::CAS);

pub(super) fn is_multi_get(start: &[u8]) -> bool {
    matches!(Words::new(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats" | b"lease-get"))
}

#[inline]
pub(super) fn decode<'a>(decoder: &mut Decoder, line: Line<'a>) -> Decoded<'a> {
    let mut words = Words::new(&line.input[..line.text]);
    let get = |view, fields| Get { view, fields, ..Get::default() };
    let message = match words.next().unwrap_or_default() {
        b"get" => return multi_get(decoder, line, words, get(View::Plain, Fields::ITEM)),
        b"gets" => return multi_get(decoder, line, words, get(View::Plain, WITH_CAS)),
        b"lease-get" => return multi_get(decoder, line, words, get(View::Lease, WITH_CAS)),
        b"gat" => return get_and_touch(decoder, line, words, Fields::ITEM),
        b"gats" => return get_and_touch(decoder, line, words, WITH_CAS),
        b"set" => return store(decoder, line, plain_store(words, Mode::Set)),
        b"add" => return store(decoder, line, plain_store(words, Mode::Add)),
        b"replace" => return store(decoder, line, plain_store(words, Mode::Replace)),
        b"append" => return store(decoder, line, plain_store(words, Mode::Append)),
        b"prepend" => return store(decoder, line, plain_store(words, Mode::Prepend)),
        b"cas" => return store(decoder, line, cas(words)),
        b"lease-set" => return store(decoder, line, lease_set(words)),
        b"ms" => return meta::store(decoder, line, words),
        b"mg" => meta::get(words, decoder.linked).unwrap_or_else(Message::line),
        b"md" => meta::delete(words, decoder.linked).unwrap_or_else(Message::line),
        b"ma" => meta::count(words, decoder.linked).unwrap_or_else(Message::line),
        b"me" => meta::inspect(words, decoder.linked).unwrap_or_else(Message::line),
        b"delete" => delete(words),
        b"incr" => count(words, false),
        b"decr" => count(words, true),
        b"touch" => touch(words),
        name => server::decode(decoder, name, words),
    };
    Some((message, line.end))
}

#[inline]
fn multi_get<'a>(decoder: &mut Decoder, line: Line<'a>, words: Words<'a>, get: Get) -> Decoded<'a> {
    let start = line.text - words.rest().len();
    let Some(last) = words.rest().iter().rposition(|byte| *byte != b' ') else {
        return Some((Message::line(ERROR), line.end));
    };
    let keys = last + 1;
    // One bad key fails the whole command, so look before answering any.
    if keys > MAX_KEY && words.into_iter().any(|key| key.len() > MAX_KEY) {
        return Some((Message::line(BAD_FORMAT), line.end));
    }
    Some(decoder.next_key(line.input, start, get, keys, line.end - start - keys))
}

fn get_and_touch<'a>(decoder: &mut Decoder, line: Line<'a>, mut words: Words<'a>, fields: Fields) -> Decoded<'a> {
    let reply = match words.next().map(number::ttl) {
        None => ERROR,
        Some(None) => BAD_EXPTIME,
        Some(Some(_)) if words.rest().is_empty() => "END\r\n",
        Some(Some(ttl)) => {
            let timing = Timing::default().then(Step::Touch(ttl));
            return multi_get(decoder, line, words, Get { fields, timing, ..Get::default() });
        }
    };
    Some((Message::line(reply), line.end))
}

/// The words of a storage command, whose order differs from one command to the next.
struct StoreLine<'a> {
    mode: Mode,
    key: &'a [u8],
    flags: &'a [u8],
    ttl: &'a [u8],
    length: &'a [u8],
    compare: Option<&'a [u8]>,
    noreply: bool,
}

#[inline]
fn plain_store(words: Words<'_>, mode: Mode) -> Option<StoreLine<'_>> {
    let ([key, flags, ttl, length, _], noreply) = words.arguments(4)?;
    Some(StoreLine { mode, key, flags, ttl, length, compare: None, noreply })
}

fn cas(words: Words<'_>) -> Option<StoreLine<'_>> {
    let ([key, flags, ttl, length, cas, _], noreply) = words.arguments(5)?;
    Some(StoreLine { mode: Mode::Set, key, flags, ttl, length, compare: Some(cas), noreply })
}

fn lease_set(words: Words<'_>) -> Option<StoreLine<'_>> {
    let ([key, token, flags, ttl, length, _], noreply) = words.arguments(5)?;
    Some(StoreLine { mode: Mode::Fill, key, flags, ttl, length, compare: Some(token), noreply })
}

#[inline]
fn store<'a>(decoder: &mut Decoder, line: Line<'a>, words: Option<StoreLine<'a>>) -> Decoded<'a> {
    let Some(words) = words else { return Some((Message::line(ERROR), line.end)) };
    let parse = || {
        let compare = match words.compare {
            Some(word) => Some(number::unsigned(word)?),
            None => None,
        };
        let (flags, ttl) = (number::unsigned(words.flags)?, number::ttl(words.ttl)?);
        Some((Store { mode: words.mode, flags, ttl, compare, ..Store::default() }, number::length(words.length)?))
    };
    let Some((store, length)) = parse().filter(|_| words.key.len() <= MAX_KEY) else {
        return Some((reject(BAD_FORMAT, words.noreply), line.end));
    };
    let request =
        Request { key: words.key.into(), op: Op::Store(store), value: &[], style: Style::text(words.noreply) };
    decoder.with_block(line, request, length, store.mode == Mode::Set && store.compare.is_none())
}

fn delete(mut words: Words<'_>) -> Message<'_> {
    const USAGE: &str = "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";
    let (Some(key), Some((rest, noreply))) = (words.next(), words.arguments(0)) else { return Message::line(ERROR) };
    let hold_off = match rest {
        [b"" | b"noreply", b""] => Some(0),
        [seconds, b"" | b"noreply"] => number::unsigned(seconds),
        _ => None,
    };
    let Some(hold_off) = hold_off else { return reject(USAGE, noreply) };
    request(key, Ok(Op::Delete(Delete { hold_off, ..Delete::default() })), noreply)
}

fn count(words: Words<'_>, decrement: bool) -> Message<'_> {
    let Some(([key, delta, _], noreply)) = words.arguments(2) else { return Message::line(ERROR) };
    let op = number::unsigned(delta)
        .map(|delta| Op::Count(Count { decrement, delta, fields: Fields::VALUE, ..Count::default() }))
        .ok_or("CLIENT_ERROR invalid numeric delta argument\r\n");
    request(key, op, noreply)
}

fn touch(words: Words<'_>) -> Message<'_> {
    let Some(([key, ttl, _], noreply)) = words.arguments(2) else { return Message::line(ERROR) };
    let op = number::ttl(ttl)
        .map(|ttl| Op::Get(Get { timing: Timing::default().then(Step::Touch(ttl)), ..Get::default() }))
        .ok_or(BAD_EXPTIME);
    request(key, op, noreply)
}

fn request<'a>(key: &'a [u8], op: Result<Op, &'static str>, noreply: bool) -> Message<'a> {
    match op {
        _ if key.len() > MAX_KEY => reject(BAD_FORMAT, noreply),
        Err(error) => reject(error, noreply),
        Ok(op) => Message::Request(Request { key: key.into(), op, value: &[], style: Style::text(noreply) }),
    }
}

/// `noreply` silences even errors, once the command has the right number of words.
pub(super) fn reject(error: &'static str, noreply: bool) -> Message<'static> {
    if noreply { Message::NOTHING } else { Message::line(error) }
}
