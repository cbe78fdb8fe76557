//! Keeps one follower for each cluster, and the record of how far they have all come.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use cistern_servermap::etcd::invalidator::InvalidatorRecord;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use crate::binlog::Position;
use crate::checkpoint::Store;
use crate::config::Config;
use crate::database::{Database, Error, Server};
use crate::deliver::{Courier, Target};
use crate::follower::Follower;
use crate::start;
use crate::status::Status;

const TICK: Duration = Duration::from_millis(250);
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// The settings are checked again after this many ticks, since they can be changed on a running server.
const TICKS_PER_CHECK: u32 = 20;

struct Supervisor {
    config: Arc<Config>,
    database: Arc<Database>,
    status: Arc<Status>,
    store: Store,
    /// What was last saved, or is to be saved next.
    record: InvalidatorRecord,
    next_save: Instant,
    tasks: JoinSet<()>,
    followers: BTreeMap<String, (Target, AbortHandle)>,
}

/// Runs until `stop`. Standalone, it fails at its start if someone must change something; under the operator it puts
/// that in its record and keeps trying.
pub async fn run(config: Config, status: Arc<Status>, stop: impl Future<Output = ()>) -> Result<()> {
    config.router_security().check()?;
    let mut supervisor = Supervisor {
        database: Arc::new(Database::new(&config)?),
        store: Store::new(&config)?,
        config: Arc::new(config),
        status,
        record: InvalidatorRecord::default(),
        next_save: Instant::now(),
        tasks: JoinSet::new(),
        followers: BTreeMap::new(),
    };
    let mut stop = std::pin::pin!(stop);
    tokio::select! {
        started = supervisor.start() => started?,
        () = &mut stop => return Ok(()),
    }
    let (config, database) = (supervisor.config.clone(), supervisor.database.clone());
    supervisor.tasks.spawn(monitor(config, database, supervisor.status.clone()));
    loop {
        let outcome = supervisor.tick().await;
        supervisor.status.set_store_problem(outcome.err().map(|error| format!("{error:#}")));
        tokio::select! {
            () = sleep(TICK) => {}
            () = &mut stop => break,
            Some(Err(ended)) = supervisor.tasks.join_next() => if ended.is_panic() {
                bail!("a follower failed: {ended}");
            },
        }
    }
    supervisor.next_save = Instant::now();
    supervisor.tick().await.context("the last position was not saved, so the next start will repeat some deletes")
}

impl Supervisor {
    /// Returns once the position to start from has been saved.
    async fn start(&mut self) -> Result<()> {
        self.record = loop {
            match self.store.load().await {
                loaded if self.store.is_standalone() => break loaded?.unwrap_or_default(),
                Ok(Some(record)) => break record,
                Ok(None) => self.status.set_store_problem(Some("waiting for the operator to create the record".into())),
                Err(error) => self.status.set_store_problem(Some(format!("{error:#}"))),
            }
            sleep(TICK).await;
        };
        self.status.set_store_problem(None);
        let config = self.config.clone();
        let replay = (config.replay_from.as_deref())
            .filter(|_| config.replay_id.is_none() || config.replay_id != self.record.replayed);
        let (position, replays) = loop {
            match self.locate(replay).await {
                Ok(located) => break located,
                Err(Error::Unsuitable(cause)) if self.store.is_standalone() => bail!(cause),
                Err(error) => self.status.set_database_problem(Some(error.to_string())),
            }
            (self.record.error, self.record.lag_ms) = (self.status.error(), None);
            let _ = self.save().await;
        };
        info!(%position, replay = replays, checkpoint = self.record.position, "following the binlog");
        if replays {
            self.record.ahead.clear();
            self.record.replayed = config.replay_id.clone().or(self.record.replayed.take());
        }
        (self.record.position, self.record.error, self.record.lag_ms) = (Some(position.to_string()), None, Some(0));
        self.status.set_database_problem(None);
        while let Err(error) = self.save().await {
            if self.store.is_standalone() {
                return Err(error);
            }
            self.status.set_store_problem(Some(format!("{error:#}")));
        }
        Ok(())
    }

    /// Where to start, and whether that obeys the order to `replay`.
    async fn locate(&self, replay: Option<&str>) -> Result<(Position, bool), Error> {
        let (config, database, checkpoint) = (&self.config, &self.database, self.record.position.as_deref());
        if let Some(from) = replay {
            match start::replay(config, database, from, checkpoint).await {
                // Under the operator, a mistaken order must not stop the deletes until someone takes it back.
                Err(Error::Unsuitable(cause)) if !self.store.is_standalone() => {
                    let id = config.replay_id.as_deref().unwrap_or_default();
                    self.status.set_replay_problem(Some(format!("the replay {id} was not obeyed: {cause}")));
                }
                located => {
                    self.status.set_replay_problem(None);
                    return Ok((located?, true));
                }
            }
        }
        Ok((start::resume(config, database, checkpoint).await?, false))
    }

    async fn save(&mut self) -> Result<()> {
        sleep_until(self.next_save).await;
        let saved = self.store.save(&self.record).await;
        self.next_save = Instant::now() + SAVE_INTERVAL;
        saved
    }

    /// Positions are read before the clusters are. So a cluster that is not listed yet did not exist when the log was
    /// at the position that gets saved, and can later start from there.
    async fn tick(&mut self) -> Result<()> {
        let (mut positions, end) = (self.status.resume_points(), self.status.end());
        let targets = self.store.targets().await?;
        if let Some(targets) = &targets {
            self.follow(targets, &mut positions)?;
        }
        if Instant::now() >= self.next_save {
            // A region with no clusters has nothing to invalidate: the operator empties its Regional pools too.
            let idle = end.filter(|_| targets.as_ref().is_some_and(Vec::is_empty));
            if let Some(slowest) = positions.values().min_by_key(|position| position.rank()).or(idle.as_ref()) {
                let ahead = positions.iter().filter(|(_, position)| slowest.is_before(position));
                self.record.ahead = ahead.map(|(name, position)| (name.clone(), position.to_string())).collect();
                self.record.position = Some(slowest.to_string());
            }
            self.record.lag_ms = self.status.lag().map(|lag| lag.as_millis() as u64);
            self.record.error = self.status.error();
            self.save().await?;
        }
        self.status.set_started();
        Ok(())
    }

    /// Makes the followers, and their `positions`, match the clusters.
    fn follow(&mut self, targets: &[Target], positions: &mut BTreeMap<String, Position>) -> Result<()> {
        self.followers
            .extract_if(.., |_, (target, _)| !targets.contains(target))
            .for_each(|(_, (_, task))| task.abort());
        positions.retain(|name, _| targets.iter().any(|target| target.name == *name));
        self.status.retain_clusters(|name| positions.contains_key(name));
        let mut failure = Ok(());
        for target in targets {
            if self.followers.contains_key(&target.name) {
                continue;
            }
            let saved = self.record.ahead.get(&target.name).into_iter().chain(&self.record.position);
            let saved = saved.into_iter().find_map(|text| text.parse().ok()).context("there is no position")?;
            let from: &Position = positions.entry(target.name.clone()).or_insert(saved);
            info!(cluster = target.name, routers = target.routers, %from, "invalidating a cluster");
            let status = self.status.cluster(&target.name, from);
            match Courier::new(target.clone(), &self.config, status.clone()) {
                Ok(courier) => {
                    let follower =
                        Follower { config: self.config.clone(), database: self.database.clone(), courier, status };
                    self.followers.insert(target.name.clone(), (target.clone(), self.tasks.spawn(follower.run())));
                }
                Err(error) => failure = Err(anyhow!("--router-template is wrong for {}: {error}", target.name)),
            }
        }
        failure
    }
}

/// Watches the end of the log, which gives the lag without comparing clocks, and the server's settings.
async fn monitor(config: Arc<Config>, database: Arc<Database>, status: Arc<Status>) {
    loop {
        let Err(error) = watch(&config, &database, &status).await;
        status.set_database_problem(Some(error.to_string()));
        sleep(TICK).await;
    }
}

async fn watch(config: &Config, database: &Database, status: &Status) -> Result<Infallible, Error> {
    let mut server = Server::connect(database).await?;
    loop {
        status.set_database_problem(server.check_settings(config).await.err().map(|error| error.to_string()));
        for _ in 0..TICKS_PER_CHECK {
            status.saw_end(server.end().await?);
            sleep(TICK).await;
        }
    }
}
