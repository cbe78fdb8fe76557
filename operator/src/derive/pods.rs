//! Which cache pods to create, upgrade and delete.

use std::collections::BTreeSet;
use std::time::Duration;

use cistern_crds::{Pool, PoolType, Slot};
use kube::ResourceExt;

use crate::model::{Observed, PodState, Resources, age, scope_of, slots_of};

/// How long a new pool gives its gutter to be applied, and to be scheduled.
const GUTTER_APPLIED: Duration = Duration::from_millis(700);
const GUTTER_SCHEDULED: Duration = Duration::from_secs(4);
/// Each router thread has one connection to a node.
const CONNECTIONS: u32 = 16384;

#[derive(Debug, PartialEq)]
pub enum PodStep<'a> {
    Create(&'a Pool, &'a Slot),
    /// Change the image in place, which keeps the pod's memory volume.
    Upgrade(&'a Slot),
    /// A pod that does not answer is deleted with no grace, since its kubelet may never confirm.
    Delete {
        pod: &'a str,
        at_once: bool,
    },
}

pub fn steps<'a>(resources: &'a Resources, observed: &'a Observed) -> Vec<PodStep<'a>> {
    let mut steps = Vec::new();
    for pool in resources.pools.iter().filter(|pool| pool.status.is_some()) {
        let (name, abandoned) =
            (pool.name_any(), pool.metadata.deletion_timestamp.is_some() || resources.security_of(pool).is_none());
        let held_back = abandoned || !observed.one_machine && waits_for_gutter(resources, pool, observed);
        for slot in slots_of(pool) {
            match observed.pods.get(&slot.pod) {
                None if !slot.launched && !held_back => steps.push(PodStep::Create(pool, slot)),
                Some(pod) if pod.image != slot.image && pod.state != PodState::Terminating => {
                    steps.push(PodStep::Upgrade(slot))
                }
                _ => {}
            }
        }
        let wanted = BTreeSet::from_iter(slots_of(pool).iter().map(|slot| &slot.pod));
        for (pod, view) in
            observed.pods.iter().filter(|(pod, view)| view.pool.as_ref() == Some(&name) && !wanted.contains(pod))
        {
            if view.state != PodState::Terminating {
                let at_once = observed.health.get(pod).is_none_or(|health| health.failures > 0);
                steps.push(PodStep::Delete { pod, at_once });
            }
        }
    }
    steps
}

/// A gutter is no use on the machine that fails with the node it stands in for. Pods keep away from a gutter that is
/// already placed, so in a new cluster it goes first.
fn waits_for_gutter(resources: &Resources, pool: &Pool, observed: &Observed) -> bool {
    let is_gutter = |pool: &Pool| pool.spec.kind == PoolType::Gutter;
    let new = pool.status.as_ref().filter(|status| status.prefixes.is_none() && !is_gutter(pool));
    let Some(change) = new.and_then(|status| status.change.as_ref()) else { return false };
    let placed = |slot: &Slot| observed.pods.get(&slot.pod).is_some_and(|pod| pod.machine.is_some());
    let mut gutters = resources.pools.iter().filter(|other| is_gutter(other) && scope_of(other) == scope_of(pool));
    let waited = age(observed.now, Some(&change.since));
    waited < GUTTER_APPLIED || (waited < GUTTER_SCHEDULED && !gutters.all(|gutter| slots_of(gutter).iter().all(placed)))
}

/// The flags of `cistern-node` that follow from a pool's spec.
pub fn sizing_arguments(pool: &Pool) -> [String; 4] {
    let (spec, mebibytes) = (&pool.spec, pool.spec.memory.mebibytes());
    [
        format!("--memory-limit={mebibytes}"),
        format!("--threads={}", spec.threads),
        // The memory has been rounded down.
        format!("--max-item-size={}", spec.max_item_size.bytes().min((mebibytes << 20) / 2)),
        format!("--conn-limit={CONNECTIONS}"),
    ]
}
