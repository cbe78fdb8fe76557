//! The look-aside read.

use std::time::Duration;

use cistern_protocol::{VOID_TOKEN, WAIT_TOKEN};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};
use tracing::debug;

use crate::claim::Claim;
use crate::client::{Direct, store_command};
use crate::wire::Reply;
use crate::{Client, Error, Role, key, value};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Which database a loader must read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The primary region's.
    Primary,
    /// This region's replica.
    Replica,
}

/// How a value is cached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fill {
    /// Zero means until it is invalidated or evicted.
    pub ttl: Duration,
    /// While another reader loads the value, return the one that was just invalidated and do not wait.
    pub accept_stale: bool,
}

impl Fill {
    /// Keep the value this long, and accept no stale one.
    pub const fn for_seconds(seconds: u64) -> Self {
        Self { ttl: Duration::from_secs(seconds), accept_stale: false }
    }

    /// The same, accepting a stale value.
    pub const fn or_stale(self) -> Self {
        Self { accept_stale: true, ..self }
    }
}

enum Lookup<T> {
    Found(T),
    Leased(u64),
    /// Load the value, and do not store it.
    Unleased,
    /// The same, and the router cannot be trusted about markers either.
    Unreachable,
}

impl Client {
    /// Returns the key's value from the cache, or else from `load`, and then caches it under a lease.
    ///
    /// Of all the readers that miss at once, one loads and the rest wait for it. The only error is the loader's: if the
    /// cache fails, or `key` is not a valid key, the value is loaded and not stored, and [`Stats::errors`] counts it.
    /// To cache the absence of a row, load an `Option`.
    ///
    /// If the future is dropped, or the loader panics, the lease is given back in the background.
    ///
    /// [`Stats::errors`]: crate::Stats::errors
    pub async fn get_or_fill<T, E, F>(&self, key: &str, fill: Fill, load: impl FnOnce(Source) -> F) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, E>>,
    {
        let mut claim = Claim::new(&self.0, key);
        let (token, reachable) = match self.look_up(key, fill, &mut claim).await {
            Ok(Lookup::Found(value)) => return Ok(value),
            Ok(Lookup::Leased(token)) => (Some(token), true),
            Ok(Lookup::Unleased) => (None, true),
            Ok(Lookup::Unreachable) => {
                self.absorb(key, &"the router reaches no node for the key");
                (None, false)
            }
            Err(error) => {
                self.absorb(key, &error);
                (None, false)
            }
        };
        // The marker is read after the lease is taken. A writer that marks the key later will void the lease.
        let replica_is_current = reachable && self.role() == Role::Replica && self.is_unmarked(key).await;
        self.0.count(|stats| stats.loads += 1);
        let loaded = load(if replica_is_current { Source::Replica } else { Source::Primary }).await;
        let Some(token) = token else { return loaded };

        let item = loaded.as_ref().ok().map(|value| value::encode(value, self.0.config.compress_from));
        let stored = match item.transpose() {
            Ok(Some(item)) => {
                let answer = self.0.ask(store_command(&format!("lease-set {key} {token}"), &item, fill.ttl)).await;
                answer.and_then(|reply| reply.code(&["STORED", "NOT_STORED"])).map(Some)
            }
            other => other.map(|_| None),
        };
        match &stored {
            Ok(Some(code)) => self.0.count(|stats| stats.fills += u64::from(*code == "STORED")),
            Ok(None) => {}
            Err(error) => self.absorb(key, error),
        }
        match stored {
            Ok(Some(_)) => claim.settle(),
            Ok(None) | Err(Error::Value(_) | Error::Refused(_)) => claim.give_back().await,
            // The caller has waited for one failed router already, so this is left to the background.
            Err(_) => drop(claim),
        }
        loaded
    }

    pub(crate) fn absorb(&self, key: &str, error: &dyn std::fmt::Display) {
        debug!(key, %error, "reading the database because the cache failed");
        self.0.count(|stats| stats.errors += 1);
    }

    async fn look_up<T: DeserializeOwned>(
        &self,
        key: &str,
        fill: Fill,
        claim: &mut Claim<'_>,
    ) -> Result<Lookup<T>, Error> {
        key::check(key)?;
        let mut direct = match self.get_direct(key).await {
            Direct::Answered(hit @ Reply::Hit(_)) => Some(hit),
            // A fill would add to the load that probably caused the loss.
            Direct::Lost => return Ok(Lookup::Unleased),
            Direct::Answered(_) | Direct::Unavailable => None,
        };
        let (started, mut pause, mut replaced) = (Instant::now(), FIRST_PAUSE, false);
        loop {
            let reply = match direct.take() {
                Some(hit) => hit,
                None => claim.ask().await?,
            };
            match reply {
                Reply::Hit(item) => match value::decode(&item) {
                    Ok(value) => {
                        self.0.count(|stats| stats.hits += 1);
                        return Ok(Lookup::Found(value));
                    }
                    Err(error) if replaced => return Err(error),
                    // It was probably stored by a release with another type, and would otherwise miss until it expired.
                    Err(error) => {
                        self.absorb(key, &error);
                        self.delete(key).await?;
                        replaced = true;
                    }
                },
                Reply::Lease(WAIT_TOKEN, stale) => {
                    if let Some(Ok(value)) = fill.accept_stale.then(|| value::decode(&stale)) {
                        self.0.count(|stats| stats.stale_hits += 1);
                        return Ok(Lookup::Found(value));
                    }
                    if started.elapsed() >= self.0.config.lease_wait {
                        return Ok(Lookup::Unleased);
                    }
                    self.0.count(|stats| stats.waits += 1);
                    sleep(pause).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
                Reply::Lease(VOID_TOKEN, _) => return Ok(Lookup::Unreachable),
                Reply::Lease(token, _) => return Ok(Lookup::Leased(token)),
                other => return Err(other.unexpected()),
            }
        }
    }
}
