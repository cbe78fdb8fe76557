//! A pool's status. It is the operator's memory, and the server map is made from it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::AdoptionStatus;
use crate::{Condition, MicroTime, is_default, pod, rules};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PoolStatus {
    /// The generation of the spec that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// `Ready`: the pool is as the spec says, and every slot serves. `Degraded`: a slot does not, and why.
    /// `Progressing`: a resize, roll-out or upgrade is under way or waiting. `ItemsKept`: no copy or eviction has
    /// lost items in the last hour. With `adopt`, `Adopted`: the copy is complete. `OtherClients`: the old servers
    /// have clients besides the routers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(transform = rules::keyed_by("type"), transform = pod::opaque)]
    pub conditions: Vec<Condition>,
    /// The nodes in service, for each copy.
    #[serde(default)]
    pub nodes: u32,
    /// The label selector of those nodes' pods, which are the first copy's in a Replicated pool.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Slots that are up, of all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub up: Option<String>,
    /// The prefixes that routers send to the pool. It is unset until the pool is in the server map.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefixes: Option<Vec<String>>,
    /// The pool's slots, with any that a change is adding.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub slots: Vec<Slot>,
    /// The change of slots or prefixes that is under way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change: Option<Change>,
    /// The bulk copy that is under way, or else the last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copy: Option<CopyStatus>,
    /// How far `spec.adopt` has got.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub adoption: Option<AdoptionStatus>,
    /// When a copy or an eviction last lost items.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub items_lost_at: Option<MicroTime>,
    /// When a slot last failed to find room in a zone of its own. The next try is ten minutes later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread_failed_at: Option<MicroTime>,
    /// The image that the nodes are taking in place, since a roll-out found no room.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_place_image: Option<String>,
    /// The hit rate, and what it would be with other memory. It is unset with under 1,000 gets in about ten minutes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_percent: Option<HitPercent>,
}

/// Of the gets in about the last ten minutes. Each node estimates the other sizes from a sample of its keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct HitPercent {
    /// The share of gets that hit.
    pub now: f64,
    /// The share to expect with half of `memory`.
    pub at_half: f64,
    /// The share with twice `memory`.
    pub at_double: f64,
    /// The share with four times `memory`.
    pub at_quadruple: f64,
    /// When they last changed, which is at most twice a minute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<MicroTime>,
}

impl std::fmt::Display for HitPercent {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { now, at_half, at_double, at_quadruple, .. } = self;
        write!(
            out,
            "hit rate {now:.1}%; with half the memory {at_half:.1}%, twice {at_double:.1}%, four times {at_quadruple:.1}%"
        )
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct CopyStatus {
    /// The items that have reached their new owners.
    pub copied: u64,
    /// An estimate of those still to go.
    pub left: u64,
    /// The items that were left behind, since a node failed, or time or room ran out.
    pub given_up: u64,
    /// The copy ignores `copyRate` and does not rest, since an evicted pod of the region is waiting for its turn.
    #[serde(skip_serializing_if = "is_default")]
    pub hurried: bool,
    /// The old owners whose items could not even be counted.
    #[serde(skip_serializing_if = "is_default")]
    pub unread: u64,
    /// The items that the new owners evicted meanwhile.
    pub evicted: u64,
    /// The items on the slots that the change removes, when the copy began.
    #[serde(skip_serializing_if = "is_default")]
    pub expected: u64,
    /// The new owners' count of evictions when the copy began.
    #[serde(skip_serializing_if = "is_default")]
    pub evictions_before: u64,
    /// When the counts were last written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<MicroTime>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Slot {
    /// With `n` copies, each run of `n` numbers holds the same keys.
    pub number: u32,
    /// Tells a slot from the one that it replaces in a roll-out.
    #[serde(default, skip_serializing_if = "is_default")]
    pub generation: u32,
    /// Set if the change under way adds or removes the slot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub membership: Option<Membership>,
    /// Only a slot that is `Up` is read from.
    pub state: SlotState,
    /// When the state last changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<MicroTime>,
    /// Why the slot is not up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The slot's pod.
    pub pod: String,
    /// When that pod was asked for, and then when it was first seen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod_since: Option<MicroTime>,
    /// The pod has been seen, so if it is missing it has been deleted.
    #[serde(default, skip_serializing_if = "is_default")]
    pub launched: bool,
    /// The pod is waiting for a machine or an image, so its time to start has not begun.
    #[serde(default, skip_serializing_if = "is_default")]
    pub held_up: bool,
    /// The pod is a gutter's. It holds the slot's items until there is room for a pod of the slot's own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lodging: bool,
    /// The zone of the pod's machine.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// The node's address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Names the node's contents, in hexadecimal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<String>,
    /// Among copies, the lowest that stands takes the writes. An emptied copy goes last.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rank: u32,
    /// The pod's image.
    pub image: String,
    /// A hash of the settings that the pod was made with.
    pub template: String,
    /// Set during an upgrade: the container's restart count before it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upgrading_from: Option<u32>,
    /// Recent failures. Each makes the slot prove its health for longer.
    #[serde(default, skip_serializing_if = "is_default")]
    pub failures: u32,
    /// Recent replacements. Each lengthens the wait before the next.
    #[serde(default, skip_serializing_if = "is_default")]
    pub repairs: u32,
    /// Kubernetes nodes that the pod must stay off.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub avoid: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Membership {
    Joining,
    Leaving,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SlotState {
    #[default]
    Starting,
    Up,
    Down,
    Fenced,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Change {
    /// `Preparing`: new pods start. `Announced`: writes invalidate old and new owners. `Copying`: reads move, and
    /// items are copied. `Moved`: copying has stopped. `Dropping`: old owners drop what they no longer own.
    pub phase: Phase,
    /// When the phase began.
    pub since: MicroTime,
    /// It moves slots off pods that are going, or are in the wrong place, and not because the spec has changed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub handover: bool,
    /// The prefixes afterwards. It is unset if the pool is being removed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefixes: Option<Vec<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub enum Phase {
    Preparing,
    Announced,
    Copying,
    Moved,
    Dropping,
}
