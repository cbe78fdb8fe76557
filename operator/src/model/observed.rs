//! Everything that a round knows besides the resources.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cistern_protocol::link::Probe;
use cistern_servermap::etcd::invalidator::{InvalidatorId, InvalidatorRecord};
use cistern_servermap::{Live, ServerMap, SlotId};

use super::Timestamp;
use super::gets::RecentGets;

#[derive(Clone, Debug, Default)]
pub struct Observed {
    pub now: Timestamp,
    /// The image for whatever names none.
    pub default_image: String,
    /// The pull secrets for whatever names none.
    pub default_pull_secrets: Vec<String>,
    /// The namespace is being deleted.
    pub terminating: bool,
    /// By name. It is empty if the operator may not see them.
    pub machines: Arc<BTreeMap<String, Machine>>,
    /// Everything runs on this machine, so where pods go does not matter.
    pub one_machine: bool,
    /// Cache pods, by name.
    pub pods: BTreeMap<String, Arc<PodView>>,
    /// By pod. There is no entry until a first probe has ended.
    pub health: BTreeMap<String, Health>,
    /// The pods of routers and invalidators, and their health, by name.
    pub deployed: BTreeMap<String, Arc<PodView>>,
    pub deployed_health: BTreeMap<String, Health>,
    /// The routers among them that fail their probes, and have since been heard from through etcd or may yet be.
    pub vouched: BTreeSet<String>,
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
pub struct Machine {
    pub zone: Option<String>,
    /// It is cordoned, or an autoscaler is about to remove it.
    pub closing: bool,
    /// It has no taint that keeps ordinary pods off.
    pub open: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct PodView {
    /// The pool's name, for a cache pod.
    pub pool: Option<String>,
    /// The Deployment's name, for a router or an invalidator.
    pub deployment: Option<String>,
    pub router: bool,
    pub state: PodState,
    /// When it was made, scheduled, started or deleted, whichever was last.
    pub since: Timestamp,
    /// When the node of a cache pod that is terminating will stop serving.
    pub leaves_by: Option<Timestamp>,
    /// Kubernetes is about to end it, as when its machine shuts down.
    pub disrupted: bool,
    /// What its grace period leaves for saving the cache.
    pub save_time: Option<Duration>,
    pub pull_secrets: Vec<String>,
    /// Its own zone label.
    pub zone: Option<String>,
    /// The marks that it has. [`Mark`](crate::derive::pods::Mark) says what each means.
    pub shunned: bool,
    pub answered: bool,
    pub lacks_eviction_mark: bool,
    /// The Kubernetes node.
    pub machine: Option<String>,
    pub address: Option<SocketAddr>,
    pub image: String,
    pub restarts: u32,
    /// By the kubelet's probe.
    pub ready: bool,
}

impl PodView {
    pub fn age_in_state(&self, now: Timestamp) -> Duration {
        now.duration_since(self.since).try_into().unwrap_or_default()
    }

    /// For how much longer a pod that is terminating will serve.
    pub fn time_left(&self, now: Timestamp) -> Duration {
        self.leaves_by.and_then(|end| end.duration_since(now).try_into().ok()).unwrap_or_default()
    }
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
    /// The node's gets, as of its last answer.
    pub recent: Option<(Timestamp, RecentGets)>,
}

impl Health {
    pub fn answers(&self) -> bool {
        self.failures == 0
    }

    /// Its last probe timed out.
    pub fn is_silent(&self) -> bool {
        self.failures > 0 && !self.refused
    }

    pub fn answered(self, probe: Probe, now: Timestamp) -> Self {
        let same = self.probe.is_some_and(|last| last.identity == probe.identity);
        let recent = self.recent.zip(self.probe).map(|((then, recent), last)| {
            recent.after(&last, &probe, now.duration_since(then).try_into().unwrap_or_default())
        });
        Self {
            recent: Some((now, recent.unwrap_or_default())),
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
    pub replicas: u32,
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

    fn machine_of(&self, pod: &PodView) -> Option<&Machine> {
        self.machines.get(pod.machine.as_ref()?)
    }

    /// The machines that would take a new pod. Kubernetes is slow to taint one that has died.
    pub fn open_machines(&self) -> impl Iterator<Item = &Machine> {
        let is_doubted = |(name, pod): &(&String, &Arc<PodView>)| {
            pod.shunned || self.health.get(*name).or(self.deployed_health.get(*name)).is_some_and(Health::is_silent)
        };
        let doubted = self.pods.iter().chain(&self.deployed).filter(is_doubted);
        let doubted = BTreeSet::from_iter(doubted.filter_map(|(_, pod)| pod.machine.as_ref()));
        self.machines.iter().filter(move |(name, machine)| machine.open && !doubted.contains(name)).map(|(_, it)| it)
    }

    pub fn zone_of<'a>(&'a self, pod: &'a PodView) -> Option<&'a String> {
        pod.zone.as_ref().or_else(|| self.machine_of(pod)?.zone.as_ref())
    }

    /// Whether a pod is likely to be evicted soon.
    pub fn is_closing(&self, pod: &PodView) -> bool {
        pod.disrupted || self.machine_of(pod).is_some_and(|machine| machine.closing)
    }

    pub fn pods_of<'a>(&'a self, deployment: &'a str) -> impl Iterator<Item = (&'a String, &'a Arc<PodView>)> {
        self.deployed.iter().filter(move |(_, pod)| pod.deployment.as_deref() == Some(deployment))
    }

    pub fn current_etcd(&self) -> Option<&EtcdView> {
        self.etcd.as_ref().filter(|etcd| etcd.current)
    }
}
