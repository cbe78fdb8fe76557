//! One namespace: its resources, and the processes that Kubernetes would run for them.

mod fleet;
mod operator;
mod plan;
mod pods;
mod routers;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use cistern_crds::{Pool, Service};
use cistern_operator::derive::map::server_map;
use cistern_operator::model::Resources;
use cistern_servermap::hash::slot_of;
use kube::ResourceExt;
use tokio::sync::Notify;

use crate::journal::Journal;
use crate::model::{Etcd, Network, Process, Sim};
pub use fleet::ADOPTING;
pub use plan::{Dialect, Plan};
pub use pods::Pod;
pub use routers::{BUFFER_SIZE, Router, SPOOL_SIZE};

const NAMESPACE: &str = "sim";

pub struct Site {
    pub sim: Rc<Sim>,
    pub journal: Rc<Journal>,
    pub network: Rc<Network>,
    pub etcd: Rc<Etcd>,
    pub plan: Plan,
    /// What the API server holds.
    pub resources: RefCell<Resources>,
    pub pods: RefCell<BTreeMap<String, Rc<Pod>>>,
    /// The servers that are being adopted. Kubernetes and the operator know nothing of them.
    pub old_servers: RefCell<Vec<Rc<Pod>>>,
    pub routers: RefCell<Vec<Rc<Router>>>,
    pub operator: RefCell<Rc<Process>>,
    pub image: RefCell<String>,
    /// Notified just before a map is published.
    pub publishing: Notify,
    /// Counts the times that a node has lost or been told to drop its items.
    pub losses: Cell<u64>,
    /// The running operator has had an answer to its last probe of every node, and from etcd.
    pub observed_well: Cell<bool>,
    /// No machine has room for a new pod.
    pub is_full: Cell<bool>,
    /// Kubernetes itself, which never fails here.
    pub kubernetes: Rc<Process>,
    addresses: Cell<u32>,
}

impl Site {
    pub fn new(sim: Rc<Sim>, journal: Rc<Journal>, plan: Plan) -> Rc<Self> {
        let network = Network::new(sim.clone());
        journal.set_heading(format!("{plan:?}"));
        Rc::new(Self {
            etcd: Etcd::start(&network),
            resources: RefCell::new(plan.resources(sim.date())),
            pods: RefCell::default(),
            old_servers: RefCell::default(),
            routers: RefCell::default(),
            operator: RefCell::new(sim.process("operator")),
            image: RefCell::new("v0".into()),
            publishing: Notify::new(),
            losses: Cell::new(0),
            observed_well: Cell::new(false),
            is_full: Cell::new(false),
            kubernetes: sim.process("kubernetes"),
            addresses: Cell::new(0),
            sim,
            journal,
            network,
            plan,
        })
    }

    pub fn start(self: &Rc<Self>) {
        if self.plan.adopts.is_some() {
            self.adopt_new_servers();
        }
        self.start_operator();
        for cluster in self.plan.clusters() {
            (0..self.plan.routers).for_each(|_| drop(self.add_router(cluster)));
        }
    }

    fn next_address(&self) -> String {
        self.addresses.update(|count| count + 1);
        format!("10.0.{}.{}:11211", self.addresses.get() / 256, self.addresses.get() % 256)
    }

    pub fn change_pool(&self, name: &str, change: impl FnOnce(&mut Pool)) {
        self.resources.borrow_mut().pools.iter_mut().find(|pool| pool.name_any() == name).map(change);
    }

    /// How a cluster's clients are served, and the sibling that it leans on.
    pub fn service(&self, cluster: &str) -> (Option<Service>, Option<String>) {
        let resources = self.resources.borrow();
        let status = resources.cluster(cluster).and_then(|cluster| cluster.status.as_ref());
        status.map_or((None, None), |status| (status.service, status.sibling.clone()))
    }

    /// A new key that a slot holds, and a cluster that reads it from there. A gutter holds none.
    pub fn key_on(&self, slot: &str, kind: &str) -> Option<(String, &'static str)> {
        let map = server_map(&self.resources.borrow());
        let (id, _) = map.slots().find(|(id, _)| id.to_string() == slot)?;
        let pool = map.pools.iter().find(|pool| pool.name == id.pool)?;
        let cluster = self.plan.clusters().iter().find(|name| map.cluster(name).is_some_and(|it| pool.serves(it)))?;
        let (layout, copies) = (pool.layout.as_ref()?, pool.copies() as u32);
        if let Some(placement) = pool.fleet.as_ref().and_then(|fleet| fleet.placement().ok()) {
            let mut keys = (0..30).map(|_| format!("w:{kind}{}.", fastrand::u64(..)));
            return Some((keys.find(|key| placement.server_of(key.as_bytes()) == id.number as usize)?, cluster));
        }
        let prefix = layout.prefixes.first().map(|prefix| if prefix.is_empty() { "w:" } else { prefix })?;
        let mut keys = (0..30).map(|_| format!("{prefix}{kind}{}.", fastrand::u64(..)));
        Some((
            keys.find(|key| slot_of(key.as_bytes(), layout.slots.len() as u32 / copies) == id.number / copies)?,
            cluster,
        ))
    }

    /// Whether etcd still lists a router that has died.
    pub fn lists_dead_routers(&self) -> bool {
        self.etcd.keys_under(&format!("/cistern/v1/{NAMESPACE}/live/routers/")).len() > self.routers.borrow().len()
    }

    /// The slots that etcd has an outage for, as `POOL/NUMBER.GENERATION`.
    pub fn outages(&self) -> Vec<String> {
        self.etcd.keys_under(&format!("/cistern/v1/{NAMESPACE}/live/outages/"))
    }

    /// Routers and listeners refer to each other, and to this.
    pub fn dismantle(&self) {
        self.network.dismantle();
        self.routers.take();
        self.pods.take();
        self.old_servers.take();
    }
}
