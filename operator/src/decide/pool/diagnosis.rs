//! What is wrong with a slot.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use cistern_crds::{Membership, Phase, Pool, Slot, SlotState};

use crate::model::{Observed, PodState, Resources, age, change_of, slot_id};

/// One failed probe may be the operator's own hiccup.
const FAILED_PROBES: u32 = 2;
/// Refused probes come 100 ms apart, and routers get this many of them to vouch for the node.
const REFUSALS_IN_DOUBT: u32 = 8;
/// How long most routers must have owed a slot that answers the operator before they are believed.
const ROUTERS_BELIEVED: Duration = Duration::from_secs(20);
/// How long a machine stays suspect after a pod was moved off it.
const SUSPICION: Duration = Duration::from_secs(60);
/// A slot is marked down this long before the node of its terminating pod stops. Kubernetes gives that time in seconds.
const LAST_MOMENT: Duration = Duration::from_millis(1500);
/// A node that its kubelet has found ready for this long, and that has never answered the operator, is not just starting.
const BLOCKED: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub enum Trouble {
    /// Its pod has not been seen yet. Kubernetes may have refused it.
    NoPod(Option<String>),
    Deleted,
    Failed(String),
    Unschedulable(String),
    /// Its pod has a machine, whose kubelet has not taken it up.
    Unclaimed,
    Starting,
    /// Its kubelet reaches it, and the operator never has.
    Blocked,
    BadImage(String),
    Upgrading,
    Crashed(String),
    /// It answers with other contents, or at another address.
    Restarted,
    Refusing,
    Silent,
    UnreachableByRouters,
}

impl fmt::Display for Trouble {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPod(Some(refusal)) => write!(out, "its pod cannot be created: {refusal}"),
            Self::NoPod(None) | Self::Unclaimed | Self::Starting => write!(out, "its pod is starting"),
            Self::Blocked => write!(
                out,
                "its pod is ready, but the operator cannot reach it on port 11211. A NetworkPolicy or a service mesh \
                 may be in the way"
            ),
            Self::Deleted => write!(out, "its pod was deleted or evicted"),
            Self::Failed(reason) => write!(out, "its pod has failed ({reason})"),
            Self::Unschedulable(reason) => write!(out, "its pod cannot be scheduled: {reason}"),
            Self::BadImage(image) => write!(out, "its image {image} cannot be pulled"),
            Self::Upgrading => write!(out, "it is being upgraded"),
            Self::Crashed(reason) => write!(out, "its process has exited ({reason})"),
            Self::Restarted => write!(out, "its process has restarted"),
            Self::Refusing => write!(out, "its node refuses connections"),
            Self::Silent => write!(out, "its node does not answer probes"),
            Self::UnreachableByRouters => write!(out, "most routers cannot reach its node"),
        }
    }
}

/// What the slots of a namespace show when they are looked at together.
pub struct Climate {
    /// Most nodes fail the operator's probes, and neither routers nor kubelets agree. The fault is then the operator's.
    pub blind: bool,
    /// Most slots answer the operator and are owed debts. The fault is then the routers'.
    pub routers_cut_off: bool,
    /// Some node answers the operator, so a pod that does not may do better on another machine.
    pub some_answer: bool,
    /// Kubernetes nodes that look dead.
    pub suspect_machines: BTreeSet<String>,
}

impl Climate {
    pub fn assess(resources: &Resources, observed: &Observed) -> Self {
        let mut owed = 0;
        let (mut total, mut doubted, mut silent, mut suspect_machines) =
            (0, 0, BTreeMap::<_, u32>::new(), BTreeSet::new());
        for (pool, slot) in resources.each_slot() {
            total += usize::from(slot.state == SlotState::Up);
            owed += usize::from(slot.state == SlotState::Up && observed.has_outage(&slot_id(pool, slot)));
            if age(observed.now, slot.pod_since.as_ref()) < SUSPICION {
                suspect_machines.extend(slot.avoid.iter().cloned());
            }
            if let Some(health) = observed.health.get(&slot.pod).filter(|health| health.failures > 0) {
                doubted += usize::from(slot.state == SlotState::Up && is_only_the_operators_word(pool, slot, observed));
                if let Some(machine) = observed
                    .pods
                    .get(&slot.pod)
                    .and_then(|pod| pod.machine.as_ref())
                    .filter(|_| !health.refused && !slot.lodging)
                {
                    *silent.entry(machine).or_default() += 1;
                }
            }
        }
        suspect_machines.extend(silent.into_iter().filter(|(_, count)| *count > 1).map(|(machine, _)| machine.clone()));
        let most = |count: usize| count > 1 && count * 2 > total;
        let some_answer = observed.health.values().any(|health| health.answers());
        Self { some_answer, blind: most(doubted), routers_cut_off: most(owed), suspect_machines }
    }
}

/// A router that cannot reach a node owes it a debt with its first write or fill, and a kubelet marks it unready.
pub fn is_only_the_operators_word(pool: &Pool, slot: &Slot, observed: &Observed) -> bool {
    let ready = observed.pods.get(&slot.pod).is_some_and(|pod| pod.ready && pod.state == PodState::Running);
    ready && !observed.has_outage(&slot_id(pool, slot))
}

/// Whether a node that fails the operator's probes answers a router, or may yet. Only the operator's link has failed then.
pub fn is_vouched_for(pool: &Pool, slot: &Slot, observed: &Observed) -> bool {
    let (id, health) = (slot_id(pool, slot), observed.health.get(&slot.pod));
    let routers = || observed.current_etcd().into_iter().flat_map(|etcd| etcd.live.routers.values());
    let early = health.is_some_and(|health| health.refused && health.failures < REFUSALS_IN_DOUBT);
    let unheard = routers().any(|router| router.helps) && !routers().any(|router| router.unreached.contains(&id));
    !observed.has_outage(&id) && (routers().any(|router| router.vouches.contains(&id)) || (early && unheard))
}

pub fn diagnose(pool: &Pool, slot: &Slot, observed: &Observed) -> Option<Trouble> {
    let Some(pod) = observed.pods.get(&slot.pod) else {
        return Some(if slot.launched {
            Trouble::Deleted
        } else {
            Trouble::NoPod(observed.refusals.get(&slot.pod).cloned())
        });
    };
    let health = observed.health.get(&slot.pod);
    let failures = health.map_or(0, |health| health.failures);
    let upgraded = slot.upgrading_from.is_none_or(|restarts| pod.restarts > restarts && pod.state == PodState::Running);
    let up = slot.state == SlotState::Up;
    // A probe is fresher than the kubelet's report, so that only explains a failure.
    let answers = if up { failures < FAILED_PROBES } else { health.is_some() && failures == 0 };
    let change = change_of(pool);
    let is_empty =
        slot.membership == Some(Membership::Joining) && change.is_some_and(|it| it.phase == Phase::Preparing);
    let lingers = up && answers && !is_empty && pod.time_left(observed.now) > LAST_MOMENT;
    Some(match &pod.state {
        PodState::Terminating if !lingers => Trouble::Deleted,
        PodState::Failed(reason) => Trouble::Failed(reason.clone()),
        _ if answers && upgraded => return up.then(|| changed_or_cut_off(pool, slot, observed))?,
        PodState::BadImage(image) => Trouble::BadImage(image.clone()),
        _ if !upgraded => Trouble::Upgrading,
        PodState::Crashed(reason) => Trouble::Crashed(reason.clone()),
        PodState::Unschedulable(reason) => Trouble::Unschedulable(reason.clone()),
        PodState::Unclaimed if pod.machine.is_some() => Trouble::Unclaimed,
        PodState::Running if slot.identity.is_some() && failures > 0 => {
            if health.is_some_and(|health| health.refused) {
                Trouble::Refusing
            } else {
                Trouble::Silent
            }
        }
        PodState::Running if pod.ready && failures > 0 && pod.age_in_state(observed.now) >= BLOCKED => Trouble::Blocked,
        _ => Trouble::Starting,
    })
}

/// The address and the identity that a slot's pod has now.
pub fn contents(slot: &Slot, observed: &Observed) -> Option<(Option<String>, Option<String>)> {
    let (address, probe) = (observed.pods.get(&slot.pod)?.address?, observed.health.get(&slot.pod)?.probe?);
    Some((Some(address.to_string()), Some(format!("{:016x}", probe.identity))))
}

fn changed_or_cut_off(pool: &Pool, slot: &Slot, observed: &Observed) -> Option<Trouble> {
    if contents(slot, observed)
        .is_some_and(|(address, identity)| (&address, &identity) != (&slot.address, &slot.identity))
    {
        return Some(Trouble::Restarted);
    }
    let etcd = observed.current_etcd().filter(|etcd| !etcd.live.debts.is_empty())?;
    let id = slot_id(pool, slot);
    let users = etcd
        .live
        .routers
        .iter()
        .filter(|(_, router)| pool.spec.cluster.as_ref().is_none_or(|name| *name == router.cluster));
    let (all, owing) =
        users.fold((0, 0), |(all, owing), (router, _)| (all + 1, owing + u32::from(etcd.live.owes(*router, &id))));
    let lasted = (*etcd.outage_ages.get(&id)?).min(age(observed.now, slot.since.as_ref()));
    (owing * 2 > all && lasted >= ROUTERS_BELIEVED * (1 << slot.repairs.min(4)))
        .then_some(Trouble::UnreachableByRouters)
}
