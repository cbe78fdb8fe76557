//! A pool's hit rate, and what other memory would make of it.

use std::time::Duration;

use cistern_crds::{HitPercent, PoolStatus};

use super::Subject;
use crate::model::{RecentGets, age};

/// Each change is a write to Kubernetes.
const INTERVAL: Duration = Duration::from_secs(30);
const FEWEST_GETS: f64 = 1000.0;

impl Subject<'_, '_> {
    pub(super) fn report_hit_rates(&self, status: &mut PoolStatus) {
        let observed = self.round.observed;
        if status.hit_percent.as_ref().is_some_and(|shown| age(observed.now, shown.updated_at.as_ref()) < INTERVAL) {
            return;
        }
        let nodes = status.slots.iter().filter_map(|slot| Some(observed.health.get(&slot.pod)?.recent?.1));
        let RecentGets { gets, hits } = nodes.fold(RecentGets::default(), RecentGets::plus);
        if gets < FEWEST_GETS {
            status.hit_percent = None;
            return;
        }
        // An estimate can overshoot.
        let [at_half, now, at_double, at_quadruple] =
            hits.map(|hits| ((hits / gets).clamp(0.0, 1.0) * 1000.0).round() / 10.0);
        let updated_at = status.hit_percent.as_ref().and_then(|shown| shown.updated_at.clone());
        let rates = HitPercent { now, at_half, at_double, at_quadruple: at_quadruple.max(at_double), updated_at };
        if status.hit_percent.as_ref() != Some(&rates) {
            status.hit_percent = Some(HitPercent { updated_at: Some(self.round.time()), ..rates });
        }
    }
}
