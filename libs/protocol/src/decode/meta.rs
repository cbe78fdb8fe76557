//! The meta commands.
//!
//! After a hello, more flags let a router say in meta what its clients said in text: `y` asks for the plain view, `Y`
//! for a lease or its fill, and `H` for a hold-off. For transparent leases, `w` marks a reader and `g` a filler.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{BAD_FORMAT, Decoded, Decoder, ERROR, Line, Words};
use crate::{
    Count, Delete, Fields, Filler, Get, MAX_KEY, Message, Mode, Op, Reader, Request, Role, Step, Store, Style, Timing,
    View, number,
};

type Parsed<T> = Result<T, &'static str>;

const MAX_FLAGS: usize = 17;
const MAX_OPAQUE: usize = 31;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format\r\n";
const BAD_FLAG: &str = "CLIENT_ERROR invalid or duplicate flag\r\n";
const LONG_OPAQUE: &str = "CLIENT_ERROR opaque token too long\r\n";

/// Every command accepts every flag, and ignores those that it has no use for.
#[derive(Default)]
struct Flags {
    seen: u128,
    fields: Fields,
    timing: Timing,
    client_flags: u32,
    compare: Option<u64>,
    new_cas: u64,
    delta: Option<u64>,
    initial: u64,
    hold_off: u32,
    mode: Option<u8>,
    reader: Option<Reader>,
    filler: Option<Filler>,
    long_opaque: bool,
}

impl Flags {
    #[inline]
    fn parse(words: Words<'_>, linked: bool) -> Parsed<Self> {
        let mut flags = Self::default();
        let mut bad_token = None;
        for word in words {
            let (letter, token) = (word[0], &word[1..]);
            if letter >= 127 || flags.has(letter) {
                return Err("CLIENT_ERROR duplicate flag\r\n");
            }
            flags.seen |= 1 << letter;
            match letter {
                b'v' => flags.fields = flags.fields.with(Fields::VALUE),
                b'f' => flags.fields = flags.fields.with(Fields::FLAGS),
                b'c' => flags.fields = flags.fields.with(Fields::CAS),
                b's' => flags.fields = flags.fields.with(Fields::SIZE),
                b'h' => flags.fields = flags.fields.with(Fields::FETCHED),
                b'l' => flags.fields = flags.fields.with(Fields::IDLE),
                b't' => flags.timing = flags.timing.then(Step::Report),
                b'O' => flags.long_opaque = token.len() > MAX_OPAQUE,
                b'b' | b'k' | b'q' | b'u' | b'x' | b'I' | b'L' | b'P' => {}
                b'y' | b'Y' if linked => {}
                b'H' if linked => flags.hold_off = number::unsigned(token).ok_or(BAD_TOKEN)?,
                b'w' if linked => flags.reader = Some(reader(token).ok_or(BAD_TOKEN)?),
                b'g' if linked => flags.filler = Some(filler(token).ok_or(BAD_TOKEN)?),
                b'T' | b'N' | b'R' | b'F' | b'C' | b'E' | b'D' | b'J' | b'M' => {
                    bad_token = flags.take_token(letter, token).err().or(bad_token);
                }
                _ => return Err("CLIENT_ERROR invalid flag\r\n"),
            }
        }
        bad_token.map_or(Ok(flags), Err)
    }

    fn take_token(&mut self, letter: u8, token: &[u8]) -> Parsed<()> {
        let ttl = || number::ttl(token).ok_or(BAD_TOKEN);
        let number = |error| number::unsigned(token).ok_or(error);
        match (letter, token) {
            (b'T', _) => self.timing = self.timing.then(Step::Touch(ttl()?)),
            (b'N', _) => self.timing = self.timing.then(Step::Vivify(ttl()?)),
            (b'R', _) => self.timing = self.timing.then(Step::Refresh(ttl()?)),
            (b'F', _) => self.client_flags = number::unsigned(token).ok_or(BAD_FORMAT)?,
            (b'C', _) => self.compare = Some(number(BAD_TOKEN)?),
            (b'E', _) => self.new_cas = number(BAD_TOKEN)?,
            (b'D', _) => self.delta = Some(number("CLIENT_ERROR invalid numeric delta value\r\n")?),
            (b'J', _) => self.initial = number("CLIENT_ERROR invalid numeric initial value\r\n")?,
            (_, [mode]) => self.mode = Some(*mode),
            _ => return Err("CLIENT_ERROR incorrect length for M token\r\n"),
        }
        Ok(())
    }

    fn has(&self, letter: u8) -> bool {
        self.seen & (1 << letter) != 0
    }

    #[inline]
    fn request<'a>(&self, key: &'a [u8], words: Words<'a>, op: Op, linked: bool) -> Parsed<Request<'a>> {
        let base64 = self.has(b'b');
        let key = if base64 { decode_key(key).ok_or("CLIENT_ERROR error decoding key\r\n")? } else { key.into() };
        if self.long_opaque {
            return Err(LONG_OPAQUE);
        }
        let style = Style::Meta { flags: words.rest(), quiet: self.has(b'q'), base64, linked };
        Ok(Request { key, op, value: &[], style })
    }
}

/// A role's letter, and the wait.
fn reader(token: &[u8]) -> Option<Reader> {
    let (letter, wait) = token.split_first()?;
    let (_, role) = Role::LETTERS.into_iter().find(|(known, _)| known == letter)?;
    Some(Reader { role, wait_ms: number::unsigned(wait)? })
}

/// A digit with a bit for each setting, and the token.
fn filler(token: &[u8]) -> Option<Filler> {
    let [digit @ b'0'..=b'7', token @ ..] = token else { return None };
    let [last_set_wins, kept_in_doubt, overtaken] = [1, 2, 4].map(|bit| digit & bit != 0);
    Some(Filler { token: number::unsigned(token)?, last_set_wins, kept_in_doubt, overtaken })
}

fn decode_key(key: &[u8]) -> Option<Cow<'static, [u8]>> {
    BASE64_STANDARD.decode(key).ok().filter(|key| (1..=MAX_KEY).contains(&key.len())).map(Cow::Owned)
}

/// A link may carry any key of the binary protocol, which is a third longer in base64.
#[inline]
fn key<'a>(words: &mut Words<'a>, linked: bool) -> Parsed<&'a [u8]> {
    let key = words.next().ok_or(ERROR)?;
    let fits = key.len() <= MAX_KEY || (linked && Words::new(words.rest()).any(|flag| flag == b"b"));
    if fits { Ok(key) } else { Err(BAD_FORMAT) }
}

#[inline]
fn limit_flags(words: Words<'_>, most: usize, error: &'static str) -> Parsed<()> {
    if words.rest().len() > most * 2 && words.count() > most { Err(error) } else { Ok(()) }
}

const MANY_FLAGS: &str = "CLIENT_ERROR options flags too long\r\n";

#[inline]
pub(super) fn get(mut words: Words<'_>, linked: bool) -> Parsed<Message<'_>> {
    let key = key(&mut words, linked)?;
    limit_flags(words, MAX_FLAGS, "CLIENT_ERROR options flags are too long\r\n")?;
    let flags = Flags::parse(words, linked)?;
    let view = match (flags.has(b'y'), flags.has(b'Y')) {
        (true, _) => View::Plain,
        (_, true) => View::Lease,
        _ => View::Meta,
    };
    let Flags { fields, timing, new_cas, reader: transparent, filler: inquiry, .. } = flags;
    let get = Get { view, fields, peek: flags.has(b'u'), timing, new_cas, transparent, inquiry };
    flags.request(key, words, Op::Get(get), linked).map(Message::Request)
}

pub(super) fn store<'a>(decoder: &mut Decoder, line: Line<'a>, mut words: Words<'a>) -> Decoded<'a> {
    let linked = decoder.linked;
    let head = key(&mut words, linked).and_then(|key| {
        limit_flags(words, MAX_FLAGS, MANY_FLAGS)?;
        Ok((key, words.next().and_then(number::length).ok_or(BAD_FORMAT)?))
    });
    let (key, length) = match head {
        Ok(head) => head,
        Err(error) => return Some((Message::line(error), line.end)),
    };
    match store_request(key, words, linked) {
        Ok(request) => {
            let removes = !matches!(request.op, Op::Store(Store { mode: Mode::Fill, .. }));
            decoder.with_block(line, request, length, removes)
        }
        Err(error) => {
            decoder.discard(length + 2);
            Some((Message::line(error), line.end))
        }
    }
}

fn store_request<'a>(key: &'a [u8], words: Words<'a>, linked: bool) -> Parsed<Request<'a>> {
    let flags = Flags::parse(words, linked)?;
    let mode = match flags.mode {
        None | Some(b'S') if flags.has(b'Y') => Mode::Fill,
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ms M token\r\n"),
    };
    let joins = matches!(mode, Mode::Append | Mode::Prepend);
    let vivify = flags.timing.vivify.filter(|_| joins);
    let store = Store {
        mode,
        fields: flags.fields,
        flags: flags.client_flags,
        ttl: vivify.or(flags.timing.touch).unwrap_or_default(),
        compare: flags.compare.filter(|cas| mode != Mode::Add && !(joins && *cas == 0)),
        invalidate: flags.has(b'I'),
        vivify: vivify.is_some(),
        new_cas: flags.new_cas,
        transparent: flags.filler,
    };
    flags.request(key, words, Op::Store(store), linked)
}

/// `md` and `ma` have one error for everything that is wrong with their flags.
fn vaguely(error: &'static str) -> &'static str {
    if error == LONG_OPAQUE { error } else { BAD_FLAG }
}

pub(super) fn delete(mut words: Words<'_>, linked: bool) -> Parsed<Message<'_>> {
    let key = key(&mut words, linked)?;
    limit_flags(words, MAX_FLAGS, MANY_FLAGS)?;
    let flags = Flags::parse(words, linked).map_err(vaguely)?;
    let delete = Delete {
        compare: flags.compare,
        hold_off: flags.hold_off,
        invalidate: flags.has(b'I'),
        ttl: flags.timing.touch,
        empty: flags.has(b'x'),
        new_cas: flags.new_cas,
    };
    flags.request(key, words, Op::Delete(delete), linked).map(Message::Request).map_err(vaguely)
}

pub(super) fn count(mut words: Words<'_>, linked: bool) -> Parsed<Message<'_>> {
    let key = key(&mut words, linked)?;
    limit_flags(words, MAX_FLAGS, MANY_FLAGS)?;
    let flags = Flags::parse(words, linked).map_err(vaguely)?;
    let decrement = match flags.mode {
        None | Some(b'I' | b'+') => false,
        Some(b'D' | b'-') => true,
        Some(_) => return Err("CLIENT_ERROR invalid mode for ma M token\r\n"),
    };
    let count = Count {
        decrement,
        fields: flags.fields,
        delta: flags.delta.unwrap_or(1),
        initial: flags.initial,
        timing: flags.timing,
        compare: flags.compare.filter(|cas| *cas != 0),
        new_cas: flags.new_cas,
    };
    flags.request(key, words, Op::Count(count), linked).map(Message::Request).map_err(vaguely)
}

pub(super) fn inspect(mut words: Words<'_>, linked: bool) -> Parsed<Message<'_>> {
    let (key, base64) = (words.next().ok_or(BAD_FORMAT)?, words.next() == Some(b"b"));
    if key.len() > MAX_KEY && !(linked && base64) {
        return Err(BAD_FORMAT);
    }
    let key = if base64 { decode_key(key).ok_or(BAD_FORMAT)? } else { key.into() };
    let style = Style::Meta { flags: b"", quiet: false, base64, linked: false };
    Ok(Message::Request(Request { key, op: Op::Inspect, value: &[], style }))
}
