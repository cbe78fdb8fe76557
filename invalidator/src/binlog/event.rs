//! The events of both servers, as far as they matter here.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::ZlibDecoder;
use mysql_common::binlog::BinlogCtx;
use mysql_common::binlog::consts::BinlogVersion;
use mysql_common::binlog::events::{FormatDescriptionEvent, GtidEvent, TransactionPayloadEvent};
use mysql_common::io::ParseBuf;
use mysql_common::proto::MyDeserialize;
use mysql_common::uuid::Uuid;

use super::{Bytes, Position, Quoting, hex};

pub const HEADER: usize = 19;
pub const ROTATE: u8 = 4;
pub const FORMAT: u8 = 15;
pub const HEARTBEATS: [u8; 2] = [27, 41];
const MAX_INFLATED: u64 = 1 << 30;
/// An event with this flag may be skipped by a reader that does not know it.
const IGNORABLE: u16 = 0x80;

/// An event without its checksum.
pub struct Event {
    /// When its statement began on the primary, in Unix seconds.
    pub time: u32,
    pub code: u8,
    pub server: u32,
    /// The low 32 bits of the offset after it, or 0.
    pub end: u32,
    pub flags: u16,
    pub body: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// An insert or a delete, which has one image of each row.
    Single,
    Update,
    /// MySQL's update with parts of JSON values.
    PartialUpdate,
}

pub struct Rows<'a> {
    pub table: u64,
    pub change: Change,
    pub compressed: bool,
    /// From the column count on.
    pub data: &'a [u8],
}

pub enum Meaning<'a> {
    Rotate(Position),
    /// The first event of a file.
    Format,
    /// Something that stands between transactions.
    Between,
    /// The start of a transaction. It is `open` if only a commit ends it, and not its first statement.
    Begin {
        gtid: Option<String>,
        open: bool,
        xa: bool,
    },
    Statement {
        schema: &'a [u8],
        sql: Cow<'a, [u8]>,
        quoting: Option<Quoting>,
    },
    /// The statement behind the row events that follow.
    Annotation(&'a [u8]),
    Table(&'a [u8]),
    Rows(Rows<'a>),
    Commit,
    Prepare(String),
    /// MySQL's compressed transaction.
    Payload(Vec<u8>),
    /// The server knows that it failed to log something.
    Incident,
    Irrelevant,
}

impl Event {
    /// Takes one event from the front of `bytes`.
    pub fn take(bytes: &mut Bytes<'_>) -> Option<Self> {
        let (time, code, server) = (bytes.number(4)? as u32, bytes.number(1)? as u8, bytes.number(4)? as u32);
        let (size, end, flags) = (bytes.number(4)? as usize, bytes.number(4)? as u32, bytes.number(2)? as u16);
        Some(Self { time, code, server, end, flags, body: bytes.take(size.checked_sub(HEADER)?)?.to_vec() })
    }

    /// `None` if the event is malformed, or of an unknown kind that may hold changes.
    pub fn meaning(&self) -> Option<Meaning<'_>> {
        let mut body = Bytes(&self.body);
        Some(match self.code {
            2 | 18 | 165 => self.statement()?,
            ROTATE => {
                let offset = body.number(8)?;
                Meaning::Rotate(Position::new(str::from_utf8(body.0).ok()?, offset)?)
            }
            FORMAT => Meaning::Format,
            3 | 35 | 161 | 163 | 164 => Meaning::Between,
            16 => Meaning::Commit,
            19 => Meaning::Table(body.0),
            23..=25 | 30..=32 | 39 | 166..=171 => Meaning::Rows(self.rows()?),
            26 => Meaning::Incident,
            29 => Meaning::Annotation(body.0.get(1..)?),
            160 => Meaning::Annotation(body.0),
            33 | 42 => {
                let event: GtidEvent = self.parse(&FormatDescriptionEvent::new(BinlogVersion::Version4))?;
                let tag = event.tag().map(|tag| format!(":{tag}")).unwrap_or_default();
                let gtid = format!("{}{tag}:{}", Uuid::from_bytes(event.sid()), event.gno());
                Meaning::Begin { gtid: Some(gtid), open: false, xa: false }
            }
            34 => Meaning::Begin { gtid: None, open: false, xa: false },
            162 => {
                let flags = body.0.get(12)?;
                Meaning::Begin { gtid: None, open: flags & 1 == 0, xa: flags & 64 != 0 }
            }
            38 => {
                let (one_phase, format) = (body.number(1)? != 0, body.number(4)? as i32);
                let (global, branch) = (body.number(4)? as usize, body.number(4)? as usize);
                let name = xid(body.take(global)?, body.take(branch)?, format);
                if one_phase { Meaning::Commit } else { Meaning::Prepare(name) }
            }
            40 => {
                let (format, mut events) = (FormatDescriptionEvent::new(BinlogVersion::Version4), Vec::new());
                let payload: TransactionPayloadEvent<'_> = self.parse(&format)?;
                payload.decompressed().ok()?.take(MAX_INFLATED).read_to_end(&mut events).ok()?;
                (events.len() as u64 != MAX_INFLATED).then_some(Meaning::Payload(events))?
            }
            // Variables and files for a statement, group replication's bookkeeping, and heartbeats.
            5 | 9 | 11 | 13 | 14 | 17 | 27 | 28 | 36 | 37 | 41 => Meaning::Irrelevant,
            _ => (self.flags & IGNORABLE != 0).then_some(Meaning::Irrelevant)?,
        })
    }

    fn parse<'a, T: MyDeserialize<'a, Ctx = BinlogCtx<'a>>>(
        &'a self,
        format: &'a FormatDescriptionEvent<'a>,
    ) -> Option<T> {
        ParseBuf(&self.body).parse(BinlogCtx::new(HEADER + self.body.len(), format, self.code)).ok()
    }

    fn statement(&self) -> Option<Meaning<'_>> {
        let mut body = Bytes(self.body.get(8..)?);
        let (schema_length, _error, status_length) = (body.number(1)?, body.take(2)?, body.number(2)?);
        body.take(if self.code == 18 { 13 } else { 0 })?;
        let (status, schema, _) =
            (body.take(status_length as usize)?, body.take(schema_length as usize)?, body.take(1)?);
        // The first two status variables are the session's flags and its sql_mode.
        let quoting = match status {
            [0, _, _, _, _, 1, mode @ ..] | [1, mode @ ..] => Bytes(mode).number(8),
            _ => None,
        };
        let quoting = quoting.map(|mode| Quoting { backslashes: mode & 1 << 20 == 0, ansi: mode & 4 != 0 });
        let sql = if self.code == 165 { inflate(body.0)?.into() } else { body.0.into() };
        Some(Meaning::Statement { schema, sql, quoting })
    }

    fn rows(&self) -> Option<Rows<'_>> {
        let mut body = Bytes(&self.body);
        let (table, _flags) = (body.number(6)?, body.take(2)?);
        if matches!(self.code, 30..=39 | 169..) {
            let extra = body.number(2)? as usize;
            body.take(extra.checked_sub(2)?)?;
        }
        let change = match self.code {
            24 | 31 | 167 | 170 => Change::Update,
            39 => Change::PartialUpdate,
            _ => Change::Single,
        };
        Some(Rows { table, change, compressed: self.code >= 166, data: body.0 })
    }
}

/// Undoes MariaDB's `log_bin_compress`. The first byte says how many bytes of length come before the zlib stream.
pub fn inflate(data: &[u8]) -> Option<Vec<u8>> {
    let (stream, mut plain) = (data.get(1 + usize::from(data.first()? & 7)..)?, Vec::new());
    ZlibDecoder::new(stream).take(MAX_INFLATED).read_to_end(&mut plain).ok()?;
    Some(plain)
}

/// An XA transaction's name as a logged `XA COMMIT` writes it, in lower case.
pub fn xid(global: &[u8], branch: &[u8], format: i32) -> String {
    format!("x'{}',x'{}',{format}", hex(global), hex(branch))
}
