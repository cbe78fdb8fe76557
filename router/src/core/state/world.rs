//! What the control loop knows. Engines apply each one whole.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cistern_servermap::{Dials, Errand, Incarnation, Orphan, ServerMap, SlotId};

#[derive(Clone, Default, PartialEq)]
pub struct World {
    pub map: Option<Arc<ServerMap>>,
    /// Every router in etcd has acknowledged the map of this epoch.
    pub floor: u64,
    /// Names the data that etcd last showed, or is 0.
    pub origin: u64,
    /// The connection to etcd stands.
    pub following: bool,
    /// The revision of the latest map or outage that the witnesses are to be told of.
    pub news: u64,
    /// How often this router's presence has ended, so that the others may have gone on without it.
    pub lapses: u64,
    pub outages: BTreeMap<SlotId, OutageView>,
    /// The routers of its cluster that share the bulk copies.
    pub copiers: Vec<Incarnation>,
    /// The sources that the cluster's other routers are done with, by job and place.
    pub copied_by_peers: BTreeSet<(u64, u32)>,
    /// Its own zone, once that is known.
    pub zone: Option<String>,
    /// The peers' errands that fall to this router.
    pub errands: Vec<Errand>,
    /// The slots that it is to vouch for to the operator.
    pub doubts: Vec<SlotId>,
    /// The other routers' connections to each old server, by its address.
    pub peers_connections: BTreeMap<String, Dials>,
    pub orphans: BTreeSet<Orphan>,
    /// It reaches neither etcd nor most of the witnesses, or they know more than it does.
    pub isolated: bool,
    /// A slot that its peers reach and it does not, if that is to make it unready.
    pub cut_off: Option<SlotId>,
    pub stage: Stage,
    /// Counts the changes to the rest.
    pub generation: u64,
}

impl World {
    pub fn count_connections<'a>(&mut self, peers: impl Iterator<Item = &'a BTreeMap<String, Dials>>) {
        self.peers_connections.clear();
        for (address, count) in peers.flatten() {
            *self.peers_connections.entry(address.clone()).or_default() += *count;
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutageView {
    pub name: u64,
    /// Every router knows of the outage, or has had its second to learn of it.
    pub settled: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    #[default]
    Serving,
    /// Unready, and still accepting.
    Leaving,
    /// Closing connections and paying debts.
    Draining,
    Stopped,
}
