//! Writes an op as a meta command.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{Expect, Peer, classic, token};
use crate::number::write;
use crate::{
    Count, Delete, Fault, Fields, Filler, Get, MAX_KEY, Mode, Op, Reader, Role, Step, Store, Timing, Ttl, View, is_word,
};

/// How long a stock memcached holds a lease for `lease-get`.
const STOCK_LEASE: u32 = 10;

/// Appends the command for `op`, and says what kind of reply it will get. On an error it appends nothing.
#[inline]
pub fn write_request(out: &mut Vec<u8>, peer: Peer, key: &[u8], op: &Op, value: &[u8]) -> Result<Expect, Fault> {
    if matches!(peer, Peer::Adopted { .. } | Peer::Classic { .. }) {
        return write_for_old_server(out, peer, key, *op, value);
    }
    let base64 = !is_word(key);
    let stock = peer == Peer::Memcached;
    if stock && (matches!(op, Op::Delete(Delete { hold_off: 1.., .. })) || (base64 && key.len() > MAX_KEY / 4 * 3)) {
        return Err(Fault::Unsupported);
    }
    if peer != Peer::Cistern
        && matches!(op, Op::Store(Store { transparent: Some(_), .. }) | Op::Get(Get { inquiry: Some(_), .. }))
    {
        return Err(Fault::Unsupported);
    }
    let (name, expect) = match op {
        Op::Get(get) if stock => (b"mg ", Expect::Emulated(get.view)),
        Op::Get(_) => (b"mg ", Expect::Item),
        Op::Store(_) => (b"ms ", Expect::Item),
        Op::Count(_) => (b"ma ", Expect::Counter),
        Op::Delete(_) => (b"md ", Expect::Item),
        Op::Inspect => (b"me ", Expect::Item),
        Op::Oversized { removes: true } => (b"md ", Expect::Oversized),
        Op::Oversized { removes: false } => return Err(Fault::TooLarge),
    };
    out.extend_from_slice(name);
    if base64 {
        out.extend_from_slice(BASE64_STANDARD.encode(key).as_bytes());
    } else {
        out.extend_from_slice(key);
    }
    if let Op::Store(_) = op {
        write(out, b" ", value.len() as u64);
    }
    mark(out, b" b", base64);
    match op {
        Op::Get(get) => {
            get_flags(out, get, stock);
            if let (Some(Reader { role, wait_ms }), Peer::Cistern) = (get.transparent, peer) {
                let (letter, _) = Role::LETTERS.into_iter().find(|(_, it)| *it == role).expect("a role has a letter");
                write(out, &[b' ', b'w', letter], wait_ms);
            }
        }
        Op::Delete(delete) => delete_flags(out, delete, stock),
        Op::Count(count) => count_flags(out, count),
        Op::Store(store) => {
            store_flags(out, store, stock);
            out.extend_from_slice(b"\r\n");
            out.extend_from_slice(value);
        }
        Op::Inspect | Op::Oversized { .. } => {}
    }
    out.extend_from_slice(b"\r\n");
    Ok(expect)
}

/// Leaves out what only a node can do, as the server itself would for a client that asked: a hold-off, and the token of
/// a miss.
#[cold]
fn write_for_old_server(out: &mut Vec<u8>, peer: Peer, key: &[u8], mut op: Op, value: &[u8]) -> Result<Expect, Fault> {
    match &mut op {
        Op::Delete(delete) => delete.hold_off = 0,
        Op::Store(store) => {
            // A node granted the lease, and only it knew what has come since. An expired item stands for the dropped fill.
            if store.transparent.take().is_some_and(|filler| !filler.kept_in_doubt) && store.mode == Mode::Set {
                store.ttl = Ttl::PAST;
            }
            if store.mode == Mode::Fill && peer != (Peer::Adopted { sets_cas: true }) {
                store.new_cas = 0;
            }
        }
        _ => {}
    }
    match peer {
        Peer::Classic { assumed_ttl, .. } => classic::write_request(out, key, &op, value, assumed_ttl),
        _ => write_request(out, Peer::Memcached, key, &op, value),
    }
}

/// A request that changes nothing.
pub fn write_ping(out: &mut Vec<u8>, peer: Peer) -> Result<Expect, Fault> {
    let op = if matches!(peer, Peer::Classic { .. }) { Op::Get(Get::default()) } else { Op::Inspect };
    write_request(out, peer, b"cistern:health", &op, &[])
}

pub fn write_flush(out: &mut Vec<u8>, delay: Ttl) -> Expect {
    write(out, b"flush_all ", delay.0);
    out.extend_from_slice(b"\r\n");
    Expect::Item
}

pub fn write_fence(out: &mut Vec<u8>, owner: u64, sequence: u64) -> Expect {
    write(out, b"cistern fence ", owner);
    write(out, b" ", sequence);
    out.extend_from_slice(b"\r\n");
    Expect::Item
}

#[inline]
fn get_flags(out: &mut Vec<u8>, get: &Get, stock: bool) {
    if !stock && *get == (Get { fields: Fields::ITEM, transparent: get.transparent, ..Get::default() }) {
        return out.extend_from_slice(b" v f y");
    }
    // On a stock memcached, only its flags tell a staged fill from a value.
    fields(out, if stock { get.fields.with(Fields::FLAGS) } else { get.fields });
    timing(out, &get.timing);
    nonzero(out, b" E", get.new_cas);
    mark(out, b" u", get.peek);
    filler(out, get.inquiry);
    match (get.view, stock) {
        (View::Plain, false) => out.extend_from_slice(b" y"),
        (View::Lease, false) => out.extend_from_slice(b" Y"),
        (View::Lease, true) => write(out, b" N", STOCK_LEASE),
        (View::Plain, true) => mark(out, b" s", !get.fields.has(Fields::VALUE) && !get.fields.has(Fields::SIZE)),
        (View::Meta, _) => {}
    }
}

fn store_flags(out: &mut Vec<u8>, store: &Store, stock: bool) {
    out.extend_from_slice(match store.mode {
        Mode::Fill if !stock => b" Y",
        Mode::Set | Mode::Fill => b"",
        Mode::Add => b" ME",
        Mode::Replace => b" MR",
        Mode::Append => b" MA",
        Mode::Prepend => b" MP",
    });
    fields(out, store.fields);
    nonzero(out, b" F", store.flags);
    if store.vivify {
        write(out, b" N", store.ttl.0);
    } else {
        nonzero(out, b" T", store.ttl.0);
    }
    cas(out, compared(store.compare, stock), store.new_cas);
    mark(out, b" I", store.invalidate);
    filler(out, store.transparent);
}

fn compared(compare: Option<u64>, stock: bool) -> Option<u64> {
    if stock { compare.map(token::to_cas) } else { compare }
}

fn filler(out: &mut Vec<u8>, filler: Option<Filler>) {
    if let Some(Filler { token, last_set_wins, kept_in_doubt, overtaken }) = filler {
        let settings = u8::from(last_set_wins) | u8::from(kept_in_doubt) << 1 | u8::from(overtaken) << 2;
        write(out, &[b' ', b'g', b'0' + settings], token);
    }
}

fn delete_flags(out: &mut Vec<u8>, delete: &Delete, stock: bool) {
    cas(out, compared(delete.compare, stock), delete.new_cas);
    nonzero(out, b" H", delete.hold_off);
    mark(out, b" I", delete.invalidate);
    mark(out, b" x", delete.empty);
    if let Some(ttl) = delete.ttl {
        write(out, b" T", ttl.0);
    }
}

fn count_flags(out: &mut Vec<u8>, count: &Count) {
    fields(out, count.fields.with(Fields::VALUE));
    mark(out, b" MD", count.decrement);
    write(out, b" D", count.delta);
    nonzero(out, b" J", count.initial);
    timing(out, &count.timing);
    cas(out, count.compare, count.new_cas);
}

fn fields(out: &mut Vec<u8>, fields: Fields) {
    for (letter, field) in Fields::LETTERS {
        mark(out, &[b' ', letter], fields.has(field));
    }
}

fn timing(out: &mut Vec<u8>, timing: &Timing) {
    for step in timing.steps() {
        match step {
            Step::Report => out.extend_from_slice(b" t"),
            Step::Touch(ttl) => write(out, b" T", ttl.0),
            Step::Vivify(ttl) => write(out, b" N", ttl.0),
            Step::Refresh(ttl) => write(out, b" R", ttl.0),
        }
    }
}

fn cas(out: &mut Vec<u8>, compare: Option<u64>, new_cas: u64) {
    if let Some(cas) = compare {
        write(out, b" C", cas);
    }
    nonzero(out, b" E", new_cas);
}

#[inline]
fn mark(out: &mut Vec<u8>, flag: &[u8], wanted: bool) {
    if wanted {
        out.extend_from_slice(flag);
    }
}

#[inline]
fn nonzero(out: &mut Vec<u8>, flag: &[u8], number: impl Into<u64>) {
    let number = number.into();
    if number != 0 {
        write(out, flag, number);
    }
}
