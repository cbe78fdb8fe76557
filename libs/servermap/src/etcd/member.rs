//! All that a [`Mirror`](super::Mirror) needs of one member of etcd. The simulation has a model behind it.

use std::time::Duration;

use super::Error;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// The revisions at which the key was created and last written. The first is 0 if it has been deleted.
    pub created: i64,
    pub modified: i64,
}

/// A message from the watch.
#[derive(Clone, Debug)]
pub enum Update {
    Changes(Vec<Entry>),
    /// Every change up to this revision has been sent.
    Progress(i64),
    /// The answer to [`Member::request_renewal`].
    Renewed,
}

#[derive(Clone, Debug)]
pub enum Check {
    Absent(String),
    /// There is no key from the first up to, but not including, the second.
    NoneBetween(String, String),
    /// The key was last written at this revision, or is absent if that is 0.
    ModifiedAt(String, i64),
}

#[derive(Clone, Debug)]
pub enum Write {
    /// With the lease that the key ends with, or 0.
    Put(String, Vec<u8>, i64),
    Delete(String),
    DeletePrefix(String),
    Nested(Transaction),
}

#[derive(Clone, Debug, Default)]
pub struct Transaction {
    pub when: Vec<Check>,
    pub then: Vec<Write>,
    pub otherwise: Vec<Write>,
}

/// The calls have no time-outs. After any error, the caller connects again.
pub trait Member {
    type Sleep: Future<Output = ()>;

    fn sleep(&self, time: Duration) -> Self::Sleep;

    /// The keys under a prefix and their revision. It starts a watch there, which may repeat that revision.
    fn watch(&mut self, prefix: &str) -> impl Future<Output = Result<(Vec<Entry>, i64), Error>>;

    /// It is safe to cancel.
    fn next(&mut self) -> impl Future<Output = Result<Update, Error>>;

    /// Asks for an [`Update::Progress`], which is not sent while the watch is behind.
    fn request_progress(&mut self) -> impl Future<Output = Result<(), Error>>;

    /// The latest revision, by a linearizable read of a key.
    fn revision(&mut self, key: &str) -> impl Future<Output = Result<i64, Error>>;

    /// Returns whether the checks held, and the revision afterwards.
    fn transact(&mut self, transaction: Transaction) -> impl Future<Output = Result<(bool, i64), Error>>;

    fn grant(&mut self, ttl: Duration) -> impl Future<Output = Result<i64, Error>>;

    /// Asks for a renewal, in place of any that is unanswered. `next` gives [`Update::Renewed`], or the error.
    fn request_renewal(&mut self, lease: i64);

    fn revoke(&mut self, lease: i64) -> impl Future<Output = Result<(), Error>>;
}
