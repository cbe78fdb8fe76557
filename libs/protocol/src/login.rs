//! What a client says before it has given a password: memcached's text authentication, or SASL PLAIN in binary.

use crate::decode::Words;
use crate::decode::binary::{HEADER, MAGIC, big_endian};
use crate::encode::binary::{Code, Packet};
use crate::number;

const LIST_MECHANISMS: u8 = 0x20;
const AUTHENTICATE: u8 = 0x21;

/// The answer to one command.
pub struct Step {
    pub reply: Vec<u8>,
    /// The bytes that the command took.
    pub length: usize,
    pub admitted: bool,
}

/// Answers the command at the start of `input`, if it is whole. `admit` judges a password; the user's name is ignored.
/// The caller bounds the input.
pub fn step(input: &[u8], admit: impl Fn(&[u8]) -> bool) -> Option<Step> {
    if *input.first()? == MAGIC { binary(input, admit) } else { text(input, admit) }
}

fn text(input: &[u8], admit: impl Fn(&[u8]) -> bool) -> Option<Step> {
    let line = memchr::memchr(b'\n', input)? + 1;
    let size = match Words::new(input[..line].trim_ascii_end()).arguments(5) {
        Some(([b"set", _, _, _, size, _], _)) => number::unsigned::<u16>(size),
        _ => None,
    };
    let Some(size) = size else {
        return Some(Step { reply: b"CLIENT_ERROR unauthenticated\r\n".into(), length: line, admitted: false });
    };
    let length = line + usize::from(size) + 2;
    let data = input.get(line..length)?.strip_suffix(b"\r\n");
    let admitted = data.and_then(|data| data.splitn(2, |byte| *byte == b' ').nth(1)).is_some_and(admit);
    let reply = if admitted { "STORED\r\n" } else { "CLIENT_ERROR authentication failure\r\n" };
    Some(Step { reply: reply.into(), length, admitted })
}

fn binary(input: &[u8], admit: impl Fn(&[u8]) -> bool) -> Option<Step> {
    let (header, rest) = input.split_at_checked(HEADER)?;
    let body = rest.get(..big_endian(&header[8..12]) as usize)?;
    let password = match (header[1], big_endian(&header[2..4]), header[4]) {
        (AUTHENTICATE, 5, 0) => body.strip_prefix(b"PLAIN").and_then(|said| said.splitn(3, |byte| *byte == 0).nth(2)),
        _ => None,
    };
    let admitted = password.is_some_and(admit);
    let packet = Packet::new(header[1], big_endian(&header[12..16]) as u32);
    let reply = match header[1] {
        LIST_MECHANISMS => packet.with_body(b"PLAIN"),
        _ if admitted => packet.with_body(b"Authenticated"),
        _ => packet.error(Code::Unauthenticated),
    };
    Some(Step { reply, length: HEADER + body.len(), admitted })
}
