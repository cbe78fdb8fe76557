//! How often items of each kind and age are read, and from that the hits that keeping one will earn.
//!
//! This is the hit density of LHD (Beckmann et al., NSDI 2018). That recent and frequent items are the better ones is
//! only the first guess, and the sample's reads overrule it.

use std::ops::Range;

use super::kinds::{self, COLD_KINDS, KINDS, SMALL_WRITES, heat_of, kind_of};
use super::levels;
use crate::store::heat::{MAX_HEAT, WARM};

/// The steps in which a store takes in as many bytes as it holds.
pub(super) const TURNOVER: u32 = 4096;

/// Two levels to each doubling, from `YOUNGEST` steps to 4,000 turnovers.
const AGES: usize = 40;
const DETAIL: u32 = 1;
const YOUNGEST: f32 = 16.0;

/// For each heat, the reads to expect while an item's age grows by a factor of e, until some are seen.
const FIRST_GUESS: [f32; MAX_HEAT as usize + 1] = [0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.1, 1.5];
/// The most that evidence may raise it to. Waits are counted only at reviews, so a young age may have reads and no waits.
const HIGHEST_TREND: f32 = 8.0;
/// How many reads it takes for an age's own evidence to count as much as the trend of the age before.
const TRUST_IN_TREND: f32 = 8.0;

/// For each heat, the worth that is left to a kind that nobody reads, whatever its size. It is less than that of the
/// largest item that is read. It lets a hot set outlast a scan of any length, and among equals the oldest goes first.
const LAST_RESORT: [f32; MAX_HEAT as usize + 1] = [1e-12, 1e-12, 4e-9, 5e-9, 6e-9, 7e-9, 8e-9, 9e-9];
/// Cold items that nobody reads are worth less than this.
pub(in crate::store) const WORTHLESS: f32 = 1e-13;
/// Kinds are taken for dead once they have held about this share of the memory, unread, while their age doubled.
const DEAD_WEIGHT: f32 = 1.0 / 16.0;

/// Whatever has been learnt, a new item is kept for these steps: its writer may want it back.
const GRACE: f32 = TURNOVER as f32 / 36.0;
/// A small write may be a lock or a session, which no database can refill. Each kind of them is kept for a turnover, as
/// LRU would keep it, or for as long as it stays within this share of the memory.
const SHELTER: f32 = 1.0 / 16.0;
/// A trend that outbids all else.
const GRACE_TREND: f32 = 1e7;

/// While no new item is read, whatever comes in is a scan, though the evidence may be slow to say so. Then warm items up
/// to this age outbid all that has been learnt, since their last resort is this many times higher.
const SCAN_PROOF_AGE: f32 = 4.0 * TURNOVER as f32;
const SCAN_PROOF: f32 = 2e8;

#[inline]
fn age_level(steps: f32) -> usize {
    levels::level(steps / YOUNGEST + 1.0, DETAIL).min(AGES - 1)
}

fn age_middle(level: usize) -> f32 {
    (levels::middle(level, DETAIL) - 1.0) * YOUNGEST
}

fn youth(steps: f32) -> f32 {
    1.0 / (steps + YOUNGEST)
}

/// The hits that an item of each kind will earn in a step, at one age.
pub(super) struct Earnings {
    hits: [f32; KINDS],
    /// What the last resort is multiplied by, for cold items and for warm ones.
    resorts: [f32; 2],
}

impl Earnings {
    /// Hits for an item's bytes. Dividing by a little less than all of them costs few hits, and saves many missed bytes.
    #[inline]
    pub fn worth(&self, heat: u8, bytes: usize) -> f32 {
        let weight = levels::to_seven_eighths(bytes.max(1) as f32);
        self.hits[kind_of(heat, bytes)] / weight
            + LAST_RESORT[usize::from(heat & MAX_HEAT)] * self.resorts[usize::from(heat >= WARM)]
    }
}

#[derive(Clone, Copy, Default)]
struct Evidence {
    reads: f32,
    /// The steps that keys have spent at this age, summed.
    waited: f32,
    /// The same, with each key counted as the share of the memory that it stands for.
    held: f32,
}

pub(super) struct Rates {
    evidence: [[Evidence; AGES]; KINDS],
    earnings: [Earnings; AGES],
    /// The reads since the last lesson, of cold items and of warm ones.
    new_reads: [f32; 2],
    /// The share of the memory that each kind of small write holds at each age, as of this review.
    small_writes: [[f32; AGES]; SMALL_WRITES],
    is_scanned: bool,
    /// The reads and the steps that the evidence stands for.
    span: (f32, f32),
    /// Whether the store has lately seen a read of a new large item. If not they count as dead, in the sample or not.
    pub large_are_read: bool,
}

impl Rates {
    pub fn new() -> Self {
        let earnings = std::array::from_fn(|age| Earnings { hits: [0.0; KINDS], resorts: [youth(age_middle(age)); 2] });
        let mut rates = Self {
            evidence: [[Evidence::default(); AGES]; KINDS],
            earnings,
            new_reads: [0.0; 2],
            small_writes: [[0.0; AGES]; SMALL_WRITES],
            is_scanned: false,
            span: (0.0, 1.0),
            large_are_read: false,
        };
        rates.learn(0.0, 1.0);
        rates
    }

    pub fn note_read(&mut self, kind: usize, age: u32) {
        self.evidence[kind][age_level(age as f32)].reads += 1.0;
        self.new_reads[usize::from(kind >= COLD_KINDS)] += 1.0;
    }

    /// Counts `steps` of waiting for a key that stands for a `share` of the memory.
    #[inline]
    pub fn note_wait(&mut self, kind: usize, age: u32, steps: f32, share: f32) {
        let age = age_level(age as f32);
        if let Some(shares) = self.small_writes.get_mut(kind) {
            shares[age] += share;
        }
        let evidence = &mut self.evidence[kind][age];
        evidence.waited += steps;
        // One unread key proves little, however large it is.
        evidence.held += steps * share.min(DEAD_WEIGHT * 1.5);
    }

    #[inline]
    pub fn at(&self, age: u32) -> &Earnings {
        &self.earnings[age_level(age as f32)]
    }

    /// The same for an age between two levels.
    pub fn between(&self, age: f32) -> Earnings {
        let older = (age_level(age) + usize::from(age > age_middle(age_level(age)))).clamp(1, AGES - 1);
        let along = ((age - age_middle(older - 1)) / (age_middle(older) - age_middle(older - 1))).clamp(0.0, 1.0);
        // Past the last level, the older of two items must still go first.
        let fading = (age_middle(AGES - 1) / age).min(1.0);
        let (young, old) = (&self.earnings[older - 1].hits, &self.earnings[older].hits);
        let hits = std::array::from_fn(|kind| (young[kind] * (1.0 - along) + old[kind] * along) * fading);
        Earnings { hits, resorts: self.resorts_at(age) }
    }

    fn usual_reads(&self, steps: f32) -> f32 {
        self.span.0 / self.span.1 * steps
    }

    /// Whether the `steps` since the last lesson have had reads of cold items, and about as many in all as ever.
    pub fn are_as_usual(&self, steps: f32) -> bool {
        let [cold, warm] = self.new_reads;
        !self.is_scanned && cold > 0.0 && (0.6..1.6).contains(&((cold + warm) / self.usual_reads(steps)))
    }

    /// Works out the earnings afresh after `steps`, and then keeps the share `kept` of the evidence.
    pub fn learn(&mut self, steps: f32, kept: f32) {
        for family in kinds::families() {
            let life = self.signs_of_life(family.clone());
            family.for_each(|kind| self.learn_kind(kind, &life));
        }
        self.small_writes = [[0.0; AGES]; SMALL_WRITES];
        if steps > 0.0 {
            self.is_scanned = self.new_reads[0] == 0.0 && !self.large_are_read;
        }
        (0..AGES).for_each(|age| self.earnings[age].resorts = self.resorts_at(age_middle(age)));
        // When reads fall under a quarter of what they were, the work has changed, and the evidence is out of date.
        let (reads, usual) = (std::mem::take(&mut self.new_reads).iter().sum::<f32>(), self.usual_reads(steps));
        let kept = kept.min((4.0 * (reads + 2.0) / usual).powi(2));
        self.span = (self.span.0 * kept + reads, self.span.1 * kept + steps);
        // Numbers that only shrink would end as subnormal ones, which are slow.
        let fade = |number: f32| if number > 1e-6 { number * kept } else { 0.0 };
        for Evidence { reads, waited, held } in self.evidence.as_flattened_mut() {
            (*reads, *waited, *held) = (fade(*reads), fade(*waited), fade(*held));
        }
    }

    fn resorts_at(&self, age: f32) -> [f32; 2] {
        [youth(age), youth(age) * if self.is_scanned && age < SCAN_PROOF_AGE { SCAN_PROOF } else { 1.0 }]
    }

    fn grace_of(&self, kind: usize) -> f32 {
        let Some(shares) = self.small_writes.get(kind) else { return GRACE };
        let mut held = 0.0;
        let overflows = shares.iter().position(|share| {
            held += share;
            held > SHELTER
        });
        overflows.map_or(f32::MAX, age_middle).clamp(GRACE, TURNOVER as f32)
    }

    /// An item earns the best rate over any stretch that starts now, since it can be evicted at the stretch's end.
    fn learn_kind(&mut self, kind: usize, life: &[f32; AGES]) {
        let grace = self.grace_of(kind);
        let (mut hits, mut steps) = (0.0, 1.0);
        for (age, rate) in self.read_rates(kind).into_iter().enumerate().rev() {
            let (rate, width) =
                (rate * life[age], (levels::start(age + 1, DETAIL) - levels::start(age, DETAIL)) * YOUNGEST);
            let unread = 1.0 / (1.0 + rate * width);
            let stays = if hits > rate * steps { unread } else { 0.0 };
            (hits, steps) = (rate * width * unread + stays * hits, width * unread + stays * steps);
            let middle = age_middle(age);
            self.earnings[age].hits[kind] = if middle < grace { GRACE_TREND * youth(middle) } else { hits / steps };
        }
    }

    /// The reads in a step at each age. Where evidence is thin, the rate of the age before goes on, falling as 1/age.
    fn read_rates(&self, kind: usize) -> [f32; AGES] {
        let mut trend = FIRST_GUESS[heat_of(kind)];
        std::array::from_fn(|age| {
            let (Evidence { reads, waited, .. }, youth) = (self.evidence[kind][age], youth(age_middle(age)));
            let chances = waited * youth;
            // Reads that come only after a long silence must not be held down by the trend of that silence.
            let at_least = (reads.sqrt() - 0.7).max(0.0).powi(2) / (chances + 1.0);
            trend = ((reads + TRUST_IN_TREND) / (chances + TRUST_IN_TREND / trend)).max(at_least).min(HIGHEST_TREND);
            trend * youth
        })
    }

    /// For each age, 1 while these kinds are read, and nearly 0 once they have held much memory with no read.
    ///
    /// No sample is large enough to prove that an item of 100 bytes is read 10,000 times less than one of 1 MB. So
    /// without this, small items that are dead would keep out large ones that are not.
    fn signs_of_life(&self, family: Range<usize>) -> [f32; AGES] {
        let presumed = if kinds::is_cold_and_large(family.start) && !self.large_are_read { 10.0 } else { 0.0 };
        let mut silence = 0.0;
        std::array::from_fn(|age| {
            let (evidence, youth) =
                (self.evidence[family.clone()].iter().map(|ages| ages[age]), youth(age_middle(age)));
            let (reads, held) = evidence.fold((0.0, 0.0), |(reads, held), more| (reads + more.reads, held + more.held));
            // A single read all but ends a silence.
            silence = (silence + 1.5 * held * youth / DEAD_WEIGHT + presumed) / (1.0 + 30.0 * reads);
            (1.0 + silence.min(8.0).powi(2) / 32.0).powi(-32)
        })
    }
}
