//! Packets and text queries.

use std::time::Duration;

use cistern_client::wire::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::Error;
use crate::binlog::Bytes;

/// The limit on a login, on a query, and on silence in the stream of events.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
/// A payload of this length continues in the next packet.
const FULL_PACKET: usize = 0xff_ffff;
/// The servers' own limit on an event is 1 GiB.
const MAX_PAYLOAD: usize = (1 << 30) + FULL_PACKET;
const READ_SIZE: usize = 64 << 10;
const QUERY: u8 = 3;
const NULL: u8 = 0xfb;

/// A NULL is empty.
pub type Row = Vec<Vec<u8>>;

pub struct Connection<S = Box<dyn Stream>> {
    pub(super) stream: S,
    pub(super) sequence: u8,
    input: Vec<u8>,
    taken: usize,
    /// The packets so far of a payload that takes several.
    payload: Vec<u8>,
}

pub(super) fn silent() -> Error {
    Error::Unavailable(format!("it sent nothing for {TIMEOUT:?}"))
}

fn is_end(packet: &[u8]) -> bool {
    packet.first() == Some(&0xfe) && packet.len() < 9
}

impl<S: Stream> Connection<S> {
    pub(super) fn new(stream: S, sequence: u8) -> Self {
        Self { stream, sequence, input: Vec::new(), taken: 0, payload: Vec::new() }
    }

    /// Sends a payload that fits one packet.
    pub(super) async fn send(&mut self, payload: &[u8]) -> Result<(), Error> {
        let mut header = (payload.len() as u32).to_le_bytes();
        header[3] = self.sequence;
        self.sequence = self.sequence.wrapping_add(1);
        self.stream.write_all(&[&header, payload].concat()).await?;
        Ok(self.stream.flush().await?)
    }

    pub async fn command(&mut self, code: u8, body: &[u8]) -> Result<(), Error> {
        self.sequence = 0;
        timeout(TIMEOUT, self.send(&[&[code], body].concat())).await.map_err(|_| silent())?
    }

    /// The next payload, or the error that it holds. It is safe to cancel.
    pub async fn receive(&mut self) -> Result<Vec<u8>, Error> {
        while !self.take_packets()? {
            self.input.drain(..std::mem::take(&mut self.taken));
            self.input.shrink_to(2 * (self.input.len() + READ_SIZE));
            self.input.reserve(READ_SIZE);
            if timeout(TIMEOUT, self.stream.read_buf(&mut self.input)).await.map_err(|_| silent())?? == 0 {
                return Err(Error::Unavailable("it closed the connection".to_owned()));
            }
        }
        let payload = std::mem::take(&mut self.payload);
        let [0xff, low, high, text @ ..] = &payload[..] else { return Ok(payload) };
        let message = text.strip_prefix(b"#").and_then(|state| state.get(5..)).unwrap_or(text);
        Err(Error::from_server(u16::from_le_bytes([*low, *high]), String::from_utf8_lossy(message).into_owned()))
    }

    /// Moves whole packets from the input to the payload, and says whether that is complete.
    fn take_packets(&mut self) -> Result<bool, Error> {
        while let [a, b, c, sequence, rest @ ..] = &self.input[self.taken..] {
            let length = u32::from_le_bytes([*a, *b, *c, 0]) as usize;
            let Some(body) = rest.get(..length) else { break };
            if self.payload.len() + length > MAX_PAYLOAD {
                return Err(Error::garbled("a packet"));
            }
            self.payload.extend_from_slice(body);
            self.sequence = sequence.wrapping_add(1);
            self.taken += 4 + length;
            if length < FULL_PACKET {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn query(&mut self, sql: &str) -> Result<Vec<Row>, Error> {
        self.command(QUERY, sql.as_bytes()).await?;
        if self.receive().await?.first() == Some(&0) {
            return Ok(Vec::new());
        }
        while !is_end(&self.receive().await?) {}
        let mut rows = Vec::new();
        loop {
            let packet = self.receive().await?;
            if is_end(&packet) {
                return Ok(rows);
            }
            let (mut fields, mut row) = (Bytes(&packet), Row::new());
            while let Some(first) = fields.0.first() {
                let field = if *first == NULL { fields.take(1).map(|_| &[][..]) } else { fields.counted() };
                row.push(field.ok_or_else(|| Error::garbled("a row"))?.to_vec());
            }
            rows.push(row);
        }
    }
}
