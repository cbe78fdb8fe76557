//! Where each record is kept.
//!
//! ```text
//! /cistern/v1/NAMESPACE/map                              the server map
//! /cistern/v1/NAMESPACE/doubts                           the slots that do not answer the operator
//! /cistern/v1/NAMESPACE/live/origin                      a random number: a new one means that etcd was wiped
//! /cistern/v1/NAMESPACE/live/routers/INCARNATION         a presence, under the router's lease
//! /cistern/v1/NAMESPACE/live/outages/POOL/SLOT           the outage's name
//! /cistern/v1/NAMESPACE/live/debts/POOL/SLOT/INCARNATION empty
//! /cistern/v1/NAMESPACE/live/invalidators/REGION/DATABASE an invalidator's record
//! ```

use crate::{Incarnation, SlotId};

#[derive(Clone)]
pub struct Keys {
    root: String,
}

pub(super) enum Record {
    Map,
    Doubts,
    Origin,
    Router(Incarnation),
    Outage(SlotId),
    Debt(SlotId, Incarnation),
}

impl Keys {
    /// The prefix of every namespace's keys.
    pub const ALL: &str = "/cistern/v1/";

    pub fn new(namespace: &str) -> Self {
        Self { root: format!("{}{namespace}/", Self::ALL) }
    }

    /// The prefix of all that a router reads.
    pub fn root(&self) -> &str {
        &self.root
    }

    /// The prefix of all that a router writes.
    pub fn live(&self) -> String {
        format!("{}live/", self.root)
    }

    pub fn map(&self) -> String {
        format!("{}map", self.root)
    }

    pub(super) fn doubts(&self) -> String {
        format!("{}doubts", self.root)
    }

    pub(super) fn origin(&self) -> String {
        format!("{}origin", self.live())
    }

    pub(super) fn router(&self, router: Incarnation) -> String {
        format!("{}routers/{router}", self.live())
    }

    pub(super) fn outage(&self, slot: &SlotId) -> String {
        format!("{}outages/{slot}", self.live())
    }

    pub(super) fn debts(&self, slot: &SlotId) -> String {
        format!("{}debts/{slot}/", self.live())
    }

    pub(super) fn debt(&self, slot: &SlotId, router: Incarnation) -> String {
        format!("{}{router}", self.debts(slot))
    }

    /// `None` for a key that a later version has added.
    pub(super) fn parse(&self, key: &[u8]) -> Option<Record> {
        let router = |text| u64::from_str_radix(text, 16).ok().map(Incarnation);
        let slot = |pool: &str, text: &str| {
            let (number, generation) = text.split_once('.')?;
            Some(SlotId { pool: pool.to_owned(), number: number.parse().ok()?, generation: generation.parse().ok()? })
        };
        let parts: Vec<_> = str::from_utf8(key).ok()?.strip_prefix(&self.root)?.split('/').collect();
        Some(match parts[..] {
            ["map"] => Record::Map,
            ["doubts"] => Record::Doubts,
            ["live", "origin"] => Record::Origin,
            ["live", "routers", id] => Record::Router(router(id)?),
            ["live", "outages", pool, number] => Record::Outage(slot(pool, number)?),
            ["live", "debts", pool, number, id] => Record::Debt(slot(pool, number)?, router(id)?),
            _ => return None,
        })
    }
}
