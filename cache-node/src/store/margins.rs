//! What eviction and the allocator remember of each class.

use super::geometry::CLASSES;

/// A page moves only to where it is worth this many times more. With less, pages would follow the samples' noise.
pub(super) const CLEAR_GAIN: f32 = 2.0;

/// What eviction knows of a class, from its last sample.
#[derive(Clone, Copy, Default)]
pub(super) struct Margin {
    /// The hand evicts the first item that is worth no more than this.
    pub bar: f32,
    /// The mean worth of the items that the class would lose with a page.
    pub page: f32,
    /// Chunks that the hand has passed or freed since.
    pub passed: usize,
    /// Chunks evicted since the class last asked for a page, which it does at a page's worth. A chunk counts for as many
    /// more as another class has worse to lose, so a class of hot items asks before it loses any.
    pub claim: f32,
}

pub(super) struct Margins {
    pub classes: [Margin; CLASSES],
    /// The least worth of any class's page, when last looked for.
    pub least: f32,
    pub next_to_sample: usize,
    pub random: fastrand::Rng,
}

impl Default for Margins {
    fn default() -> Self {
        let unsampled = Margin { passed: usize::MAX, ..Margin::default() };
        Self { classes: [unsampled; CLASSES], least: 0.0, next_to_sample: 0, random: fastrand::Rng::with_seed(1) }
    }
}
