//! A real member of etcd.

use std::time::Duration;

use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, LeaseClient, LeaseKeepAliveStream, LeaseKeeper,
    PutOptions, ResponseHeader, Txn, TxnOp, WatchOptions, WatchStream,
};
use tokio::task::JoinSet;

use super::member::{Check, Entry, Member, Transaction, Update, Write};
use super::{Error, get, transact};

type KeepAlive = (LeaseKeeper, LeaseKeepAliveStream);

pub struct Grpc {
    pub(super) client: Client,
    watch: Option<WatchStream>,
    keep_alive: Option<KeepAlive>,
    /// At most one task, which has the stream until its renewal is answered.
    renewal: JoinSet<Result<KeepAlive, Error>>,
}

impl From<Client> for Grpc {
    fn from(client: Client) -> Self {
        Self { client, watch: None, keep_alive: None, renewal: JoinSet::new() }
    }
}

fn revision_of(header: Option<&ResponseHeader>) -> i64 {
    header.map_or(0, ResponseHeader::revision)
}

fn entry(record: &KeyValue) -> Entry {
    let (created, modified) = (record.create_revision(), record.mod_revision());
    Entry { key: record.key().to_vec(), value: record.value().to_vec(), created, modified }
}

fn txn(Transaction { when, then, otherwise }: Transaction) -> Txn {
    let absent = |key| Compare::create_revision(key, CompareOp::Equal, 0);
    let check = |check| match check {
        Check::Absent(key) => absent(key),
        Check::NoneBetween(from, to) => absent(from).with_range(to),
        Check::ModifiedAt(key, revision) => Compare::mod_revision(key, CompareOp::Equal, revision),
    };
    let write = |write| match write {
        Write::Put(key, value, lease) => TxnOp::put(key, value, Some(PutOptions::new().with_lease(lease))),
        Write::Delete(key) => TxnOp::delete(key, None),
        Write::DeletePrefix(prefix) => TxnOp::delete(prefix, Some(DeleteOptions::new().with_prefix())),
        Write::Nested(inner) => TxnOp::txn(txn(inner)),
    };
    let writes = |writes: Vec<Write>| Vec::from_iter(writes.into_iter().map(write));
    Txn::new().when(Vec::from_iter(when.into_iter().map(check))).and_then(writes(then)).or_else(writes(otherwise))
}

/// Opening a stream is itself a renewal.
async fn renew(mut client: LeaseClient, lease: i64, stream: Option<KeepAlive>) -> Result<KeepAlive, Error> {
    let Some((mut keeper, mut answers)) = stream else { return Ok(client.keep_alive(lease).await?) };
    keeper.keep_alive().await?;
    answers.message().await?.filter(|answer| answer.ttl() > 0).ok_or(Error::LeaseExpired)?;
    Ok((keeper, answers))
}

impl Member for Grpc {
    type Sleep = tokio::time::Sleep;

    fn sleep(&self, time: Duration) -> Self::Sleep {
        tokio::time::sleep(time)
    }

    async fn watch(&mut self, prefix: &str) -> Result<(Vec<Entry>, i64), Error> {
        let snapshot = get(&self.client, prefix, Some(GetOptions::new().with_prefix())).await?;
        let revision = revision_of(snapshot.header());
        // etcd reports no progress to a watch that starts in the future, so this one repeats the last revision.
        let options = WatchOptions::new().with_prefix().with_start_revision(revision);
        self.watch = Some(self.client.watch(prefix, Some(options)).await?);
        Ok((snapshot.kvs().iter().map(entry).collect(), revision))
    }

    async fn next(&mut self) -> Result<Update, Error> {
        let watch = self.watch.as_mut().ok_or(Error::WatchEnded)?;
        let message = tokio::select! {
            message = watch.message() => message?,
            Some(renewal) = self.renewal.join_next() => {
                self.keep_alive = Some(renewal.map_err(|_| Error::LeaseExpired)??);
                return Ok(Update::Renewed);
            }
        };
        let response = message.filter(|response| !response.canceled()).ok_or(Error::WatchEnded)?;
        Ok(if response.events().is_empty() && !response.created() {
            Update::Progress(revision_of(response.header()))
        } else {
            Update::Changes(response.events().iter().filter_map(|event| event.kv().map(entry)).collect())
        })
    }

    async fn request_progress(&mut self) -> Result<(), Error> {
        Ok(self.watch.as_mut().ok_or(Error::WatchEnded)?.request_progress().await?)
    }

    async fn revision(&mut self, key: &str) -> Result<i64, Error> {
        Ok(revision_of(get(&self.client, key, None).await?.header()))
    }

    async fn transact(&mut self, transaction: Transaction) -> Result<(bool, i64), Error> {
        let response = transact(&self.client, &txn(transaction)).await?;
        Ok((response.succeeded(), revision_of(response.header())))
    }

    async fn grant(&mut self, ttl: Duration) -> Result<i64, Error> {
        Ok(self.client.lease_grant(ttl.as_secs() as i64, None).await?.id())
    }

    fn request_renewal(&mut self, lease: i64) {
        let stream = self.keep_alive.take().filter(|(keeper, _)| keeper.id() == lease);
        self.renewal = JoinSet::new();
        self.renewal.spawn(renew(self.client.lease_client(), lease, stream));
    }

    async fn revoke(&mut self, lease: i64) -> Result<(), Error> {
        Ok(self.client.lease_revoke(lease).await.map(drop)?)
    }
}
