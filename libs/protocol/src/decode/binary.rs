//! The binary protocol: a 24-byte header, then extras, key and value.

use std::borrow::Cow;

use super::{Decoded, Decoder};
use crate::encode::binary::{Code, Packet};
use crate::opcode::Opcode;
use crate::{
    Control, Count, Delete, Fields, Get, MAX_KEY, MEMCACHED_VERSION, Message, Mode, Op, Request, Step, Store, Style,
    Timing, Ttl, item_fits,
};

pub(crate) const MAGIC: u8 = 0x80;
pub(crate) const HEADER: usize = 24;

pub(crate) fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub(super) fn decode<'a>(decoder: &mut Decoder, input: &'a [u8]) -> Decoded<'a> {
    let header = input.get(..HEADER)?;
    if header[0] != MAGIC {
        return Some((Message::Close(Cow::Borrowed(b"")), input.len()));
    }
    let (opcode, opaque) = (header[1], big_endian(&header[12..16]) as u32);
    let (key_len, extras_len) = (big_endian(&header[2..4]) as usize, usize::from(header[4]));
    let body_len = big_endian(&header[8..12]) as usize;
    let compare = Some(big_endian(&header[16..24])).filter(|cas| *cas != 0);
    let (command, quiet) = Opcode::from_byte(opcode);
    let packet = Packet::new(opcode, opaque);
    let style = Style::Binary { opcode, opaque };

    let Some(value_len) = body_len.checked_sub(key_len + extras_len) else {
        return Some((Message::Close(packet.error(Code::UnknownCommand).into()), input.len()));
    };
    if key_len > MAX_KEY || !has_shape(command, extras_len, key_len, value_len) {
        return Some((Message::Close(packet.error(Code::InvalidArguments).into()), input.len()));
    }
    let head = HEADER + extras_len + key_len;
    let (extras, key) = input.get(HEADER..head)?.split_at(extras_len);
    let ttl = |at: usize| Ttl(extras.get(at..at + 4).map_or(0, big_endian) as u32);
    let request = |op, value| Message::Request(Request { key: key.into(), op, value, style });
    let get = |fields: Fields, touch: bool| {
        let timing = if touch { Timing::default().then(Step::Touch(ttl(0))) } else { Timing::default() };
        request(Op::Get(Get { fields: fields.with(Fields::CAS), timing, ..Get::default() }), &[])
    };

    let message = match command {
        Opcode::Get { touch, .. } => get(Fields::ITEM, touch),
        Opcode::Touch => get(Fields::FLAGS, true),
        Opcode::Store(mode) if !item_fits(key_len, value_len, decoder.item_limit) => {
            decoder.discard(value_len);
            request(Op::Oversized { removes: mode == Mode::Set }, &[])
        }
        Opcode::Store(mode) => {
            let value = decoder.block(input, head..head + value_len)?;
            let mode = if compare.is_some() && matches!(mode, Mode::Add | Mode::Replace) { Mode::Set } else { mode };
            let flags = extras.get(..4).map_or(0, big_endian) as u32;
            let store = Store { mode, fields: Fields::CAS, flags, ttl: ttl(4), compare, ..Store::default() };
            return Some((request(Op::Store(store), value), head + value_len));
        }
        Opcode::Delete => request(Op::Delete(Delete { compare, ..Delete::default() }), &[]),
        Opcode::Count { decrement } => {
            let creates = ttl(16) != Ttl(u32::MAX);
            let timing = if creates { Timing::default().then(Step::Vivify(ttl(16))) } else { Timing::default() };
            let (delta, initial) = (big_endian(&extras[..8]), big_endian(&extras[8..16]));
            let fields = Fields::VALUE.with(Fields::CAS);
            request(Op::Count(Count { decrement, fields, delta, initial, timing, compare, new_cas: 0 }), &[])
        }
        Opcode::Flush => Message::Control(Control::Flush(ttl(0)), style),
        Opcode::Stat => Message::Control(Control::Stats(key), style),
        Opcode::Noop => Message::Reply(packet.with_body(b"").into()),
        Opcode::Version => Message::Reply(packet.with_body(MEMCACHED_VERSION.as_bytes()).into()),
        Opcode::Quit if quiet => Message::Close(Cow::Borrowed(b"")),
        Opcode::Quit => Message::Close(packet.with_body(b"").into()),
        Opcode::Unknown => {
            decoder.discard(value_len);
            Message::Reply(packet.error(Code::UnknownCommand).into())
        }
    };
    Some((message, head))
}

fn has_shape(command: Opcode, extras: usize, key: usize, value: usize) -> bool {
    match command {
        Opcode::Get { touch: false, .. } | Opcode::Delete => extras == 0 && key > 0 && value == 0,
        Opcode::Get { touch: true, .. } | Opcode::Touch => extras == 4 && key > 0 && value == 0,
        Opcode::Store(Mode::Append | Mode::Prepend) => extras == 0 && key > 0,
        Opcode::Store(_) => extras == 8 && key > 0,
        Opcode::Count { .. } => extras == 20 && key > 0 && value == 0,
        Opcode::Flush => matches!(extras, 0 | 4) && key + value == 0,
        Opcode::Quit | Opcode::Noop | Opcode::Version => extras + key + value == 0,
        Opcode::Stat => extras + value == 0,
        Opcode::Unknown => true,
    }
}
