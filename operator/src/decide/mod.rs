//! Every decision, as a function from the resources and what has been observed to their next statuses.
//!
//! A step that routers must have taken before the next waits for `acknowledged`. That is worked out once, from the
//! statuses that the round began with, so nothing advances twice in a round.

mod cluster;
mod conditions;
mod pool;
mod region;
mod warmup;

use cistern_crds::{MicroTime, Warmup};
use kube::{Resource, ResourceExt};

use crate::derive::map;
use crate::model::{Notice, Observed, Resources};
pub use conditions::{find as find_condition, is_true};
pub use pool::template_of;
pub use region::{bad_rule, invalidator_name};

pub struct Decision {
    /// The same resources, with their next statuses.
    pub resources: Resources,
    pub notices: Vec<Notice>,
}

struct Round<'a> {
    observed: &'a Observed,
    /// Every router has taken the steps that the stored statuses describe.
    acknowledged: bool,
    notices: Vec<Notice>,
}

pub fn decide(stored: &Resources, observed: &Observed) -> Decision {
    let mut round = Round { observed, acknowledged: map::is_acknowledged(stored, observed), notices: Vec::new() };
    let mut resources = stored.clone();
    pool::decide_all(&mut round, stored, &mut resources);
    for index in 0..resources.warmups.len() {
        resources.warmups[index].status = Some(warmup::decide(&mut round, &resources, &resources.warmups[index]));
    }
    for index in 0..resources.clusters.len() {
        resources.clusters[index].status = Some(cluster::decide(&mut round, &resources, &resources.clusters[index]));
    }
    for index in 0..resources.regions.len() {
        resources.regions[index].status = Some(region::decide(&mut round, &resources, &resources.regions[index]));
    }
    Decision { resources, notices: round.notices }
}

/// The Warmups that the operator should create, and the names of its own that it should delete.
pub fn automatic_warmups(resources: &Resources) -> (Vec<Warmup>, Vec<String>) {
    (warmup::due(resources), warmup::superseded(resources).map(ResourceExt::name_any).collect())
}

impl Round<'_> {
    fn time(&self) -> MicroTime {
        MicroTime(self.observed.now)
    }

    /// Tells of something that happened to a resource. The notice can be added to.
    fn tell<K: Resource<DynamicType = ()>>(&mut self, about: &K, reason: &'static str, message: String) -> &mut Notice {
        let kind = ["Region", "FrontendCluster", "Pool", "Warmup"]
            .into_iter()
            .find(|kind| *kind == K::kind(&()))
            .unwrap_or_default();
        self.notices.push(Notice {
            kind,
            name: about.name_any(),
            warning: false,
            reason,
            message,
            pod: None,
            at: self.time(),
        });
        self.notices.last_mut().expect("a notice was just added")
    }

    fn warn<K: Resource<DynamicType = ()>>(&mut self, about: &K, reason: &'static str, message: String) -> &mut Notice {
        let notice = self.tell(about, reason, message);
        notice.warning = true;
        notice
    }

    /// Whether one router of each of these clusters has finished a prefill. A cluster with none has nothing to wait for.
    fn is_prefilled(&self, job: u64, mut clusters: impl Iterator<Item = String>) -> bool {
        self.observed.current_etcd().is_some_and(|etcd| {
            clusters.all(|cluster| {
                let mut routers = etcd.live.routers.values().filter(|router| router.cluster == cluster).peekable();
                routers.peek().is_none() || routers.any(|router| router.prefilled.contains(&job))
            })
        })
    }
}
