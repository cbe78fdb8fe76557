//! Feeds `decide` round after round. Whatever a test has not broken is observed to do as it was told.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;

use cistern_crds::{Condition, FrontendClusterStatus, Pool, PoolSpec, PoolStatus, Slot, WarmupStatus};
use cistern_operator::decide::{automatic_warmups, decide, find_condition};
use cistern_operator::derive::pods::{self, Mark, PodStep};
use cistern_operator::derive::{chores, map, routers_name};
use cistern_operator::model::{EtcdView, Health, Notice, Observed, PodState, PodView, Resources, Rollout, Timestamp};
use cistern_protocol::link::Probe;
use cistern_servermap::{Incarnation, Outage, Presence, Progress, ServerMap, SlotId};
use kube::ResourceExt;
use serde_json::{Value, json};

const ROUND: Duration = Duration::from_millis(250);
pub const MAIN: &str = "a-main";

pub struct Scene {
    pub resources: Resources,
    pub observed: Observed,
    pub notices: Vec<Notice>,
    /// The commands that nodes have been sent.
    pub commands: Vec<String>,
    pub routers_acknowledge: bool,
    pub routers_prefill: bool,
    /// What routers report of each bulk copy of an adoption.
    pub adoption_copy: Progress,
    /// What becomes of new pods.
    pub new_pods: PodState,
    made: u16,
}

impl Scene {
    /// Cluster `a` of region `r`, with three nodes and a gutter, all up.
    pub fn small() -> Self {
        let etcd = EtcdView { current: true, age: Duration::from_secs(60), ..EtcdView::default() };
        let now = Timestamp::from_second(1_800_000_000).unwrap();
        let mut scene = Self {
            resources: Resources::default(),
            observed: Observed { now, default_image: "v1".into(), etcd: Some(etcd), ..Observed::default() },
            notices: Vec::new(),
            commands: Vec::new(),
            routers_acknowledge: true,
            routers_prefill: true,
            adoption_copy: Progress::default(),
            new_pods: PodState::Running,
            made: 0,
        };
        scene.add("Region", "r", "");
        scene.add_cluster("a", "");
        scene.add("Pool", "a-gutter", "type: Gutter, cluster: a");
        scene.settle();
        scene
    }

    /// The same, with every pool to be upgraded in place.
    pub fn in_place() -> Self {
        let mut scene = Self::small();
        scene.resources.pools.iter_mut().for_each(|pool| pool.spec.upgrade = cistern_crds::Upgrade::InPlace);
        scene
    }

    pub fn add_cluster(&mut self, name: &str, settings: &str) {
        self.add("FrontendCluster", name, &format!("region: r, {settings}"));
        self.add("Pool", &format!("{name}-main"), &format!("type: Wildcard, cluster: {name}, nodes: 3"));
    }

    pub fn add(&mut self, kind: &str, name: &str, spec: &str) {
        let spec: Value = serde_saphyr::from_str(&format!("{{{spec}}}")).unwrap();
        let metadata = json!({ "name": name, "namespace": "n", "uid": name, "generation": 1, "creationTimestamp": self.observed.now });
        let object = json!({ "metadata": metadata, "spec": spec });
        match kind {
            "Region" => self.resources.regions.push(serde_json::from_value(object).unwrap()),
            "FrontendCluster" => self.resources.clusters.push(serde_json::from_value(object).unwrap()),
            "Pool" => self.resources.pools.push(serde_json::from_value(object).unwrap()),
            _ => self.resources.warmups.push(serde_json::from_value(object).unwrap()),
        }
    }

    pub fn etcd(&mut self) -> &mut EtcdView {
        self.observed.etcd.as_mut().unwrap()
    }

    pub fn pool_mut(&mut self, name: &str) -> &mut Pool {
        self.resources.pools.iter_mut().find(|pool| pool.name_any() == name).unwrap()
    }

    pub fn spec(&mut self) -> &mut PoolSpec {
        &mut self.pool_mut(MAIN).spec
    }

    pub fn pool(&self, name: &str) -> PoolStatus {
        self.resources.pools.iter().find(|pool| pool.name_any() == name).unwrap().status.clone().unwrap_or_default()
    }

    pub fn slot(&self, number: usize) -> Slot {
        self.pool(MAIN).slots.swap_remove(number)
    }

    pub fn cluster(&self, name: &str) -> FrontendClusterStatus {
        self.resources.cluster(name).unwrap().status.clone().unwrap_or_default()
    }

    pub fn warmup(&self) -> WarmupStatus {
        self.resources.warmups[0].status.clone().unwrap_or_default()
    }

    pub fn why(conditions: &[Condition], kind: &str) -> (String, String) {
        find_condition(conditions, kind).map(|found| (found.reason.clone(), found.message.clone())).unwrap()
    }

    pub fn pod(&mut self, name: &str) -> &mut PodView {
        Arc::make_mut(self.observed.pods.get_mut(name).unwrap())
    }

    /// Makes probes of a pod time out, or be refused if it is in another state than running.
    pub fn fail(&mut self, pod: &str, state: PodState) {
        let health = self.observed.health.get_mut(pod).unwrap();
        *health = Health { failures: 2, refused: state != PodState::Running, answering_since: None, ..*health };
        self.pod(pod).state = state;
    }

    /// Makes a pod answer, with the same contents or with new ones.
    pub fn heal(&mut self, pod: &str, same_contents: bool) {
        self.made += 1;
        let kept = self.observed.health.get(pod).and_then(|health| health.probe).filter(|_| same_contents);
        let probe = kept.unwrap_or(Probe { identity: self.made.into(), ..Probe::default() });
        self.observed.health.insert(
            pod.to_owned(),
            Health { probe: Some(probe), answering_since: Some(self.observed.now), ..Health::default() },
        );
        self.pod(pod).state = PodState::Running;
    }

    pub fn owe(&mut self, number: u32, router: u64) -> SlotId {
        let slot = SlotId { pool: MAIN.into(), number, generation: 0 };
        self.etcd().live.outages.insert(slot.clone(), Outage { name: 7, revision: 1 });
        self.etcd().live.debts.entry(slot.clone()).or_default().insert(Incarnation(router));
        slot
    }

    pub fn pay(&mut self) {
        self.etcd().live.outages.clear();
        self.etcd().live.debts.clear();
    }

    pub fn map(&self) -> ServerMap {
        map::server_map(&self.resources)
    }

    pub fn round(&mut self) {
        self.observed.now += ROUND;
        let decision = decide(&self.resources, &self.observed);
        self.resources = decision.resources;
        self.notices.extend(decision.notices);
        let (due, superseded) = automatic_warmups(&self.resources);
        self.resources.warmups.retain(|warmup| !superseded.contains(&warmup.name_any()));
        for mut warmup in due {
            warmup.metadata.creation_timestamp = serde_json::from_value(json!(self.observed.now)).unwrap();
            self.resources.warmups.push(warmup);
        }
        let wanted = chores::wanted(&self.resources, &self.observed);
        self.commands.extend(wanted.difference(&self.observed.done).map(|chore| chore.command.clone()));
        self.observed.done = wanted;
        self.follow_pods();
        self.follow_map();
    }

    fn follow_pods(&mut self) {
        let (resources, observed) = (self.resources.clone(), self.observed.clone());
        for step in pods::steps(&resources, &observed) {
            match step {
                PodStep::Create(pool, slot) => {
                    let machine = (0..4)
                        .map(|number| format!("m{}", (slot.number + number) % 4))
                        .find(|machine| !slot.avoid.contains(machine));
                    let address = Some((Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, self.made), 11211).into());
                    let (pool, image, state) = (Some(pool.name_any()), slot.image.clone(), self.new_pods.clone());
                    let pod = PodView { pool, machine, address, image, state, ready: true, ..PodView::default() };
                    self.observed.pods.insert(slot.pod.clone(), Arc::new(pod));
                    if slot.image == "bad" {
                        self.pod(&slot.pod).state = PodState::BadImage(slot.image.clone());
                    } else if self.new_pods == PodState::Running {
                        self.heal(&slot.pod, false);
                    }
                }
                PodStep::Upgrade(slot) if slot.image == "bad" => {
                    self.pod(&slot.pod).image = slot.image.clone();
                    self.fail(&slot.pod, PodState::BadImage(slot.image.clone()));
                }
                PodStep::Upgrade(slot) => {
                    self.pod(&slot.pod).image = slot.image.clone();
                    self.pod(&slot.pod).restarts += 1;
                    self.heal(&slot.pod, true);
                }
                PodStep::Mark { pod, mark: Mark::Shunned(shunned) } if observed.pods.contains_key(pod) => {
                    self.pod(pod).shunned = shunned
                }
                PodStep::Mark { .. } => {}
                PodStep::Delete { pod, .. } => drop((self.observed.pods.remove(pod), self.observed.health.remove(pod))),
            }
        }
    }

    fn follow_map(&mut self) {
        let (mut map, acknowledge, prefill) = (self.map(), self.routers_acknowledge, self.routers_prefill);
        assert!(ServerMap::from_json(&map.to_json()).is_ok());
        let copied = self.adoption_copy.clone();
        let routers = self
            .resources
            .active_clusters()
            .map(|cluster| (routers_name(cluster), Rollout { replicas: 2, ready: 2, settled: true }));
        self.observed.rollouts = BTreeMap::from_iter(routers);
        let etcd = self.etcd();
        map.epoch = etcd.map.as_ref().map_or(1, |old| old.epoch + u64::from(!old.same_routes(&map)));
        let jobs = map.pools.iter().filter_map(|pool| pool.change.as_ref()?.prefill).map(|prefill| prefill.job);
        let adoptions = Vec::from_iter(map.pools.iter().filter_map(|pool| Some(pool.adoption.as_ref()?.prefill?.job)));
        let prefilled: Vec<_> = jobs.chain(adoptions.clone()).filter(|_| prefill).collect();
        etcd.live.routers.retain(|_, router| map.cluster(&router.cluster).is_some());
        for (number, cluster) in (0..).zip(&map.clusters).filter(|_| acknowledge) {
            let router = etcd
                .live
                .routers
                .entry(Incarnation(number))
                .or_insert(Presence { adopts: true, ..Presence::default() });
            *router = Presence {
                cluster: cluster.name.clone(),
                epoch: map.epoch,
                prefilled: prefilled.clone(),
                ..router.clone()
            };
            adoptions.iter().for_each(|job| _ = router.progress.entry(*job).or_insert(copied.clone()));
        }
        etcd.map = Some(Arc::new(map));
    }

    pub fn run(&mut self, seconds: u64) {
        (0..seconds * 4).for_each(|_| self.round());
    }

    /// Runs until `done`, and returns how many seconds that took.
    #[track_caller]
    pub fn until(&mut self, mut done: impl FnMut(&mut Self) -> bool) -> f64 {
        let rounds = (0..4000).find(|_| done(self) || (self.round(), false).1);
        f64::from(rounds.expect("it happens within 1000 s")) * ROUND.as_secs_f64()
    }

    #[track_caller]
    pub fn settle(&mut self) {
        self.round();
        self.until(|scene| {
            scene
                .resources
                .clusters
                .iter()
                .all(|cluster| Self::why(&scene.cluster(&cluster.name_any()).conditions, "Ready").0 == "Serving")
        });
    }
}
