//! Everything that a round knows besides the resources.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cistern_protocol::link::Probe;
use cistern_servermap::etcd::invalidator::{InvalidatorId, InvalidatorRecord};
use cistern_servermap::{Live, ServerMap, SlotId};

use super::Timestamp;

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub now: Timestamp,
    /// The image for whatever names none.
    pub default_image: String,
    /// Everything runs on this machine, so where pods go does not matter.
    pub one_machine: bool,
    /// Cache pods, by name.
    pub pods: BTreeMap<String, Arc<PodView>>,
    /// By pod. There is no entry until a first probe has ended.
    pub health: BTreeMap<String, Health>,
    /// Deployments, by name.
    pub rollouts: BTreeMap<String, Rollout>,
    /// The names of the router pods that Kubernetes takes to be ready.
    pub ready_routers: BTreeSet<String>,
    /// `None` until etcd has first answered.
    pub etcd: Option<EtcdView>,
    /// Why etcd cannot be reached, once that has lasted.
    pub etcd_error: Option<String>,
    pub done: BTreeSet<Chore>,
    /// Why Kubernetes refused an object, by the object's name.
    pub refusals: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodView {
    /// The pool's name, for a cache pod.
    pub pool: Option<String>,
    pub router: bool,
    pub state: PodState,
    /// The Kubernetes node.
    pub machine: Option<String>,
    pub address: Option<SocketAddr>,
    pub image: String,
    pub restarts: u32,
    /// By the kubelet's probe.
    pub ready: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum PodState {
    /// No kubelet has taken it up yet.
    #[default]
    Unclaimed,
    Unschedulable(String),
    Starting,
    BadImage(String),
    Running,
    /// The container has exited, for this reason, and the kubelet will start it again.
    Crashed(String),
    /// The pod has ended for good.
    Failed(String),
    Terminating,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Health {
    /// The last answer.
    pub probe: Option<Probe>,
    /// Since when every probe has been answered, by the same contents.
    pub answering_since: Option<Timestamp>,
    /// Probes that have failed in a row.
    pub failures: u32,
    /// The last of them was refused, and did not time out.
    pub refused: bool,
}

impl Health {
    pub fn answered(self, probe: Probe, now: Timestamp) -> Self {
        let same = self.probe.is_some_and(|last| last.identity == probe.identity);
        Self {
            probe: Some(probe),
            answering_since: self.answering_since.filter(|_| same).or(Some(now)),
            failures: 0,
            refused: false,
        }
    }

    pub fn failed(self, refused: bool) -> Self {
        Self { answering_since: None, failures: self.failures.saturating_add(1), refused, ..self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rollout {
    pub ready: u32,
    /// Every pod is of the latest template.
    pub settled: bool,
}

#[derive(Clone, Debug, Default)]
pub struct EtcdView {
    /// False if this is the last that was seen before etcd stopped answering.
    pub current: bool,
    pub map: Option<Arc<ServerMap>>,
    pub live: Live,
    /// For how long this operator has known this etcd's data. It starts again at a wipe.
    pub age: Duration,
    pub outage_ages: BTreeMap<SlotId, Duration>,
    pub invalidators: BTreeMap<InvalidatorId, InvalidatorRecord>,
}

/// A command for one node. It is run once for as long as it stays wanted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chore {
    pub address: String,
    /// The contents that it is meant for.
    pub identity: String,
    pub command: String,
    /// Tells it from the same command at another time.
    pub occasion: String,
}

impl Observed {
    pub fn has_outage(&self, slot: &SlotId) -> bool {
        self.etcd.as_ref().is_some_and(|etcd| etcd.live.outages.contains_key(slot))
    }

    pub fn current_etcd(&self) -> Option<&EtcdView> {
        self.etcd.as_ref().filter(|etcd| etcd.current)
    }
}
