//! From outcomes to a client's bytes.

pub(crate) mod binary;
mod meta;
mod text;

use std::fmt::Display;
use std::io::Write;

use crate::opcode::Opcode;
use crate::{Fault, Outcome, Payload, Request, Style};
use binary::{Code, Packet};

/// Appends the reply to `request`. `value` is the item's, if the request read it.
#[inline]
pub fn reply(out: &mut Vec<u8>, request: &Request<'_>, outcome: &Outcome, value: &(impl Payload + ?Sized)) {
    match request.style {
        Style::Text { noreply: true, .. } => {}
        Style::Text { reply, .. } => text::reply(out, request, reply, outcome, value),
        Style::Meta { flags, quiet, base64, linked } => {
            meta::Reply { request, flags, quiet, base64, linked }.write(out, outcome, value);
        }
        Style::Binary { opcode, opaque } => binary::reply(out, request, Packet::new(opcode, opaque), outcome, value),
    }
}

/// Answers a control command that has nothing to report.
pub fn done(out: &mut Vec<u8>, style: Style<'_>, result: Result<(), Fault>) {
    match (style, result) {
        (Style::Text { noreply: true, .. }, _) => {}
        (Style::Binary { opcode, .. }, Ok(())) if Opcode::from_byte(opcode).1 => {}
        (Style::Binary { opcode, opaque }, Ok(())) => out.extend(Packet::new(opcode, opaque).with_body(b"")),
        (Style::Binary { opcode, opaque }, Err(fault)) => Packet::new(opcode, opaque).write_fault(out, fault),
        (_, Ok(())) => out.extend_from_slice(b"OK\r\n"),
        (_, Err(fault)) => error_line(out, fault),
    }
}

fn error_line(out: &mut Vec<u8>, fault: Fault) {
    out.extend_from_slice(fault.line().as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// Writes the reply to `stats`. One of the methods that take `self` ends it.
pub struct Stats<'a> {
    out: &'a mut Vec<u8>,
    packet: Option<Packet>,
}

impl<'a> Stats<'a> {
    pub fn new(out: &'a mut Vec<u8>, style: Style<'_>) -> Self {
        let packet = match style {
            Style::Binary { opcode, opaque } => Some(Packet::new(opcode, opaque)),
            _ => None,
        };
        Self { out, packet }
    }

    pub fn add(&mut self, name: impl Display, value: impl Display) {
        match self.packet {
            Some(packet) => {
                packet.write(self.out, Code::Success, b"", name.to_string().as_bytes(), value.to_string().as_bytes());
            }
            None => write!(self.out, "STAT {name} {value}\r\n").expect("a Vec takes every write"),
        }
    }

    pub fn end(self) {
        self.end_with(b"END\r\n");
    }

    pub fn was_reset(self) {
        self.end_with(b"RESET\r\n");
    }

    /// The client named a group of statistics that does not exist.
    pub fn unknown(self) {
        self.out.extend(self.packet.map_or_else(|| b"ERROR\r\n".to_vec(), |packet| packet.error(Code::NotFound)));
    }

    fn end_with(self, line: &[u8]) {
        self.out.extend(self.packet.map_or_else(|| line.to_vec(), |packet| packet.with_body(b"")));
    }
}
