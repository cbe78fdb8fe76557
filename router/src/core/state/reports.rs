//! What the engines want the other routers and the operator to know.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cistern_servermap::{Errand, SlotId};

use crate::host::Moment;

#[derive(Default)]
pub struct Reports {
    pub prefilled: Vec<u64>,
    /// By slot and engine.
    pub pleas: BTreeMap<(SlotId, usize), Plea>,
    /// The peers' errands that have been run.
    pub ran: BTreeSet<u64>,
    pub vouches: BTreeSet<SlotId>,
}

/// An engine's word that it has trouble with a slot, and the control loop's answer.
#[derive(Default)]
pub struct Plea {
    /// With when it was made.
    pub errand: Option<(Moment, Errand)>,
    /// The engine has needed its peers for long enough to be the fault.
    pub cut_off: bool,
    /// When the errand was seen to be in etcd.
    pub written: Option<Moment>,
    /// How long the peers have from then.
    pub patience: Duration,
    /// A peer has run the errand.
    pub done: bool,
    /// None had by a time when etcd was asked, after their time was up. A slow link to etcd thus blames no node.
    pub overdue: bool,
    /// No peer could run one, or most cannot, which makes the node the fault.
    pub hopeless: bool,
}
