//! Until when a router may go by what it last heard.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::host::Moment;

pub struct Trust {
    /// Until when the map and the list of outages are as etcd has them.
    pub etcd: Expiry,
    /// Until when most witnesses have no news that this router lacks.
    pub witnesses: Expiry,
    /// Until when the operator cannot think this router gone, and clear its debts.
    pub lease: Expiry,
    /// The last revision of etcd that the world shows.
    pub revision: AtomicU64,
    /// When the last attempt to follow etcd that failed began.
    pub etcd_failed: Expiry,
    /// A node has shown that the other routers have gone on without this one. Only etcd's word ends that.
    pub behind: AtomicBool,
}

impl Trust {
    /// A router with no etcd is the only one, and so never doubts.
    pub(super) fn new(managed: bool) -> Self {
        let expiry = || Expiry(AtomicU64::new(if managed { 0 } else { u64::MAX }));
        let (revision, behind) = Default::default();
        Self { etcd: expiry(), witnesses: expiry(), lease: expiry(), revision, etcd_failed: expiry(), behind }
    }

    /// Until when the map may be used.
    #[inline]
    pub fn map(&self) -> Moment {
        self.etcd.end().max(self.witnesses.end())
    }

    pub fn fall_behind(&self, now: Moment) {
        self.behind.store(true, SeqCst);
        self.witnesses.0.fetch_min(now.0, SeqCst);
    }
}

/// A moment that one thread moves on and others check against.
pub struct Expiry(AtomicU64);

impl Expiry {
    pub fn extend_to(&self, moment: Moment) {
        self.0.fetch_max(moment.0, SeqCst);
    }

    #[inline]
    pub fn end(&self) -> Moment {
        Moment(self.0.load(SeqCst))
    }

    pub fn holds(&self, now: Moment) -> bool {
        now < self.end()
    }
}
