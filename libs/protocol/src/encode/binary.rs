//! Replies in the binary protocol.

use crate::opcode::Opcode;
use crate::{Fault, Mode, Outcome, Payload, Request, Status};

#[derive(Clone, Copy)]
pub(crate) enum Code {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    Unauthenticated = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
    TemporaryFailure = 0x86,
}

impl Code {
    fn text(self) -> &'static [u8] {
        match self {
            Self::Success | Self::TemporaryFailure => b"",
            Self::NotFound => b"Not found",
            Self::Exists => b"Data exists for key.",
            Self::TooLarge => b"Too large.",
            Self::InvalidArguments => b"Invalid arguments",
            Self::NotStored => b"Not stored.",
            Self::NotANumber => b"Non-numeric server-side value for incr or decr",
            Self::Unauthenticated => b"Auth failure.",
            Self::UnknownCommand => b"Unknown command",
            Self::OutOfMemory => b"Out of memory allocating item",
        }
    }
}

/// The header fields that tie a response to its request.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    opcode: u8,
    opaque: u32,
    cas: u64,
}

impl Packet {
    pub(crate) fn new(opcode: u8, opaque: u32) -> Self {
        Self { opcode, opaque, cas: 0 }
    }

    pub(crate) fn error(self, code: Code) -> Vec<u8> {
        let mut out = Vec::new();
        self.write_error(&mut out, code);
        out
    }

    pub(crate) fn with_body(self, body: &[u8]) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out, Code::Success, b"", b"", body);
        out
    }

    pub(super) fn write_fault(self, out: &mut Vec<u8>, fault: Fault) {
        match fault {
            Fault::NotANumber => self.write_error(out, Code::NotANumber),
            Fault::TooLarge => self.write_error(out, Code::TooLarge),
            Fault::OutOfMemory => self.write_error(out, Code::OutOfMemory),
            _ => self.write(out, Code::TemporaryFailure, b"", b"", fault.line().as_bytes()),
        }
    }

    fn write_error(self, out: &mut Vec<u8>, code: Code) {
        self.write(out, code, b"", b"", code.text());
    }

    pub(super) fn write(
        self,
        out: &mut Vec<u8>,
        code: Code,
        extras: &[u8],
        key: &[u8],
        value: &(impl Payload + ?Sized),
    ) {
        let mut header = [0; 24];
        header[..2].copy_from_slice(&[0x81, self.opcode]);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[4] = extras.len() as u8;
        header[7] = code as u8;
        header[8..12].copy_from_slice(&((extras.len() + key.len() + value.size()) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        header[16..].copy_from_slice(&self.cas.to_be_bytes());
        out.extend_from_slice(&header);
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
        value.append_to(out);
    }
}

pub(super) fn reply(
    out: &mut Vec<u8>,
    request: &Request<'_>,
    packet: Packet,
    outcome: &Outcome,
    value: &(impl Payload + ?Sized),
) {
    const EMPTY: &[u8] = b"";
    let (command, quiet) = Opcode::from_byte(packet.opcode);
    let with_cas = Packet { cas: outcome.cas, ..packet };
    let flags = outcome.flags.to_be_bytes();
    match (command, outcome.status) {
        (_, Status::Failed(fault)) => packet.write_fault(out, fault),
        (Opcode::Get { key, .. }, Status::Done) => {
            with_cas.write(out, Code::Success, &flags, if key { &request.key } else { b"" }, value);
        }
        (Opcode::Get { .. }, _) | (_, Status::Done) if quiet => {}
        (Opcode::Get { key: true, .. }, _) => packet.write(out, Code::NotFound, b"", &request.key, EMPTY),
        (Opcode::Touch, Status::Done) => with_cas.write(out, Code::Success, &flags, b"", EMPTY),
        (Opcode::Count { .. }, Status::Done) => {
            with_cas.write(out, Code::Success, b"", b"", &outcome.number.to_be_bytes()[..]);
        }
        (Opcode::Delete, Status::Done) => packet.write(out, Code::Success, b"", b"", EMPTY),
        (_, Status::Done) => with_cas.write(out, Code::Success, b"", b"", EMPTY),
        (_, Status::Exists) | (Opcode::Store(Mode::Add), Status::NotStored) => packet.write_error(out, Code::Exists),
        (_, Status::Miss) | (Opcode::Store(Mode::Replace), _) => packet.write_error(out, Code::NotFound),
        (_, Status::NotStored) => packet.write_error(out, Code::NotStored),
    }
}
