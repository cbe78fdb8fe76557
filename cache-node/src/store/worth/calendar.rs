//! How old an item is in bytes stored since its last use, given how long ago that was.

use super::levels::level;
use super::rates::TURNOVER;
use crate::store::time::Time;

const MOST_MARKS: usize = 64;
/// The steps between new marks.
pub(super) const SPACING: u32 = TURNOVER / 128;

/// The step at some past ticks, oldest first. The older they are, the further apart.
pub(super) struct Calendar(Vec<Mark>);

#[derive(Clone, Copy)]
struct Mark {
    step: u32,
    tick: u32,
}

impl Calendar {
    pub fn new(now: Time) -> Self {
        Self(vec![Mark { step: 0, tick: now.tick() }])
    }

    fn latest(&self) -> Mark {
        self.0[self.0.len() - 1]
    }

    /// Returns whether it follows a lull, which has made every item older than the last forecast takes it to be.
    pub fn mark(&mut self, step: u32, now: Time) -> bool {
        let latest = self.latest();
        if step == latest.step {
            return false;
        }
        let lately = latest.tick.wrapping_sub(self.0[self.0.len().saturating_sub(16)].tick);
        // Threads read the clock at different moments.
        self.0.push(Mark { step, tick: latest.tick.wrapping_add(now.ticks_since(latest.tick)) });
        if self.0.len() > MOST_MARKS {
            let age = |mark: usize| step.wrapping_sub(self.0[mark].step) as f32;
            let gap = |mark: usize| age(mark - 1) / age(mark + 1);
            let closest = (1..MOST_MARKS - 1).min_by(|a, b| gap(*a).total_cmp(&gap(*b)));
            self.0.remove(closest.expect("there are many marks"));
        }
        now.ticks_since(latest.tick) > lately.max(100)
    }

    /// About the ticks that `steps` have lately taken. It goes by the median pace, which no lull changes.
    pub fn ticks_in(&self, steps: u32) -> u32 {
        let pace = |marks: &[Mark]| {
            let (ticks, took) = (marks[1].tick.wrapping_sub(marks[0].tick), marks[1].step.wrapping_sub(marks[0].step));
            (u64::from(ticks) * u64::from(steps) / u64::from(took.max(1))).min(u32::MAX.into()) as u32
        };
        let mut paces = Vec::from_iter(self.0.windows(2).rev().take(15).map(pace));
        paces.sort_unstable();
        paces.get(paces.len() / 2).copied().unwrap_or(0)
    }

    /// The steps in the last `ticks` before the latest mark.
    pub fn steps_in(&self, ticks: f32) -> f32 {
        let latest = self.latest();
        let ages =
            |mark: &Mark| (latest.tick.wrapping_sub(mark.tick) as f32, latest.step.wrapping_sub(mark.step) as f32);
        let within = self.0.partition_point(|mark| ages(mark).0 >= ticks);
        let (near_ticks, near_steps) = ages(&self.0[within]);
        match within.checked_sub(1).map(|beyond| ages(&self.0[beyond])) {
            Some((far_ticks, far_steps)) => {
                near_steps + (far_steps - near_steps) * (ticks - near_ticks) / (far_ticks - near_ticks)
            }
            // Only an adopted item is older than every mark. It is not taken for dead, and keeps its order: each doubling
            // of its ticks adds an eighth of a turnover.
            None => near_steps + level(((ticks + 1.0) / (near_ticks + 1.0)).max(1.0), (TURNOVER / 8).ilog2()) as f32,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_hour_adds_nothing_to_an_age() {
        const HOUR: u64 = 3_600_000;
        let mut calendar = Calendar::new(Time(0));
        for step in 0..200_000 {
            calendar.mark(step, Time(u64::from(step) * 8 + if step < 150_000 { 0 } else { HOUR }));
        }
        assert_eq!(calendar.0.len(), MOST_MARKS);
        for (ticks, steps) in [(100.0, 100.0), (20_000.0, 20_000.0), (300_000.0, 50_000.0), (550_000.0, 100_000.0)] {
            let found = calendar.steps_in(ticks);
            assert!((0.85..1.15).contains(&(found / steps)), "{found} steps in {ticks} ticks");
        }
    }
}
