//! Asks for the log as a replica does.

use super::event::{Event, FORMAT, HEARTBEATS, ROTATE};
use super::{Bytes, Decoder, Position, Quoting};
use crate::database::{Connection, Database, Error, Flavor, Server};

const BINLOG_DUMP: u8 = 0x12;
const SEND_ANNOTATIONS: u16 = 2;
const CHECKSUM: usize = 4;
/// Asks for checksums, for a heartbeat each second, and for MariaDB's own events.
const SETUP: &str = "SET @master_binlog_checksum = @@global.binlog_checksum, \
    @source_binlog_checksum = @@global.binlog_checksum, @master_heartbeat_period = 1000000000, \
    @source_heartbeat_period = 1000000000, @mariadb_slave_capability = 4";

pub const WHAT_TO_DO_ABOUT_A_GAP: &str = "Invalidations may have been lost. Replay from a time before the checkpoint if \
    this server's log goes back that far; or else replay from `oldest` and then flush the region's caches (--replay-from)";

pub struct Stream {
    connection: Connection,
    /// Whether the events of the current file end in a checksum.
    checksums: bool,
    /// Where the stream began, with the origin of that file.
    pub start: Position,
}

impl Stream {
    /// Fails unless `from` is in the log of `server`.
    pub async fn open(database: &Database, server: &mut Server, from: &Position) -> Result<Self, Error> {
        let gap = |cause: String| Error::Unsuitable(format!("{cause}. {WHAT_TO_DO_ABOUT_A_GAP}"));
        let files = server.files().await?;
        match (files.iter().find(|end| end.file == from.file), files.first()) {
            (Some(end), _) if !end.is_before(from) => {}
            (None, Some(oldest)) if from.is_before(oldest) => {
                return Err(gap(format!(
                    "the binlog {} has been purged, and the oldest is now {}: raise binlog_expire_logs_seconds",
                    from.file, oldest.file
                )));
            }
            _ => return Err(gap(format!("{from} is not in this server's binlog, which was reset or is another's"))),
        }

        let mut connection = database.connect().await?;
        connection.query(SETUP).await?;
        let flags = if server.flavor() == Flavor::MariaDb { SEND_ANNOTATIONS } else { 0 };
        // The server drops a replica when another comes with its id, so each stream takes a random one.
        let id = fastrand::u32(1 << 31..);
        // A file grows past 4 GiB only by its last transaction, so nothing is skipped by going back to its start.
        let start = if from.offset > u32::MAX.into() { from.start_of_file() } else { from.clone() };
        let offset = (start.offset as u32).to_le_bytes();
        let request = [&offset[..], &flags.to_le_bytes(), &id.to_le_bytes(), from.file.as_bytes()].concat();
        connection.command(BINLOG_DUMP, &request).await?;

        let mut stream = Self { connection, checksums: false, start };
        let mut first = stream.next().await?;
        if first.code == ROTATE {
            first = stream.next().await?;
        }
        let origin = (first.code == FORMAT).then_some((first.server, first.time));
        if from.origin.is_some() && from.origin != origin {
            return Err(gap(format!("{from} is in another file of that name: the binlog was reset or is another's")));
        }
        stream.start.origin = origin;
        // Read from the start of its file, the first event is part of the log and not only a preface.
        stream.start.offset = stream.start.offset.max(first.end.into());
        Ok(stream)
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let packet = self.connection.receive().await?;
            let Some(bytes) = packet.strip_prefix(&[0]) else {
                return Err(Error::Unavailable("it ended the stream of events".to_owned()));
            };
            let mut event = Event::take(&mut Bytes(bytes)).ok_or_else(|| Error::garbled("an event"))?;
            if HEARTBEATS.contains(&event.code) {
                continue;
            }
            if event.code == FORMAT {
                self.checksums = event.body.iter().nth_back(CHECKSUM) == Some(&1);
            } else if self.checksums {
                let (covered, checksum) = bytes.split_at(bytes.len() - CHECKSUM);
                let mut crc = flate2::Crc::new();
                crc.update(covered);
                if crc.sum().to_le_bytes() != checksum {
                    return Err(Error::Unavailable(format!("the event that ends at {} is corrupt", event.end)));
                }
                event.body.truncate(event.body.len().saturating_sub(CHECKSUM));
            }
            return Ok(event);
        }
    }

    /// Reads on to the first event stamped `time` or later, or else to `end`. Returns the start of the transaction
    /// that it stops in.
    pub async fn seek(mut self, end: &Position, time: u32) -> Result<Position, Error> {
        let mut decoder = Decoder::new(self.start.clone(), Vec::new(), false, Quoting::default());
        while decoder.position().is_before(end) {
            match self.next().await {
                Ok(event) if event.time < time => decoder.feed(&event),
                Err(error) if !error.is_torn_file() => return Err(error),
                _ => break,
            }
        }
        Ok(decoder.resume_point())
    }
}
