//! The policies that evict the worst of a random sample: LHD (Beckmann et al., NSDI 2018), and Belady's.

use super::{Policy, Requests};

const CANDIDATES: usize = 64;

struct Residents<'a> {
    sizes: &'a [u32],
    keys: Vec<u32>,
    holds: Vec<bool>,
    room: i64,
    random: fastrand::Rng,
}

impl<'a> Residents<'a> {
    fn new(sizes: &'a [u32], bytes: u64) -> Self {
        let random = fastrand::Rng::with_seed(1);
        Self { sizes, keys: Vec::new(), holds: vec![false; sizes.len()], room: bytes as i64, random }
    }

    /// Evicts the candidate whose `worth` for each byte is least, unless `key` fits already.
    fn evict_for(&mut self, key: u32, worth: impl Fn(usize) -> f32) -> Option<usize> {
        if self.room >= self.sizes[key as usize].into() || self.keys.is_empty() {
            return None;
        }
        let candidates = (0..CANDIDATES).map(|_| self.random.usize(..self.keys.len()));
        let ranked =
            candidates.map(|at| (worth(self.keys[at] as usize) / self.sizes[self.keys[at] as usize] as f32, at));
        let victim = self.keys.swap_remove(ranked.min_by(|a, b| a.0.total_cmp(&b.0))?.1) as usize;
        self.holds[victim] = false;
        self.room += i64::from(self.sizes[victim]);
        Some(victim)
    }

    fn add(&mut self, key: u32) {
        self.keys.push(key);
        self.holds[key as usize] = true;
        self.room -= i64::from(self.sizes[key as usize]);
    }
}

/// Knows the future, and evicts what would take the most bytes for the longest before its next hit. With equal sizes
/// that is Belady's rule. With others the best choice is NP-hard, and this comes close.
pub struct Belady<'a> {
    residents: Residents<'a>,
    /// For each request, the place of the next for its key.
    following: Vec<u32>,
    due: Vec<u32>,
    now: u32,
}

impl<'a> Belady<'a> {
    pub fn new(requests: &Requests<'a>, bytes: u64) -> Self {
        let (mut due, mut following) = (vec![u32::MAX; requests.sizes.len()], vec![0; requests.keys.len()]);
        for (at, key) in requests.keys.iter().enumerate().rev() {
            following[at] = std::mem::replace(&mut due[*key as usize], at as u32);
        }
        Self { residents: Residents::new(requests.sizes, bytes), following, due, now: 0 }
    }
}

impl Policy for Belady<'_> {
    fn read(&mut self, key: u32) -> bool {
        let hit = self.residents.holds[key as usize];
        if !hit {
            while self.residents.evict_for(key, |other| 1.0 / (self.due[other] - self.now) as f32).is_some() {}
            self.residents.add(key);
        }
        self.due[key as usize] = self.following[self.now as usize];
        self.now += 1;
        hit
    }
}

const AGES: usize = 2048;
/// One for items that have had no hit, and the others by the age at the last hit.
const CLASSES: usize = 13;
/// One item in this many is kept until the greatest age, to show what the others would have earned.
const EXPLORERS: usize = 100;

#[derive(Clone, Copy, Default)]
struct Cell {
    hits: f32,
    evictions: f32,
    density: f32,
}

pub struct Lhd<'a> {
    residents: Residents<'a>,
    /// Each key's last use and class.
    entries: Vec<(u32, u8)>,
    cells: Vec<[Cell; AGES]>,
    /// Reads in a step of age.
    step: u32,
    now: u32,
}

impl<'a> Lhd<'a> {
    pub fn new(sizes: &'a [u32], bytes: u64) -> Self {
        let items = bytes * sizes.len() as u64 / sizes.iter().map(|size| u64::from(*size)).sum::<u64>();
        let by_age = std::array::from_fn(|age| Cell { density: 1.0 / (age + 1) as f32, ..Cell::default() });
        let (entries, cells, step) = (vec![(0, 0); sizes.len()], vec![by_age; CLASSES], (items as u32 / 8).max(1));
        Self { residents: Residents::new(sizes, bytes), entries, cells, step, now: 0 }
    }

    /// An age's density is the hits that came after it, over the time that items lived after it.
    fn learn(&mut self) {
        for cells in &mut self.cells {
            let (mut hits, mut ends, mut lifetimes) = (0.0, 0.0, 0.0);
            for (age, cell) in cells.iter_mut().enumerate().rev() {
                hits += cell.hits;
                ends += cell.hits + cell.evictions;
                lifetimes += ends;
                let density = (hits + 1.0 / (age + 1) as f32) / (lifetimes + 1.0);
                *cell = Cell { hits: cell.hits * 0.9, evictions: cell.evictions * 0.9, density };
            }
        }
    }
}

impl Policy for Lhd<'_> {
    fn read(&mut self, key: u32) -> bool {
        self.now += 1;
        if self.now.is_multiple_of(self.step * 16) {
            self.learn();
        }
        let place =
            |(used, class): (u32, u8)| (usize::from(class), (((self.now - used) / self.step) as usize).min(AGES - 1));
        if self.residents.holds[key as usize] {
            let (class, age) = place(self.entries[key as usize]);
            self.cells[class][age].hits += 1.0;
            self.entries[key as usize] = (self.now, (age + 1).ilog2() as u8 + 1);
            return true;
        }
        while let Some(victim) = self.residents.evict_for(key, |other| match place(self.entries[other]) {
            (_, age) if age == AGES - 1 => 0.0,
            _ if other.is_multiple_of(EXPLORERS) => f32::MAX,
            (class, age) => self.cells[class][age].density,
        }) {
            let (class, age) = place(self.entries[victim]);
            self.cells[class][age].evictions += 1.0;
        }
        self.residents.add(key);
        self.entries[key as usize] = (self.now, 0);
        false
    }
}
