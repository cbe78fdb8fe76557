//! A slot as one engine sees it. It lasts from map to map, and changes in place.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::{self as map, Scope, SlotId};

use super::Spool;
use crate::core::state::OutageView;
use crate::host::Moment;
use crate::link::{Link, Network, OldServer, Owner, Target};

pub struct Slot {
    pub id: SlotId,
    /// The scope whose gutter stands in for it.
    pub gutter_scope: Option<Scope>,
    pub up: Cell<bool>,
    pub outage: Cell<Option<OutageView>>,
    /// `Some` from a failure or a missed write until the slot has recovered. This engine does not use it meanwhile.
    pub trouble: Cell<Option<Trouble>>,
    pub spool: RefCell<Spool>,
    /// When its last trouble ended, and the probation for one that follows soon.
    pub relapse: Cell<Option<(Moment, Duration)>>,
    pub backlog: RefCell<Backlog>,
    /// The map no longer has it.
    pub retired: Cell<bool>,
    /// When the last batch that went to it began.
    pub last_batch: Cell<Moment>,
    pub owner: Rc<Owner>,
    /// It is known to be in the router's own zone.
    pub near: Cell<bool>,
    rank: Cell<u32>,
    link: RefCell<Option<Rc<Link>>>,
}

#[derive(Clone, Copy, Default)]
pub struct Trouble {
    /// The engine is in the ledger, so the slot has an outage or soon will.
    pub in_debt: bool,
    /// A request has needed the gutter, which takes an outage.
    pub wants_gutter: bool,
    /// The slot serves the other routers, and takes this one's invalidations through them.
    pub relayed: bool,
    /// That has lasted, so this router is the fault.
    pub cut_off: bool,
}

/// Keys waiting to be copied to a warm backup.
#[derive(Default)]
pub struct Backlog {
    /// Each with the cluster that wrote it.
    pub keys: VecDeque<(String, Box<[u8]>)>,
    pub running: bool,
}

impl Slot {
    pub fn new(id: SlotId, pool: &map::Pool) -> Self {
        Self {
            id,
            gutter_scope: pool.gutter_ttl.is_none().then(|| pool.scope.clone()),
            up: Cell::new(false),
            outage: Cell::new(None),
            trouble: Cell::new(None),
            spool: RefCell::default(),
            relapse: Cell::new(None),
            backlog: RefCell::default(),
            rank: Cell::new(0),
            retired: Cell::new(false),
            last_batch: Cell::default(),
            owner: Owner::new(),
            near: Cell::new(false),
            link: RefCell::new(None),
        }
    }

    /// Follows the map's entry, or its absence.
    pub fn follow(&self, entry: Option<&map::Slot>, old_server: Option<OldServer>, network: &Rc<Network>) {
        self.up.set(entry.is_some_and(|entry| entry.up));
        self.rank.set(entry.map_or(self.rank.get(), |entry| entry.rank));
        self.retired.set(entry.is_none());
        let target = entry
            .and_then(|entry| Some(Target { address: entry.address.clone()?, identity: entry.identity, old_server }));
        if self.link.borrow().as_ref().map(|link| &link.target) != target.as_ref() {
            let old = self.link.replace(target.map(|target| Link::new(target, self.owner.clone(), network.clone())));
            old.inspect(|old| old.close());
        }
    }

    /// Takes in its zone, and the router's.
    pub fn locate(&self, zone: Option<&str>, own: Option<&str>) {
        let same = zone.zip(own).map(|(zone, own)| zone == own);
        self.near.set(same == Some(true));
        self.link.borrow().iter().for_each(|link| link.crosses_zones.set(same == Some(false)));
    }

    /// Whether a request to either reaches the same contents. Two clusters that adopt one server have a slot each for it.
    pub fn is_same_place(&self, other: &Self) -> bool {
        let address = |slot: &Self| slot.link().map(|link| link.target.address.clone());
        std::ptr::eq(self, other) || (self.id.is_adopted() && other.id.is_adopted() && address(self) == address(other))
    }

    /// Its place among the copies of the same keys.
    pub fn order(&self) -> (u32, u32) {
        (self.rank.get(), self.id.number)
    }

    /// The link, in whatever state.
    pub fn link(&self) -> Option<Rc<Link>> {
        self.link.borrow().clone()
    }

    /// The link, if a request on it has a chance.
    #[inline]
    pub fn reachable(&self) -> Option<Rc<Link>> {
        self.link.borrow().as_ref().filter(|link| link.is_usable()).cloned()
    }

    /// The link, if the slot may be read from and stored to.
    #[inline]
    pub fn serving(&self) -> Option<Rc<Link>> {
        (self.up.get() && self.outage.get().is_none() && self.trouble.get().is_none()).then(|| self.reachable())?
    }

    pub fn is_serving(&self) -> bool {
        self.serving().is_some()
    }

    pub fn change_trouble(&self, change: impl FnOnce(&mut Trouble)) {
        let mut trouble = self.trouble.get();
        trouble.as_mut().map(change);
        self.trouble.set(trouble);
    }

    pub fn is_relayed(&self) -> bool {
        self.trouble.get().is_some_and(|trouble| trouble.relayed)
    }

    pub fn is_cut_off(&self) -> bool {
        self.trouble.get().is_some_and(|trouble| trouble.cut_off)
    }

    /// One line for `cistern route`.
    pub fn describe(&self) -> String {
        let link = self.link.borrow();
        let state = match () {
            () if !self.up.get() => "down",
            () if self.outage.get().is_some() || self.trouble.get().is_some_and(|trouble| trouble.in_debt) => "owed",
            () if !self.is_serving() => "unreachable",
            () => "serving",
        };
        let address = link.as_ref().map_or("none", |link| &link.target.address);
        format!("pool={} slot={} address={address} state={state}", self.id.pool, self.id.number)
    }
}
