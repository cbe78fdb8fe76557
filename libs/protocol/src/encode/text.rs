//! Replies to the classic text commands.

use super::error_line;
use crate::{Fields, Get, Mode, Op, Outcome, Payload, Request, Status, TextReply, View, number};

#[inline]
pub(super) fn reply(
    out: &mut Vec<u8>,
    request: &Request<'_>,
    reply: TextReply,
    outcome: &Outcome,
    value: &(impl Payload + ?Sized),
) {
    let word: &[u8] = match (&request.op, reply, outcome.status) {
        (_, _, Status::Failed(fault)) => return error_line(out, fault),
        (Op::Get(get), TextReply::Value { last }, status) => {
            if status == Status::Done {
                block(out, &request.key, get, outcome, value);
            }
            if last { b"END\r\n" } else { return }
        }
        (Op::Count(_), _, Status::Done) => {
            number::write(out, b"", outcome.number);
            b"\r\n"
        }
        (Op::Get(_), _, Status::Done) => b"TOUCHED\r\n",
        (Op::Delete(_), _, Status::Done) => b"DELETED\r\n",
        (_, _, Status::Done) => b"STORED\r\n",
        (Op::Store(store), ..) if store.mode == Mode::Fill => b"NOT_STORED\r\n",
        (_, _, Status::NotStored) => b"NOT_STORED\r\n",
        (_, _, Status::Exists) => b"EXISTS\r\n",
        (_, _, Status::Miss) => b"NOT_FOUND\r\n",
    };
    out.extend_from_slice(word);
}

#[inline]
fn block(out: &mut Vec<u8>, key: &[u8], get: &Get, outcome: &Outcome, value: &(impl Payload + ?Sized)) {
    out.reserve(key.len() + value.size() + 80);
    if get.view == View::Lease && (outcome.won || outcome.waiting) {
        out.extend_from_slice(b"LVALUE ");
        out.extend_from_slice(key);
        number::write(out, b" ", if outcome.won { outcome.cas } else { crate::WAIT_TOKEN });
    } else {
        out.extend_from_slice(b"VALUE ");
        out.extend_from_slice(key);
    }
    number::write(out, b" ", outcome.flags);
    number::write(out, b" ", value.size() as u64);
    if get.view == View::Plain && get.fields.has(Fields::CAS) {
        number::write(out, b" ", outcome.cas);
    }
    out.extend_from_slice(b"\r\n");
    value.append_to(out);
    out.extend_from_slice(b"\r\n");
}
