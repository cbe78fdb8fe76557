//! Leader election on a Lease. Expiry is judged by how long the Lease has gone unchanged on this replica's own clock,
//! so clocks need not agree. The map's term, and not this, is what stops a leader that was frozen mid-write.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::timed;
use crate::config::Config;
use crate::model::now;

const DURATION: Duration = Duration::from_secs(6);
/// A leader stops writing this long after it last began a renewal that succeeded.
const VALIDITY: Duration = Duration::from_secs(5);
const RENEW_INTERVAL: Duration = Duration::from_millis(1500);
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The right to write.
pub struct Mandate(Mutex<Option<Instant>>);

impl Mandate {
    pub fn none() -> Self {
        Self(Mutex::new(None))
    }

    fn left(&self) -> Duration {
        self.0.lock().map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }

    pub fn holds(&self) -> bool {
        !self.left().is_zero()
    }

    pub fn resign(&self, reason: &str) {
        if self.0.lock().take().is_some() {
            warn!(reason, "no longer leading");
        }
    }
}

pub struct Election {
    leases: Api<Lease>,
    lease: String,
    name: String,
    /// The Lease's last version, and when it was first seen.
    seen: Option<(Option<String>, Instant)>,
}

impl Election {
    pub fn new(client: &Client, config: &Config) -> Self {
        Self {
            leases: Api::default_namespaced(client.clone()),
            lease: config.lease.clone(),
            name: config.name.clone(),
            seen: None,
        }
    }

    pub async fn win(&mut self) -> Arc<Mandate> {
        loop {
            let started = Instant::now();
            match self.claim().await {
                Ok(true) => return Arc::new(Mandate(Mutex::new(Some(started + VALIDITY)))),
                Ok(false) => {}
                Err(error) => warn!(%error, "cannot read or take the leader's Lease"),
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Renews the Lease, and returns when the mandate has ended.
    pub async fn hold(&mut self, mandate: &Mandate) {
        let mut pause = RENEW_INTERVAL;
        while mandate.holds() {
            sleep(pause).await;
            let started = Instant::now();
            pause = POLL_INTERVAL;
            match timeout(mandate.left(), self.claim()).await {
                Ok(Ok(true)) if mandate.holds() => {
                    *mandate.0.lock() = Some(started + VALIDITY);
                    pause = RENEW_INTERVAL;
                }
                Ok(Ok(false)) => mandate.resign("another replica has the Lease"),
                Ok(Err(error)) => debug!(%error, "cannot renew the leader's Lease"),
                _ => {}
            }
        }
        mandate.resign("the Lease could not be renewed in time");
    }

    /// Lets a standby take over without waiting for the Lease to expire.
    pub async fn release(&self) {
        let released = async {
            let mut lease = timed(self.leases.get(&self.lease)).await?;
            if lease.spec.as_mut().and_then(|spec| spec.holder_identity.take()).as_ref() == Some(&self.name) {
                timed(self.leases.replace(&self.lease, &PostParams::default(), &lease)).await?;
            }
            anyhow::Ok(())
        };
        released.await.unwrap_or_else(|error| warn!(%error, "cannot release the leader's Lease"));
    }

    /// Takes or renews the Lease, unless another replica has it.
    async fn claim(&mut self) -> Result<bool> {
        let found = timed(self.leases.get_opt(&self.lease)).await?;
        let old = found.as_ref().and_then(|lease| lease.spec.clone()).unwrap_or_default();
        let version = found.as_ref().and_then(|lease| lease.metadata.resource_version.clone());
        let since = self.seen.take().filter(|(seen, _)| *seen == version).map_or_else(Instant::now, |(_, since)| since);
        self.seen = Some((version.clone(), since));
        let ours = old.holder_identity.as_ref() == Some(&self.name);
        if !ours && old.holder_identity.is_some() && since.elapsed() < DURATION {
            return Ok(false);
        }
        let spec = LeaseSpec {
            holder_identity: Some(self.name.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            renew_time: Some(MicroTime(now())),
            acquire_time: if ours { old.acquire_time } else { Some(MicroTime(now())) },
            lease_transitions: Some(old.lease_transitions.unwrap_or(0) + i32::from(!ours)),
            ..LeaseSpec::default()
        };
        let metadata =
            ObjectMeta { name: Some(self.lease.clone()), resource_version: version, ..ObjectMeta::default() };
        let (lease, params) = (Lease { metadata, spec: Some(spec) }, PostParams::default());
        match found {
            Some(_) => timed(self.leases.replace(&self.lease, &params, &lease)).await?,
            None => timed(self.leases.create(&params, &lease)).await?,
        };
        Ok(true)
    }
}
