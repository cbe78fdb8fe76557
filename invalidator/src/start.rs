//! Works out where in the log to start.

use std::str::FromStr;
use std::time::SystemTime;

use crate::binlog::{Position, Stream, WHAT_TO_DO_ABOUT_A_GAP};
use crate::config::Config;
use crate::database::{Database, Error, Server};

/// Where a replay begins.
#[derive(Clone, Debug, PartialEq, Eq)]
enum ReplayFrom {
    Oldest,
    End,
    /// Unix seconds.
    Time(u32),
    Position(Position),
}

impl FromStr for ReplayFrom {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let time =
            humantime::parse_rfc3339_weak(text).ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        match (text, time) {
            ("oldest", _) => Ok(Self::Oldest),
            ("end", _) => Ok(Self::End),
            (_, Some(time)) if time <= SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() => {
                Ok(Self::Time(time.as_secs() as u32))
            }
            (_, Some(_)) => Err("that time is in the future; times are in UTC".to_owned()),
            _ => text.parse().map(Self::Position).map_err(|_| {
                "expected a position such as binlog.000012:4, a UTC time such as 2026-01-31T09:00:00Z, oldest or end".to_owned()
            }),
        }
    }
}

enum Start<'a> {
    Checkpoint(Position),
    Replay(&'a ReplayFrom),
}

/// The checkpoint, or with none the end of the log.
pub async fn resume(config: &Config, database: &Database, checkpoint: Option<&str>) -> Result<Position, Error> {
    let damaged = |cause| Error::Unsuitable(format!("the checkpoint is damaged: {cause}. {WHAT_TO_DO_ABOUT_A_GAP}"));
    let position = checkpoint.map(str::parse).transpose().map_err(damaged)?;
    locate(config, database, &position.map_or(Start::Replay(&ReplayFrom::End), Start::Checkpoint)).await
}

/// Where a replay begins. Only `end` may pass a checkpoint that can still be read, since a cluster may be waiting there.
pub async fn replay(
    config: &Config,
    database: &Database,
    from: &str,
    checkpoint: Option<&str>,
) -> Result<Position, Error> {
    let from = from.parse().map_err(|cause| Error::Unsuitable(format!("cannot replay from {from:?}: {cause}")))?;
    let ordered = locate(config, database, &Start::Replay(&from)).await?;
    if from == ReplayFrom::End {
        return Ok(ordered);
    }
    match resume(config, database, checkpoint).await {
        Ok(earlier) if earlier.is_before(&ordered) => Ok(earlier),
        Ok(_) | Err(Error::Unsuitable(_)) => Ok(ordered),
        Err(error) => Err(error),
    }
}

/// Checks the server's settings, and finds a position that its log can be read from.
async fn locate(config: &Config, database: &Database, start: &Start<'_>) -> Result<Position, Error> {
    let mut server = Server::connect(database).await?;
    server.check_settings(config).await?;
    let position = match start {
        Start::Checkpoint(position) => position.clone(),
        Start::Replay(ReplayFrom::End) => server.end().await?,
        Start::Replay(ReplayFrom::Oldest) => {
            server.files().await?.first().ok_or_else(|| Error::garbled("a list of files"))?.start_of_file()
        }
        Start::Replay(ReplayFrom::Time(time)) => at_time(database, &mut server, *time).await?,
        // A person's offset may be inside a transaction, or inside an event. Reading up to it finds a real boundary.
        Start::Replay(ReplayFrom::Position(position)) => {
            let file = Stream::open(database, &mut server, &position.start_of_file()).await?;
            let end = server.end().await?;
            if end.is_before(position) {
                return Err(Error::Unsuitable(format!("cannot replay from {position}: the binlog ends at {end}")));
            }
            file.seek(position, u32::MAX).await?
        }
    };
    Ok(Stream::open(database, &mut server, &position).await?.start)
}

async fn at_time(database: &Database, server: &mut Server, time: u32) -> Result<Position, Error> {
    for end in server.files().await?.iter().rev() {
        let file = Stream::open(database, server, &end.start_of_file()).await?;
        if end.is_in_first_file() || file.start.origin.is_some_and(|(_, created)| created < time) {
            return file.seek(end, time).await;
        }
    }
    Err(Error::Unsuitable(
        "cannot replay from that time: its binlog has been purged. Replay from `oldest`, and then flush the region's caches"
            .to_owned(),
    ))
}
