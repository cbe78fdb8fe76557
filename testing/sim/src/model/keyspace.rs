//! etcd's data: keys with revisions, transactions and leases.

use std::collections::BTreeMap;
use std::time::Duration;

use cistern_servermap::etcd::Error;
use cistern_servermap::etcd::member::{Check, Entry, Transaction, Write};

pub struct Keyspace {
    pub revision: i64,
    /// Each with its lease.
    keys: BTreeMap<String, (Entry, i64)>,
    /// Each lease's TTL, and when it ends.
    pub leases: BTreeMap<i64, (Duration, Duration)>,
}

impl Default for Keyspace {
    fn default() -> Self {
        Self { revision: 1, keys: BTreeMap::new(), leases: BTreeMap::new() }
    }
}

impl Keyspace {
    pub fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a String, &'a Entry)> {
        let keys = self.keys.range(prefix.to_owned()..).take_while(move |(key, _)| key.starts_with(prefix));
        keys.map(|(key, (entry, _))| (key, entry))
    }

    fn holds(&self, check: &Check) -> bool {
        match check {
            Check::Absent(key) => !self.keys.contains_key(key),
            Check::NoneBetween(from, to) => self.keys.range(from.clone()..to.clone()).next().is_none(),
            Check::ModifiedAt(key, revision) => self.keys.get(key).map_or(0, |(entry, _)| entry.modified) == *revision,
        }
    }

    /// Whether the checks hold, and the writes that follow. All checks are made before any write.
    fn resolve(&self, Transaction { when, then, otherwise }: Transaction) -> (bool, Vec<Write>) {
        let held = when.iter().all(|check| self.holds(check));
        let flatten = |write| match write {
            Write::Nested(inner) => self.resolve(inner).1,
            Write::DeletePrefix(prefix) => self.under(&prefix).map(|(key, _)| Write::Delete(key.clone())).collect(),
            write => vec![write],
        };
        (held, if held { then } else { otherwise }.into_iter().flat_map(flatten).collect())
    }

    /// Returns whether the checks held, and what changed. All of that has one revision.
    pub fn transact(&mut self, transaction: Transaction) -> Result<(bool, Vec<Entry>), Error> {
        let (held, writes) = self.resolve(transaction);
        if writes
            .iter()
            .any(|write| matches!(write, Write::Put(_, _, lease) if *lease != 0 && !self.leases.contains_key(lease)))
        {
            return Err(Error::LeaseExpired);
        }
        let (modified, mut changes) = (self.revision + 1, Vec::new());
        for write in writes {
            match write {
                Write::Put(key, value, lease) => {
                    let created = self.keys.get(&key).map_or(modified, |(entry, _)| entry.created);
                    let entry = Entry { key: key.clone().into(), value, created, modified };
                    changes.push(entry.clone());
                    self.keys.insert(key, (entry, lease));
                }
                Write::Delete(key) if self.keys.remove(&key).is_some() => {
                    changes.push(Entry { key: key.into(), modified, ..Entry::default() });
                }
                _ => {}
            }
        }
        self.revision += i64::from(!changes.is_empty());
        Ok((held, changes))
    }

    /// Ends a lease, and deletes its keys.
    pub fn revoke(&mut self, lease: i64) -> Result<Vec<Entry>, Error> {
        self.leases.remove(&lease).ok_or(Error::LeaseExpired)?;
        let then =
            self.keys.iter().filter(|(_, (_, of))| *of == lease).map(|(key, _)| Write::Delete(key.clone())).collect();
        Ok(self.transact(Transaction { then, ..Transaction::default() })?.1)
    }
}
