//! A slot as one worker sees it. It lasts from map to map, and changes in place.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cistern_servermap::{self as map, Scope, SlotId};

use crate::link::{Link, Target};
use crate::ops::{Backlog, Probation, Spool};
use crate::serve::Worker;
use crate::shared::OutageView;

pub struct Slot {
    pub id: SlotId,
    /// The scope whose gutter stands in for it.
    pub gutter_scope: Option<Scope>,
    pub up: Cell<bool>,
    pub outage: Cell<Option<OutageView>>,
    /// `Some` while this thread is in debt to the slot.
    pub spool: RefCell<Option<Spool>>,
    pub probation: Cell<Probation>,
    /// Keys waiting to be copied to it, as a warm backup.
    pub backlog: RefCell<Backlog>,
    /// The map no longer has it.
    pub retired: Cell<bool>,
    /// The last batch that went to it.
    pub last_batch: Cell<u64>,
    rank: Cell<u32>,
    owner: u64,
    link: RefCell<Option<Rc<Link>>>,
}

impl Slot {
    pub fn new(id: SlotId, pool: &map::Pool) -> Self {
        Self {
            id,
            gutter_scope: pool.gutter_ttl.is_none().then(|| pool.scope.clone()),
            up: Cell::new(false),
            outage: Cell::new(None),
            spool: RefCell::new(None),
            probation: Cell::default(),
            backlog: RefCell::default(),
            rank: Cell::new(0),
            retired: Cell::new(false),
            last_batch: Cell::new(0),
            owner: fastrand::u64(..),
            link: RefCell::new(None),
        }
    }

    /// Follows the map's entry, or its absence.
    pub fn follow(&self, entry: Option<&map::Slot>, worker: &Rc<Worker>) {
        self.up.set(entry.is_some_and(|entry| entry.up));
        self.rank.set(entry.map_or(self.rank.get(), |entry| entry.rank));
        self.retired.set(entry.is_none());
        let target = entry.and_then(|entry| Some(Target { address: entry.address.clone()?, identity: entry.identity }));
        if self.link.borrow().as_ref().map(|link| &link.target) != target.as_ref() {
            let old = self.link.replace(target.map(|target| Link::new(target, self.owner, worker.clone())));
            old.inspect(|old| old.close());
        }
    }

    /// Its place among the copies of the same keys.
    pub fn order(&self) -> (u32, u32, u32) {
        (self.rank.get(), self.id.number, self.id.generation)
    }

    /// The link, if a request on it has a chance.
    #[inline]
    pub fn reachable(&self) -> Option<Rc<Link>> {
        self.link.borrow().as_ref().filter(|link| link.is_usable()).cloned()
    }

    /// The link, if the slot may be read from and stored to.
    #[inline]
    pub fn serving(&self) -> Option<Rc<Link>> {
        (self.up.get() && self.outage.get().is_none() && !self.is_owed()).then(|| self.reachable())?
    }

    pub fn is_serving(&self) -> bool {
        self.serving().is_some()
    }

    #[inline]
    pub fn is_owed(&self) -> bool {
        self.spool.borrow().is_some()
    }

    /// One line for `cistern route`.
    pub fn describe(&self) -> String {
        let link = self.link.borrow();
        let state = match () {
            () if !self.up.get() => "down",
            () if self.outage.get().is_some() || self.is_owed() => "owed",
            () if self.reachable().is_none() => "unreachable",
            () => "serving",
        };
        let address = link.as_ref().map_or("none", |link| &link.target.address);
        format!("pool={} slot={} address={address} state={state}", self.id.pool, self.id.number)
    }
}
