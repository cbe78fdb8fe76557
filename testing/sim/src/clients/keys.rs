//! The source of truth: each key's version, and when each older one was known to be invalidated.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use cistern_crds::{AdoptionStep, Service};
use cistern_servermap::timing::STALENESS;

use super::{CLIENTS_PER_CLUSTER, Clients};
use crate::model::{chance, ms, pick};
use crate::site::Site;

const SHARED_PER_PREFIX: usize = 3;
const OWNED_PER_CLIENT: usize = 3;
/// How long a Service's change takes to reach the clients' connections.
const CHANGEOVER: Duration = ms(1500);

#[derive(Default)]
pub struct Key {
    pub name: String,
    pub version: Cell<u64>,
    /// The last version whose set was acknowledged.
    pub stored: Cell<u64>,
    /// From each time on, the versions below the one given are old. With the cluster that was told.
    invalidations: RefCell<Vec<(u64, Duration, &'static str)>>,
    /// Sets that got no answer. One may arrive at any time, and is then a new write.
    pub doubtful: RefCell<Vec<u64>>,
    /// Nothing is promised of it any more.
    retired: Cell<bool>,
}

impl Key {
    pub fn named(name: String) -> Rc<Self> {
        Rc::new(Self { name, ..Self::default() })
    }

    pub fn update(&self) -> u64 {
        self.version.update(|version| version + 1);
        self.version.get()
    }

    /// Now and then it is large.
    pub fn value(&self, version: u64) -> String {
        format!("{}={version}{}", self.name, "~".repeat(if chance(3) { fastrand::usize(..40_000) } else { 0 }))
    }

    pub fn invalidate_below(&self, version: u64, now: Duration, cluster: &'static str) {
        self.invalidations.borrow_mut().push((version, now, cluster));
    }
}

pub struct Keys {
    /// All clusters cache these, and invalidate them with deletes.
    pub shared: Vec<Rc<Key>>,
    /// By cluster: the keys that its clients set, each client's in turn, and its service when they were made.
    owned: BTreeMap<&'static str, (Vec<Rc<Key>>, Option<Service>)>,
    /// Rises whenever keys are retired, and makes the new ones' names.
    pub generation: u64,
    /// The adoption's step when it was last looked at.
    step: Option<AdoptionStep>,
}

impl Keys {
    pub fn new(site: &Site) -> Self {
        let mut keys = Self { shared: Vec::new(), owned: BTreeMap::new(), generation: 0, step: site.adoption_step() };
        keys.renew_all(site);
        keys
    }

    fn renew_all(&mut self, site: &Site) {
        site.plan.clusters().iter().for_each(|cluster| self.renew_owned(site, cluster));
        self.shared.iter().for_each(|key| key.retired.set(true));
        let names = site
            .plan
            .prefixes()
            .into_iter()
            .flat_map(|prefix| (0..SHARED_PER_PREFIX).map(move |number| (prefix, number)));
        self.shared =
            names.map(|(prefix, number)| Key::named(format!("{prefix}row{}.{number}.", self.generation))).collect();
    }

    fn renew_owned(&mut self, site: &Site, cluster: &'static str) {
        self.generation += 1;
        let key =
            |number| Key::named(format!("{}{cluster}-own{}.{number}.", pick(&site.plan.prefixes()), self.generation));
        let keys = (0..CLIENTS_PER_CLUSTER * OWNED_PER_CLIENT).map(key).collect();
        self.owned
            .insert(cluster, (keys, site.service(cluster).0))
            .into_iter()
            .flat_map(|(old, _)| old)
            .for_each(|key| key.retired.set(true));
    }

    pub fn owned_in(&self, cluster: &str) -> &[Rc<Key>] {
        &self.owned[cluster].0
    }

    pub fn owned_by(&self, cluster: &str, client: usize) -> &[Rc<Key>] {
        &self.owned_in(cluster)[client * OWNED_PER_CLIENT..][..OWNED_PER_CLIENT]
    }
}

impl Clients {
    /// Starts afresh after a storm, in which the promises did not hold.
    pub fn renew_keys(&self) {
        self.keys.borrow_mut().renew_all(&self.site);
    }

    /// A plain set stays in its cluster. So one that begins to use a sibling may find there what it has since replaced,
    /// and loses its counters when it changes over or stops copying.
    pub(super) fn follow_services(&self) {
        let keys = &mut *self.keys.borrow_mut();
        let step = self.site.adoption_step();
        self.follow_adoption(std::mem::replace(&mut keys.step, step), step);
        for cluster in self.site.plan.clusters() {
            let (before, now) = (keys.owned[cluster].1, self.site.service(cluster).0);
            if before != now && before == Some(Service::Serving) {
                keys.renew_owned(&self.site, cluster);
            }
            let leaves = matches!(
                (before, now),
                (Some(Service::Linked), Some(Service::Returning))
                    | (Some(Service::Returning), Some(Service::Recalling))
            );
            if leaves || (before != now && matches!(now, Some(Service::Linked | Service::Drained))) {
                self.excuses.changeover.extend_to(self.site.sim.now() + CHANGEOVER);
            }
            keys.owned.entry(cluster).and_modify(|(_, service)| *service = now);
        }
    }

    /// A pool that is in use leaves its counters behind when it begins to forward, and so does a return with no copy.
    fn follow_adoption(&self, before: Option<AdoptionStep>, now: Option<AdoptionStep>) {
        let (event, loses) = match (before, now) {
            _ if before == now => return,
            (Some(AdoptionStep::Joining), _) => ("an adoption begins in a pool that is in use", true),
            (Some(AdoptionStep::Moving), Some(AdoptionStep::Announced)) => {
                ("an adoption goes back, and does not copy", true)
            }
            (_, Some(AdoptionStep::Returning)) => ("an adoption goes back, and copies", false),
            (_, Some(AdoptionStep::Moving)) => ("an adoption moves", false),
            (_, None) => ("an adoption ends", false),
            _ => return,
        };
        self.site.journal.count(event);
        if loses {
            self.excuses.changeover.extend_to(self.site.sim.now() + CHANGEOVER);
        }
    }

    pub fn abandoned_connections(&self) -> u64 {
        self.site.journal.total("a connection to an old server is given up with stores on it")
    }

    /// An old server runs a store however late it comes. Its router undoes that as soon as the fault lets it.
    pub(super) fn may_meet_late_store(&self, began: Duration) -> bool {
        self.excuses.fault.covers(began) && self.abandoned_connections() > self.excuses.abandoned_before.get()
    }

    /// Judges a value that a client of `cluster` got from a read that `began` then, and returns its version.
    pub(super) fn judge(&self, key: &Key, value: &str, cluster: &str, began: Duration) -> u64 {
        let (name, journal) = (&key.name, &self.site.journal);
        let version = value
            .strip_prefix(name.as_str())
            .and_then(|rest| rest.strip_prefix('=')?.trim_end_matches('~').parse().ok());
        let Some(version) = version.filter(|version| *version <= key.version.get()) else {
            journal.fail(name, format_args!("{name} gave {value:.60}, which was never written"));
            return 0;
        };
        journal.count("hits judged");
        if self.is_promised(key, began) && !key.doubtful.borrow().contains(&version) {
            for (_, at, told) in key.invalidations.borrow().iter().filter(|(below, ..)| version < *below) {
                let allowed = if *told == cluster && self.excuses.calm_since(*at) { Duration::ZERO } else { STALENESS };
                if began > *at + allowed {
                    let age = began - *at;
                    journal.fail(name, format_args!("cluster {cluster} read the old value {name}={version}, {age:.1?} after {told} invalidated it"));
                }
            }
        }
        version
    }

    pub(super) fn is_promised(&self, key: &Key, began: Duration) -> bool {
        !key.retired.get() && !self.excuses.storm.covers(began) && !self.may_meet_late_store(began)
    }
}
