//! What the engines want the other routers and the operator to know.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cistern_servermap::{Errand, Orphan, Progress, Sighting, SlotId};

use crate::host::Moment;

#[derive(Default)]
pub struct Reports {
    /// How many sources each job in the map has.
    pub jobs: BTreeMap<u64, u32>,
    /// By job and the source's place in it.
    pub progress: BTreeMap<(u64, u32), Progress>,
    /// By slot and engine.
    pub pleas: BTreeMap<(SlotId, usize), Plea>,
    /// The peers' errands that have been run.
    pub ran: BTreeSet<u64>,
    pub vouches: BTreeSet<SlotId>,
    /// Of old servers, by fleet and slot number.
    pub sightings: BTreeMap<String, BTreeMap<u32, Sighting>>,
    pub emptied: BTreeSet<Orphan>,
}

impl Reports {
    pub fn progress_by_job(&self) -> BTreeMap<u64, Progress> {
        let mut jobs = BTreeMap::<u64, Progress>::new();
        self.progress.iter().for_each(|((job, _), progress)| jobs.entry(*job).or_default().add(progress));
        jobs
    }

    /// The jobs whose every source this router or a peer is done with.
    pub fn finished_jobs(&self, by_peers: &BTreeSet<(u64, u32)>) -> Vec<u64> {
        let is_done =
            |part| by_peers.contains(&part) || self.progress.get(&part).is_some_and(|it| !it.finished.is_empty());
        let finished = self.jobs.iter().filter(|(job, sources)| (0..**sources).all(|place| is_done((**job, place))));
        finished.map(|(job, _)| *job).collect()
    }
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
