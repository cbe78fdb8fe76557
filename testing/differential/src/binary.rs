//! Commands in the binary protocol.

use crate::replies::show;
use crate::script::{Command, OVERSIZED, Script, Sending};

pub const HEADER: usize = 24;

#[derive(Default)]
pub struct Packet {
    pub opcode: u8,
    /// The key's number, which tells the reader of a reply whose CAS value it shows.
    pub opaque: u32,
    pub cas: [u64; 2],
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn command(self) -> Command {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        Command::default()
            .then([0x80, self.opcode])
            .then((self.key.len() as u16).to_be_bytes())
            .then([self.extras.len() as u8, 0, 0, 0])
            .then((body.len() as u32).to_be_bytes())
            .then(self.opaque.to_be_bytes())
            .then_each(self.cas.map(u64::to_be_bytes))
            .then(body)
    }
}

pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// A request or reply in words, without its CAS value.
pub fn describe(packet: &[u8]) -> String {
    let Some((header, body)) = packet.split_at_checked(HEADER) else { return show(packet) };
    let (status, opaque, key) = (number(&header[5..8]), number(&header[12..16]), number(&header[2..4]));
    let (magic, opcode, extras) = (header[0], header[1], header[4]);
    format!("{magic:x} op={opcode:#04x} status={status:#x} opaque={opaque} extras={extras} key={key} {}", show(body))
}

fn keyed(script: &mut Script) -> Packet {
    let (number, key) = script.key();
    let key = if number == 1 { format!("\0 \r\n{key}") } else { key };
    Packet { opaque: number as u32, key: key.into(), ..Packet::default() }
}

pub fn valid(script: &mut Script) -> Command {
    let packet = keyed(script);
    let cas = if script.one_in(4) { script.cas(packet.opaque as usize) } else { [0; 2] };
    let ttl = u32::try_from(script.ttl()).unwrap_or(0).to_be_bytes();
    let packet = match script.rng.u32(..40) {
        0..10 => Packet { opcode: script.pick(&[0x00, 0x09, 0x0c, 0x0d]), ..packet },
        10..14 => Packet { opcode: script.pick(&[0x1c, 0x1d, 0x1e, 0x23, 0x24]), extras: ttl.into(), ..packet },
        14..24 => {
            let (opcode, value) = (script.pick(&[0x01, 0x01, 0x11, 0x02, 0x12, 0x03, 0x13]), script.value());
            Packet { opcode, cas, extras: [script.client_flags().to_be_bytes(), ttl].concat(), value, ..packet }
        }
        24..28 => Packet { opcode: script.pick(&[0x0e, 0x0f, 0x19, 0x1a]), cas, value: script.value(), ..packet },
        28..31 => Packet { opcode: script.pick(&[0x04, 0x14]), cas, ..packet },
        31..38 => {
            let ttl = script.pick(&[ttl, ttl, [0xff; 4]]);
            let extras = [&script.delta().to_be_bytes()[..], &script.delta().to_be_bytes(), &ttl].concat();
            let opcode = script.pick(&[0x05, 0x06, 0x15, 0x16]);
            return Packet { opcode, cas, extras, ..packet }.command().sent(Sending::First);
        }
        38 if script.options.node_only => {
            Packet { opcode: script.pick(&[0x08, 0x18]), extras: vec![0; script.pick(&[0, 4])], ..Packet::default() }
        }
        _ if script.one_in(4) => {
            return Packet { opcode: script.pick(&[0x07, 0x17]), ..Packet::default() }.command().sent(Sending::Last);
        }
        _ => Packet { opcode: script.pick(&[0x0a, 0x0b]), ..Packet::default() },
    };
    packet.command()
}

pub fn malformed(script: &mut Script) -> Command {
    let packet = keyed(script);
    let fatal = match script.rng.u32(..10) {
        0 => Packet { opcode: script.pick(&[0x00, 0x04, 0x05, 0x01, 0x0e, 0x1c]), extras: vec![0; 3], ..packet },
        1 => Packet { opcode: script.pick(&[0x00, 0x04, 0x0e]), key: Vec::new(), ..packet },
        2 => Packet { key: vec![b'k'; 251], ..packet },
        3 => Packet { opcode: script.pick(&[0x0a, 0x0b, 0x07, 0x08]), ..packet },
        4 => Packet { opcode: script.pick(&[0x00, 0x04]), value: b"v".into(), ..packet },
        5 => return Command::default().then([0x42; HEADER]).sent(Sending::Last),
        6 if script.one_in(3) => {
            let opcode = script.pick(&[0x01, 0x11, 0x02, 0x03]);
            return Packet { opcode, extras: vec![0; 8], value: vec![b'v'; OVERSIZED], ..packet }.command();
        }
        7 => return Packet { opcode: 0x10, key: b"nonsense".into(), ..packet }.command(),
        _ => {
            let opcode = script.pick(&[0x1b, 0x30, 0x7f, 0xff]);
            return Packet { opcode, key: Vec::new(), value: script.value(), ..packet }.command();
        }
    };
    fatal.command().sent(Sending::Last)
}
