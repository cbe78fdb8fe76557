//! A local copy of one namespace's records, kept current by a watch. After any error, open a new one.

use std::sync::Arc;
use std::time::Duration;

use etcd_client::{Client, EventType, GetOptions, KeyValue, WatchOptions, WatchStream};
use tracing::error;

use super::keys::{Keys, Record};
use super::{Error, get, timed};
use crate::{Live, Outage, ServerMap};

/// etcd drops a request for progress while the watch is behind, so it is repeated.
const PROGRESS_RETRY: Duration = Duration::from_millis(100);

pub struct Mirror {
    pub(super) client: Client,
    pub(super) keys: Keys,
    watch: WatchStream,
    /// Every change up to this revision has been applied.
    revision: i64,
    /// The revision at which the map was written, or 0 if there is none.
    pub(super) map_revision: i64,
    /// `None` also if the map cannot be read.
    pub map: Option<Arc<ServerMap>>,
    pub origin: Option<u64>,
    pub live: Live,
}

impl Mirror {
    pub async fn open(mut client: Client, namespace: &str) -> Result<Self, Error> {
        let keys = Keys::new(namespace);
        let snapshot = get(&client, keys.root(), Some(GetOptions::new().with_prefix())).await?;
        let revision = snapshot.header().map_or(0, |header| header.revision());
        // etcd reports no progress to a watch that starts in the future, so this one repeats the last revision.
        let options = WatchOptions::new().with_prefix().with_start_revision(revision);
        let watch = timed(client.watch(keys.root(), Some(options))).await?;
        let mut mirror =
            Self { client, keys, watch, revision, map_revision: 0, map: None, origin: None, live: Live::default() };
        snapshot.kvs().iter().for_each(|record| mirror.apply(record, true));
        Ok(mirror)
    }

    pub fn client(&self) -> Client {
        self.client.clone()
    }

    /// Waits for one message from the watch, and applies it. It is safe to cancel.
    pub async fn next(&mut self) -> Result<(), Error> {
        let response = self.watch.message().await?.filter(|response| !response.canceled()).ok_or(Error::WatchEnded)?;
        let applied = self.revision;
        for event in response.events() {
            if let Some(record) = event.kv().filter(|record| record.mod_revision() > applied) {
                self.apply(record, event.event_type() == EventType::Put);
                self.revision = record.mod_revision();
            }
        }
        if response.events().is_empty() && !response.created() {
            self.revision = self.revision.max(response.header().map_or(0, |header| header.revision()));
        }
        Ok(())
    }

    /// Returns once the mirror shows everything that was written before the call.
    pub async fn confirm(&mut self) -> Result<(), Error> {
        let response = get(&self.client, &self.keys.origin(), None).await?;
        let revision = response.header().map_or(0, |header| header.revision());
        // A client reconnects by itself, and an etcd whose revision has gone back is a new one.
        if revision < self.revision { Err(Error::WatchEnded) } else { self.reach(revision).await }
    }

    pub(super) async fn reach(&mut self, revision: i64) -> Result<(), Error> {
        timed(async {
            while self.revision < revision {
                self.watch.request_progress().await?;
                tokio::time::timeout(PROGRESS_RETRY, self.next()).await.unwrap_or(Ok(()))?;
            }
            Ok::<_, Error>(())
        })
        .await
    }

    fn apply(&mut self, record: &KeyValue, exists: bool) {
        let number = || u64::from_str_radix(record.value_str().ok()?, 16).ok();
        let live = &mut self.live;
        match (self.keys.parse(record.key()), exists) {
            (None, _) => {}
            (Some(Record::Map), true) => {
                self.map_revision = record.mod_revision();
                let map = ServerMap::from_json(record.value()).inspect_err(|error| error!(%error, "ignoring a map"));
                self.map = map.ok().map(Arc::new);
            }
            (Some(Record::Map), false) => (self.map, self.map_revision) = (None, 0),
            (Some(Record::Origin), _) => self.origin = number(),
            (Some(Record::Router(id)), true) => {
                // A presence that cannot be read is that of a router that has acknowledged nothing.
                live.routers.insert(id, serde_json::from_slice(record.value()).unwrap_or_default());
            }
            (Some(Record::Router(id)), false) => drop(live.routers.remove(&id)),
            (Some(Record::Outage(slot)), true) => {
                live.outages.insert(slot, Outage { name: number().unwrap_or(0), revision: record.create_revision() });
            }
            (Some(Record::Outage(slot)), false) => drop(live.outages.remove(&slot)),
            (Some(Record::Debt(slot, id)), true) => drop(live.debts.entry(slot).or_default().insert(id)),
            (Some(Record::Debt(slot, id)), false) => {
                if live.debts.get_mut(&slot).is_some_and(|debtors| debtors.remove(&id) && debtors.is_empty()) {
                    live.debts.remove(&slot);
                }
            }
        }
    }
}
