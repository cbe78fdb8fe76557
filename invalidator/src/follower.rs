//! One cluster's way through the log: read, wait until readers can see it, delete, and only then move on.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};
use tracing::{debug, warn};

use crate::binlog::{Decoder, Stream};
use crate::config::Config;
use crate::database::{Database, Error, Server, Visibility};
use crate::deliver::Courier;
use crate::status::Cluster;

const RETRY: Duration = Duration::from_millis(250);
/// In a backlog with few keys, a batch is sent after this many events, full or not.
const MAX_EVENTS: usize = 16384;

pub struct Follower {
    pub config: Arc<Config>,
    pub database: Arc<Database>,
    pub courier: Courier,
    pub status: Arc<Cluster>,
}

impl Follower {
    pub async fn run(mut self) {
        loop {
            let Err(error) = self.follow().await;
            self.status.set_database_problem(Some(error.to_string()));
            sleep(RETRY).await;
        }
    }

    async fn follow(&mut self) -> Result<Infallible, Error> {
        let mut server = Server::connect(&self.database).await?;
        let mut stream = Stream::open(&self.database, &mut server, &self.status.resume_point()).await?;
        let (rules, comments) = (self.config.rules.clone(), !self.config.ignore_comments);
        let mut decoder = Decoder::new(stream.start.clone(), rules, comments, server.quoting());
        let mut visibility = Visibility::new(server);
        self.status.advance(decoder.resume_point(), decoder.position());
        if visibility.server.end().await?.rank() == stream.start.rank() {
            self.status.set_database_problem(None);
        }
        let mut due = Instant::now();
        loop {
            let (read, gathered) = self.gather(&mut stream, &mut decoder, due).await;
            let mut batch = std::mem::take(&mut decoder.batch);
            if let Some((count, first)) = batch.gaps.take() {
                self.status.report_gaps(count, first);
            }
            if !batch.keys.is_empty() {
                due = Instant::now() + self.config.batch_interval;
                batch.keys.sort_unstable();
                batch.keys.dedup();
                visibility.wait(&batch).await?;
                self.courier.deliver(&batch.keys, read.into_std()).await;
                debug!(cluster = self.status.name, keys = batch.keys.len(), position = %decoder.position(), "deleted");
            }
            self.status.advance(decoder.resume_point(), decoder.position());
            match gathered {
                Ok(()) => self.status.set_database_problem(None),
                Err(error) if error.is_torn_file() => {
                    let files = visibility.server.files().await?;
                    let torn = files.iter().position(|end| end.file == decoder.position().file);
                    let next = torn.and_then(|torn| files.get(torn + 1)).ok_or(error)?;
                    warn!(position = %decoder.position(), "a crash left half an event here; going on in the next file");
                    stream = Stream::open(&self.database, &mut visibility.server, &next.start_of_file()).await?;
                    decoder.jump_to(stream.start.clone());
                    self.status.advance(decoder.resume_point(), decoder.position());
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Waits for an event, and takes more until the batch is full, or is `due` and nothing more has arrived. Returns
    /// when the first was read. What came before an error is in the batch too.
    async fn gather(&self, stream: &mut Stream, decoder: &mut Decoder, due: Instant) -> (Instant, Result<(), Error>) {
        let mut next = stream.next().await;
        let read = Instant::now();
        for count in 1.. {
            match next {
                Ok(event) => decoder.feed(&event),
                Err(error) => return (read, Err(error)),
            }
            if count == MAX_EVENTS || decoder.batch.keys.len() >= self.config.batch_size.into() {
                break;
            }
            let Ok(arrived) = timeout_at(due, stream.next()).await else { break };
            next = arrived;
        }
        (read, Ok(()))
    }
}
