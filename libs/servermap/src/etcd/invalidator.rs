//! Each invalidator's record, at `/cistern/v1/NAMESPACE/live/invalidators/REGION/DATABASE`.
//!
//! The invalidator keeps its checkpoint there. The operator copies the record to the Region's status, and creates it
//! from that status when it is missing.

use std::collections::BTreeMap;

use etcd_client::{Client, Compare, CompareOp, GetOptions, Txn, TxnOp};
use serde::{Deserialize, Serialize};
use tracing::error;

use super::{Error, Keys, get, transact};

/// Rises only with a change that an older reader would get wrong.
pub const RECORD_VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InvalidatorId {
    pub region: String,
    pub database: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct InvalidatorRecord {
    pub version: u32,
    /// Every cluster has acknowledged the deletes up to here. `None` means "start at the current end of the log".
    /// This text is the whole checkpoint, so a record made again from it loses nothing.
    pub position: Option<String>,
    /// The age of the oldest commit that some cluster has not acknowledged, or `None` while that is unknown.
    pub lag_ms: Option<u64>,
    /// What stands in the invalidator's way, and what to change.
    pub error: Option<String>,
    /// The id of the last replay order that it obeyed.
    pub replayed: Option<String>,
    /// The clusters that are past `position`, and where. After a restart this spares them another's backlog.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub ahead: BTreeMap<String, String>,
}

impl Default for InvalidatorRecord {
    fn default() -> Self {
        Self {
            version: RECORD_VERSION,
            position: None,
            lag_ms: None,
            error: None,
            replayed: None,
            ahead: BTreeMap::new(),
        }
    }
}

impl InvalidatorRecord {
    pub fn from_json(json: &[u8]) -> Result<Self, Error> {
        let record: Self = serde_json::from_slice(json)
            .map_err(|error| Error::Setup(format!("the invalidator's record is not valid: {error}")))?;
        if record.version > RECORD_VERSION {
            return Err(Error::Setup(format!(
                "the invalidator's record has version {}, and this build reads up to {RECORD_VERSION}",
                record.version
            )));
        }
        Ok(record)
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a record has only string keys")
    }
}

fn folder(namespace: &str) -> String {
    format!("{}invalidators/", Keys::new(namespace).live())
}

fn key(namespace: &str, id: &InvalidatorId) -> String {
    format!("{}{}/{}", folder(namespace), id.region, id.database)
}

/// All of a namespace's records. One that cannot be read is logged and left out.
pub async fn read_all(client: &Client, namespace: &str) -> Result<BTreeMap<InvalidatorId, InvalidatorRecord>, Error> {
    let folder = folder(namespace);
    let response = get(client, &folder, Some(GetOptions::new().with_prefix())).await?;
    let records = response.kvs().iter().filter_map(|stored| {
        let (region, database) = stored.key_str().ok()?.strip_prefix(&folder)?.split_once('/')?;
        let record = InvalidatorRecord::from_json(stored.value())
            .inspect_err(|error| error!(region, database, %error, "ignoring a record"));
        Some((InvalidatorId { region: region.to_owned(), database: database.to_owned() }, record.ok()?))
    });
    Ok(records.collect())
}

pub async fn read(client: &Client, namespace: &str, id: &InvalidatorId) -> Result<Option<InvalidatorRecord>, Error> {
    let response = get(client, &key(namespace, id), None).await?;
    response.kvs().first().map(|stored| InvalidatorRecord::from_json(stored.value())).transpose()
}

/// Writes the record unless there is one. Returns whether it did.
pub async fn create(
    client: &Client,
    namespace: &str,
    id: &InvalidatorId,
    record: &InvalidatorRecord,
) -> Result<bool, Error> {
    let absent = Compare::create_revision(key(namespace, id), CompareOp::Equal, 0);
    let put = TxnOp::put(key(namespace, id), record.to_json(), None);
    Ok(transact(client, &Txn::new().when([absent]).and_then([put])).await?.succeeded())
}

pub async fn write(
    client: &Client,
    namespace: &str,
    id: &InvalidatorId,
    record: &InvalidatorRecord,
) -> Result<(), Error> {
    transact(client, &Txn::new().and_then([TxnOp::put(key(namespace, id), record.to_json(), None)])).await.map(drop)
}

pub async fn delete(client: &Client, namespace: &str, id: &InvalidatorId) -> Result<(), Error> {
    transact(client, &Txn::new().and_then([TxnOp::delete(key(namespace, id), None)])).await.map(drop)
}
