//! A pool's hit rate, and what other memory would make of it.

use std::time::Duration;

use cistern_crds::{HitPercent, PoolStatus};

use super::Subject;
use crate::model::{RecentGets, age};

/// Each change is a write to Kubernetes, so it waits for this long, and for a figure to move by this many points.
const INTERVAL: Duration = Duration::from_secs(30);
const LEAST_CHANGE: f64 = 0.5;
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
        let updated_at = Some(self.round.time());
        let rates = HitPercent { now, at_half, at_double, at_quadruple: at_quadruple.max(at_double), updated_at };
        let figures = |rates: &HitPercent| [rates.at_half, rates.now, rates.at_double, rates.at_quadruple];
        let is_near = |shown: &HitPercent| {
            figures(shown).into_iter().zip(figures(&rates)).all(|(old, new)| (old - new).abs() < LEAST_CHANGE)
        };
        if !status.hit_percent.as_ref().is_some_and(is_near) {
            status.hit_percent = Some(rates);
        }
    }
}
