//! A node's recent gets, and how many would have hit with other memory.

use std::time::Duration;

use cistern_protocol::link::Probe;

/// A get's weight falls by a factor of e in this time.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RecentGets {
    pub gets: f64,
    /// With half, once, twice and four times the memory.
    pub hits: [f64; 4],
}

impl RecentGets {
    /// Adds what happened between two probes of one node, which were `elapsed` apart.
    pub fn after(self, old: &Probe, new: &Probe, elapsed: Duration) -> Self {
        let kept = (-elapsed.div_duration_f64(MEMORY)).exp();
        let faded = Self { gets: self.gets * kept, hits: self.hits.map(|hits| hits * kept) };
        faded.plus(Self::between(old, new).unwrap_or_default())
    }

    /// `None` if the node has no curve to give, or has set its counts back.
    fn between(old: &Probe, new: &Probe) -> Option<Self> {
        let (before, after) = old.curve.zip(new.curve)?;
        let rise = |old: u64, new: u64| Some(new.checked_sub(old)? as f64);
        let (hits, misses) = (rise(old.hits, new.hits)?, rise(old.misses, new.misses)?);
        let half = hits - rise(before.lost_at_half, after.lost_at_half)?;
        let double = hits + rise(before.won_at_double, after.won_at_double)?;
        let quadruple = hits + rise(before.won_at_quadruple, after.won_at_quadruple)?;
        Some(Self { gets: hits + misses, hits: [half, hits, double, quadruple] })
    }

    pub fn plus(self, other: Self) -> Self {
        Self { gets: self.gets + other.gets, hits: std::array::from_fn(|size| self.hits[size] + other.hits[size]) }
    }
}
