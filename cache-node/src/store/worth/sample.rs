//! A share of the keys, chosen by hash as in SHARDS (Waldspurger et al., FAST 2015), in four miniature caches.
//!
//! They stand for half, once, twice and four times the memory, and evict by worth as the store does. SHARDS's own
//! curve would be that of LRU, which misses far more.

use cistern_protocol::link::Curve;

use super::kinds::kind_of;
use super::levels;
use super::rates::{Rates, TURNOVER};
use crate::store::heat::warmer_after;

/// Each miniature cache's share of the memory.
const SCALES: [f32; 4] = [0.5, 1.0, 2.0, 4.0];
const HALF: usize = 0;
const SAME: usize = 1;
const DOUBLE: usize = 2;
const QUADRUPLE: usize = 3;
/// The share of a store's memory that is not lost to half-empty pages and its own tables.
const USABLE: f32 = 0.95;

/// The largest share of the keys is one in this many, which bounds the cost to requests.
const DENSEST: u64 = 16;
const MOST_ENTRIES: usize = 4096;
/// Reads of a key that are fewer steps apart than this are one burst.
pub(super) const BURST: u32 = TURNOVER / 16;
/// The least steps between reviews.
const REVIEW: u32 = TURNOVER / 8;
const MOST_UPSETS: u32 = 1024;
/// Ends a search in `places`.
const VACANT: u16 = u16::MAX;

/// A review sorts worths into four levels to each doubling, from the least that an item can have.
const WORTHS: usize = 256;
const WORTH_DETAIL: u32 = 2;
const LEAST_WORTH: f32 = 1.0 / (1u128 << 66) as f32;

/// A live item.
#[derive(Clone, Copy)]
pub(in crate::store) struct Record {
    pub bytes: usize,
    pub heat: u8,
    pub expiry: u32,
}

#[derive(Clone, Copy)]
pub(in crate::store) enum Use {
    /// A get, with the item that it found.
    Get(Option<Record>),
    /// Another op that needs an item, such as `incr` or `touch`, with the item as it left it.
    Change(Option<Record>),
    Write(Record),
    Removal,
}

#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub step: u32,
    pub second: u32,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The low bits of the key's rank.
    name: u32,
    bytes: u32,
    /// The step of its last use.
    used: u32,
    /// For each cache, the second in which it expires there, or 0 if it is not there.
    ends: [u32; 4],
    /// In seconds, as of its last write.
    ttl: u32,
    heat: u8,
    /// Its heat in the two larger caches, which forget less than the store does.
    full_heat: u8,
    /// It is in the sample while one key stands for no more than `2^depth`.
    depth: u8,
    /// The store has missed it, so the next write is a fill, which a cache that had it would not get.
    awaits_fill: bool,
}

impl Entry {
    fn kind(&self) -> usize {
        kind_of(self.heat, self.bytes as usize)
    }

    /// Its worth to each cache.
    #[inline]
    fn worths(&self, rates: &Rates, now: Moment) -> [f32; 4] {
        let worth = |heat| rates.at(now.step.wrapping_sub(self.used)).worth(heat, self.bytes as usize);
        let small = worth(self.heat);
        let large = if self.full_heat == self.heat { small } else { worth(self.full_heat) };
        [small, small, large, large]
    }

    /// Takes on a record. The caches that it `stays` in keep its expiry time, and the others store it anew.
    fn renew(&mut self, record: Record, stays: [bool; 4], now: Moment) {
        for (end, _) in self.ends.iter_mut().zip(stays).filter(|(_, stays)| !stays) {
            *end = now.second.saturating_add(self.ttl);
        }
        (self.bytes, self.heat, self.full_heat) = (record.bytes as u32, record.heat, self.full_heat.max(record.heat));
        self.awaits_fill = false;
    }
}

pub(super) struct Sample {
    memory: u64,
    one_in: u64,
    entries: Vec<Entry>,
    /// A hash table of places in `entries`, at most half full. Entries go only at a review, which builds it anew.
    places: Box<[u16]>,
    /// The step of the last review, and the uses since that found their key out of the smallest cache.
    reviewed: u32,
    arrivals: usize,
    /// The steps for which the sample has been nearly empty.
    sparse_for: u32,
    /// The worth under which each cache evicted at the last review. Until the next, what sinks under it counts as gone.
    cutoffs: [f32; 4],
    pub curve: Curve,
    /// For each of its counts, the gets that only the smaller cache hit, as when the larger one's item has expired first.
    /// The counts never fall, so these are taken off their next rises.
    upsets: [u32; 3],
}

fn most_entries(memory: usize) -> usize {
    (memory >> 13).clamp(256, MOST_ENTRIES).next_power_of_two()
}

impl Sample {
    /// The heap that it takes during a review.
    pub fn bytes(memory: usize) -> usize {
        most_entries(memory) * (size_of::<Entry>() + size_of::<[u16; 2]>() + size_of::<[u8; 4]>())
    }

    pub fn new(memory: usize) -> Self {
        let (most, memory) = (most_entries(memory), memory as u64);
        let (entries, places) = (Vec::with_capacity(most), vec![VACANT; 2 * most].into());
        let (reviewed, arrivals, sparse_for, cutoffs, curve, upsets) = Default::default();
        Self { memory, one_in: DENSEST, entries, places, reviewed, arrivals, sparse_for, cutoffs, curve, upsets }
    }

    /// The highest rank that is in the sample.
    pub fn limit(&self) -> u64 {
        u64::MAX / self.one_in
    }

    pub fn clear(&mut self) {
        self.entries.clear();
        self.places.fill(VACANT);
        self.cutoffs = [0.0; 4];
    }

    fn capacity(&self) -> usize {
        self.places.len() / 2
    }

    /// It must be reviewed before it takes another key.
    pub fn is_full(&self) -> bool {
        self.entries.len() == self.capacity()
    }

    /// A review reads every entry, so it is put off while few of them are new and reads come as usual.
    pub fn is_due(&self, rates: &Rates, now: Moment) -> bool {
        let steps = now.step.wrapping_sub(self.reviewed);
        let can_wait = steps < 3 * REVIEW && self.arrivals < self.capacity() / 32 && rates.are_as_usual(steps as f32);
        self.is_full() || (steps >= REVIEW && !can_wait)
    }

    /// Where `name` is in `places`, or would be.
    fn slot(&self, name: u32) -> usize {
        let fits =
            |slot: &usize| self.entries.get(usize::from(self.places[*slot])).is_none_or(|entry| entry.name == name);
        let mut slots = (name as usize >> 8..).map(|slot| slot & (self.places.len() - 1));
        slots.find(fits).expect("half of the slots are vacant")
    }

    /// Returns the bytes that only the cache of half the size had to store again, scaled up to the whole store.
    pub fn note(&mut self, rank: u64, used: Use, rates: &mut Rates, now: Moment) -> u64 {
        let (record, needs_item) = match used {
            Use::Get(record) | Use::Change(record) => (record, true),
            Use::Write(record) => (Some(record), false),
            Use::Removal => (None, false),
        };
        let slot = self.slot(rank as u32);
        let is_new = self.places[slot] == VACANT;
        if is_new {
            if record.is_none() || rank > self.limit() {
                return 0;
            }
            self.places[slot] = self.entries.len() as u16;
            self.entries.push(Entry { name: rank as u32, depth: rank.leading_zeros() as u8, ..Entry::default() });
        }
        let entry = &mut self.entries[usize::from(self.places[slot])];
        let (worths, lives) = (entry.worths(rates, now), entry.ends.map(|end| end > now.second));
        let holds: [bool; 4] = std::array::from_fn(|cache| lives[cache] && worths[cache] >= self.cutoffs[cache]);

        // Of several misses before a fill, only the first tells anything.
        if needs_item && lives.contains(&true) && !entry.awaits_fill {
            let age = now.step.wrapping_sub(entry.used);
            rates.note_read(entry.kind(), age);
            entry.full_heat = warmer_after(entry.full_heat, rank ^ u64::from(now.step), age, BURST);
            if let Use::Get(_) = used {
                let Curve { lost_at_half, won_at_double, won_at_quadruple } = &mut self.curve;
                let pairs =
                    [(lost_at_half, HALF, SAME), (won_at_double, SAME, DOUBLE), (won_at_quadruple, SAME, QUADRUPLE)];
                for ((count, smaller, larger), upsets) in pairs.into_iter().zip(&mut self.upsets) {
                    match (holds[smaller], holds[larger]) {
                        (true, false) => *upsets = (*upsets + 1).min(MOST_UPSETS),
                        (false, true) if *upsets > 0 => *upsets -= 1,
                        (false, true) => *count += self.one_in,
                        _ => {}
                    }
                }
            }
        }
        entry.used = now.step;
        let Some(record) = record else {
            entry.awaits_fill = needs_item;
            entry.ends = std::array::from_fn(|cache| if holds[cache] && needs_item { entry.ends[cache] } else { 0 });
            return 0;
        };
        let is_hit = matches!(used, Use::Get(_)) && !is_new;
        if !is_hit {
            entry.ttl = if record.expiry == 0 { u32::MAX } else { record.expiry.saturating_sub(now.second) };
        }
        entry.renew(record, holds.map(|holds| holds && (is_hit || entry.awaits_fill)), now);
        self.arrivals += usize::from(!holds[HALF]);
        // One large item in the sample must not stand for a whole turnover.
        if is_hit && !holds[HALF] { (record.bytes as u64 * self.one_in).min(self.memory / 64) } else { 0 }
    }

    /// Learns from the time since the last review, and evicts from each cache what it has no room for.
    pub fn review(&mut self, rates: &mut Rates, now: Moment) {
        let steps = now.step.wrapping_sub(std::mem::replace(&mut self.reviewed, now.step));
        let share_of_a_byte = self.one_in as f32 / self.memory as f32;
        self.entries.retain_mut(|entry| {
            entry.ends = entry.ends.map(|end| if end > now.second { end } else { 0 });
            entry.ends != [0; 4]
        });
        for entry in &self.entries {
            let share = entry.bytes as f32 * share_of_a_byte;
            rates.note_wait(entry.kind(), now.step.wrapping_sub(entry.used), steps as f32, share);
        }
        self.evict(rates, now);
        // Evidence about halves as half of the sample changes, or in ten turnovers if too few keys are in it for that.
        let changed = std::mem::take(&mut self.arrivals) as f32 / self.capacity() as f32;
        rates.learn(steps as f32, 1.0 / (1.0 + 1.4 * changed + 0.07 * steps as f32 / TURNOVER as f32));
        self.fit_share(steps);
        self.places.fill(VACANT);
        for (place, name) in self.entries.iter().map(|entry| entry.name).enumerate() {
            self.places[self.slot(name)] = place as u16;
        }
    }

    fn evict(&mut self, rates: &Rates, now: Moment) {
        let level = |worth: f32| levels::level((worth / LEAST_WORTH).max(1.0), WORTH_DETAIL).min(WORTHS - 1) as u8;
        let ranks = Vec::from_iter(self.entries.iter().map(|entry| entry.worths(rates, now).map(level)));
        let mut held = [[0u64; 4]; WORTHS];
        for (entry, ranks) in self.entries.iter().zip(&ranks) {
            for (cache, rank) in ranks.iter().enumerate() {
                held[usize::from(*rank)][cache] += u64::from(entry.bytes) * u64::from(entry.ends[cache] != 0);
            }
        }
        for (cache, scale) in SCALES.into_iter().enumerate() {
            let mut room = (self.memory as f32 * scale * USABLE) as u64 / self.one_in;
            let mut fits = |bytes: u64| room.checked_sub(bytes).map(|left| room = left).is_some();
            let cut = (0..WORTHS).rev().find(|level| !fits(held[*level][cache]));
            self.cutoffs[cache] = cut.map_or(0.0, |cut| levels::middle(cut, WORTH_DETAIL) * LEAST_WORTH);
            let Some(cut) = cut.map(|cut| cut as u8) else { continue };
            for (entry, rank) in self.entries.iter_mut().zip(ranks.iter().map(|ranks| ranks[cache])) {
                let goes = rank < cut || (rank == cut && entry.ends[cache] != 0 && !fits(entry.bytes.into()));
                entry.ends[cache] *= u32::from(!goes);
            }
        }
        self.entries.retain(|entry| entry.ends != [0; 4]);
    }

    /// Halves the share of keys when the sample is nearly full, and doubles it when it has long been nearly empty.
    fn fit_share(&mut self, steps: u32) {
        while self.entries.len() > self.capacity() / 8 * 7 {
            self.one_in *= 2;
            self.entries.retain(|entry| u32::from(entry.depth) >= self.one_in.ilog2());
        }
        self.sparse_for =
            if self.entries.len() < self.capacity() / 4 { self.sparse_for.saturating_add(steps) } else { 0 };
        if self.sparse_for > 4 * TURNOVER && self.one_in > DENSEST {
            (self.one_in, self.sparse_for) = (self.one_in / 2, 0);
        }
    }
}
