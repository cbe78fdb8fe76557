//! Each pool's recent reads, worked out from its nodes' answers to probes.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cistern_protocol::link::Probe;
use kube::ResourceExt;

use super::Picture;
use crate::model::{Timestamp, slots_of};

const INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES: usize = 60;

/// Reads in a second.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    pub hits: f64,
    pub reads: f64,
}

#[derive(Default)]
pub struct Traffic {
    /// By pool, oldest first.
    samples: VecDeque<BTreeMap<String, Rate>>,
    last: Option<(Timestamp, BTreeMap<String, Probe>)>,
}

impl Traffic {
    pub fn record(&mut self, Picture { resources, observed }: &Picture) {
        let elapsed = self.last.as_ref().map(|(then, _)| observed.now.duration_since(*then).as_secs_f64());
        if elapsed.is_some_and(|elapsed| elapsed < INTERVAL.as_secs_f64()) {
            return;
        }
        let probes: BTreeMap<_, _> =
            observed.health.iter().filter_map(|(pod, health)| Some((pod.clone(), health.probe?))).collect();
        if let Some(((_, last), elapsed)) = self.last.as_ref().zip(elapsed) {
            let add = |rate: Rate, (old, new): (&Probe, &Probe)| {
                let (hits, misses) =
                    (new.hits.saturating_sub(old.hits) as f64, new.misses.saturating_sub(old.misses) as f64);
                Rate { hits: rate.hits + hits / elapsed, reads: rate.reads + (hits + misses) / elapsed }
            };
            let rate = |pool| {
                slots_of(pool)
                    .iter()
                    .filter_map(|slot| last.get(&slot.pod).zip(probes.get(&slot.pod)))
                    .fold(Rate::default(), add)
            };
            self.samples.drain(..(self.samples.len() + 1).saturating_sub(SAMPLES));
            self.samples.push_back(resources.pools.iter().map(|pool| (pool.name_any(), rate(pool))).collect());
        }
        self.last = Some((observed.now, probes));
    }

    /// These pools' rates together, oldest first.
    pub fn of(&self, pools: &[&str]) -> Vec<Rate> {
        let total = |sample: &BTreeMap<String, Rate>| {
            let rates = pools.iter().filter_map(|pool| sample.get(*pool));
            rates.fold(Rate::default(), |sum, rate| Rate { hits: sum.hits + rate.hits, reads: sum.reads + rate.reads })
        };
        self.samples.iter().map(total).collect()
    }
}
