//! A local copy of one namespace's records, kept current by a watch. After any error, open a new one.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use etcd_client::Client;
use tracing::error;

use super::keys::{Keys, Record};
use super::member::{Entry, Member, Update};
use super::{Error, Grpc};
use crate::timing::ETCD_TIMEOUT;
use crate::{Live, Outage, ServerMap, SlotId};

/// etcd drops a request for progress while the watch is behind, so it is repeated.
const PROGRESS_RETRY: Duration = Duration::from_millis(100);

pub struct Mirror<M = Grpc> {
    pub(super) member: M,
    pub(super) keys: Keys,
    /// Every change up to this revision has been applied.
    revision: i64,
    /// The revision at which the map was written, or 0 if there is none.
    pub(super) map_revision: i64,
    /// `None` also if the map cannot be read.
    pub map: Option<Arc<ServerMap>>,
    pub origin: Option<u64>,
    /// The slots whose nodes the operator cannot reach, and asks the routers about.
    pub doubts: BTreeSet<SlotId>,
    pub live: Live,
    /// The renewal that was last asked for has been answered.
    pub renewed: bool,
}

/// Gives a call until `sleep` ends.
pub(super) async fn before<T>(
    sleep: impl Future<Output = ()>,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    let (mut sleep, mut call) = (pin!(sleep), pin!(call));
    poll_fn(|context| match call.as_mut().poll(context) {
        Poll::Pending => sleep.as_mut().poll(context).map(|()| Err(Error::Timeout)),
        ready => ready,
    })
    .await
}

impl Mirror {
    pub async fn open(client: Client, namespace: &str) -> Result<Self, Error> {
        Self::over(client.into(), namespace).await
    }

    pub fn client(&self) -> Client {
        self.member.client.clone()
    }
}

impl<M: Member> Mirror<M> {
    pub async fn over(mut member: M, namespace: &str) -> Result<Self, Error> {
        let keys = Keys::new(namespace);
        let (snapshot, revision) = before(member.sleep(ETCD_TIMEOUT), member.watch(keys.root())).await?;
        let (map, origin, doubts, live, renewed) = Default::default();
        let mut mirror = Self { member, keys, revision, map_revision: 0, map, origin, doubts, live, renewed };
        snapshot.iter().for_each(|entry| mirror.apply(entry));
        Ok(mirror)
    }

    pub fn revision(&self) -> i64 {
        self.revision
    }

    /// The revision of the map or of the latest outage, whichever is later. A router that lacks it must not serve.
    pub fn news(&self) -> i64 {
        self.live.outages.values().map(|outage| outage.revision).fold(self.map_revision, i64::max)
    }

    /// Waits for one message from the watch or for a renewal's answer, and applies it. It is safe to cancel.
    pub async fn next(&mut self) -> Result<(), Error> {
        let applied = self.revision;
        match self.member.next().await? {
            Update::Progress(revision) => self.revision = applied.max(revision),
            Update::Renewed => self.renewed = true,
            Update::Changes(entries) => {
                for entry in entries.iter().filter(|entry| entry.modified > applied) {
                    self.apply(entry);
                    self.revision = entry.modified;
                }
            }
        }
        Ok(())
    }

    /// Returns once the mirror shows everything that was written before the call.
    pub async fn confirm(&mut self) -> Result<(), Error> {
        let key = self.keys.origin();
        let revision = before(self.member.sleep(ETCD_TIMEOUT), self.member.revision(&key)).await?;
        // A client reconnects by itself, and an etcd whose revision has gone back is a new one.
        if revision < self.revision { Err(Error::WatchEnded) } else { self.reach(revision).await }
    }

    pub(super) async fn reach(&mut self, revision: i64) -> Result<(), Error> {
        before(self.member.sleep(ETCD_TIMEOUT), async {
            while self.revision < revision {
                self.member.request_progress().await?;
                match before(self.member.sleep(PROGRESS_RETRY), self.next()).await {
                    Ok(()) | Err(Error::Timeout) => {}
                    failure => return failure,
                }
            }
            Ok(())
        })
        .await
    }

    fn apply(&mut self, entry: &Entry) {
        let number = || u64::from_str_radix(str::from_utf8(&entry.value).ok()?, 16).ok();
        let live = &mut self.live;
        match (self.keys.parse(&entry.key), entry.created != 0) {
            (None, _) => {}
            (Some(Record::Map), true) => {
                self.map_revision = entry.modified;
                let map = ServerMap::from_json(&entry.value).inspect_err(|error| error!(%error, "ignoring a map"));
                self.map = map.ok().map(Arc::new);
            }
            (Some(Record::Map), false) => (self.map, self.map_revision) = (None, 0),
            (Some(Record::Origin), _) => self.origin = number(),
            (Some(Record::Doubts), _) => self.doubts = serde_json::from_slice(&entry.value).unwrap_or_default(),
            (Some(Record::Router(id)), true) => {
                // A presence that cannot be read is that of a router that has acknowledged nothing.
                live.routers.insert(id, serde_json::from_slice(&entry.value).unwrap_or_default());
            }
            (Some(Record::Router(id)), false) => drop(live.routers.remove(&id)),
            (Some(Record::Outage(slot)), true) => {
                live.outages.insert(slot, Outage { name: number().unwrap_or(0), revision: entry.created });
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
