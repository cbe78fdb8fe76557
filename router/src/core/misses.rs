//! The misses that each connection has yet to follow with a set, under transparent leases.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use crate::host::Moment;

/// A later set is a plain write.
const MEMORY: Duration = Duration::from_secs(600);
/// The most misses that one engine's connections remember together. They take about 16 MiB.
const MOST: usize = 120_000;
/// When there are more, the connections that have the most forget their oldest, until so many are left.
const AFTER_TRIMMING: usize = MOST - MOST / 16;

/// The hashes of a key as it is stored, and of the name of the cluster that it was read from.
pub type Place = (u64, u64);

#[derive(Clone, Copy)]
pub struct Miss {
    pub token: u64,
    pub at: Moment,
}

#[derive(Default)]
struct Remembered {
    by_place: BTreeMap<Place, (Miss, u64)>,
    /// By the number that each has in `by_place`.
    oldest_first: BTreeMap<u64, Place>,
}

impl Remembered {
    fn remove(&mut self, place: &Place) -> Option<Miss> {
        let (miss, number) = self.by_place.remove(place)?;
        self.oldest_first.remove(&number);
        Some(miss)
    }

    /// Forgets what is too old, and then the oldest until `most` are left. Returns how many went for that second reason.
    fn trim(&mut self, most: usize, now: Moment) -> usize {
        let mut crowded_out = 0;
        while let Some((_, &place)) = self.oldest_first.first_key_value() {
            let is_fresh = now - self.by_place[&place].0.at < MEMORY;
            if is_fresh && self.by_place.len() <= most {
                break;
            }
            crowded_out += usize::from(is_fresh);
            self.remove(&place);
        }
        crowded_out
    }
}

/// The misses of all of one engine's connections.
#[derive(Default)]
pub struct AllMisses {
    connections: RefCell<BTreeMap<u64, Weak<RefCell<Remembered>>>>,
    count: Cell<usize>,
    numbers: Cell<u64>,
}

impl AllMisses {
    fn next_number(&self) -> u64 {
        self.numbers.replace(self.numbers.get() + 1)
    }

    fn change<T>(&self, one: &RefCell<Remembered>, change: impl FnOnce(&mut Remembered) -> T) -> T {
        let one = &mut *one.borrow_mut();
        let (others, result) = (self.count.get() - one.by_place.len(), change(one));
        self.count.set(others + one.by_place.len());
        result
    }

    /// Gives every connection the same limit, so that one which misses without end takes nothing from a quiet one.
    fn trim(&self, now: Moment) -> usize {
        let connections: Vec<_> = self.connections.borrow().values().filter_map(Weak::upgrade).collect();
        let mut counts: Vec<_> = connections.iter().map(|one| one.borrow().by_place.len()).collect();
        counts.sort_unstable();
        let (mut room, mut limit) = (AFTER_TRIMMING, MOST);
        for (done, count) in counts.iter().enumerate() {
            limit = room / (counts.len() - done);
            if *count > limit {
                break;
            }
            room -= count;
        }
        connections.iter().map(|one| self.change(one, |one| one.trim(limit, now))).sum()
    }
}

/// One connection's.
pub struct Misses {
    all: Rc<AllMisses>,
    number: u64,
    own: Rc<RefCell<Remembered>>,
}

impl Misses {
    pub fn new(all: &Rc<AllMisses>) -> Self {
        let (number, own) = (all.next_number(), Rc::default());
        all.connections.borrow_mut().insert(number, Rc::downgrade(&own));
        Self { all: all.clone(), number, own }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.own.borrow().by_place.is_empty()
    }

    pub fn get(&self, place: &Place) -> Option<Miss> {
        self.own.borrow().by_place.get(place).map(|(miss, _)| *miss)
    }

    /// Returns how many misses were forgotten to make room.
    pub fn remember(&self, place: Place, miss: Miss) -> usize {
        let number = self.all.next_number();
        self.all.change(&self.own, |own| {
            own.remove(&place);
            own.trim(MOST, miss.at);
            own.by_place.insert(place, (miss, number));
            own.oldest_first.insert(number, place);
        });
        if self.all.count.get() > MOST { self.all.trim(miss.at) } else { 0 }
    }

    pub fn take(&self, place: &Place, now: Moment) -> Option<Miss> {
        self.all.change(&self.own, |own| own.remove(place)).filter(|miss| now - miss.at < MEMORY)
    }

    /// Forgets a key's misses in every cluster.
    pub fn forget_everywhere(&self, (key, _): Place) {
        self.all.change(&self.own, |own| {
            while let Some((&place, _)) = own.by_place.range((key, 0)..=(key, u64::MAX)).next() {
                own.remove(&place);
            }
        });
    }

    pub fn clear(&self) {
        self.all.change(&self.own, std::mem::take);
    }
}

impl Drop for Misses {
    fn drop(&mut self) {
        self.clear();
        self.all.connections.borrow_mut().remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MISS: Miss = Miss { token: 7, at: Moment(0) };

    #[test]
    fn a_connection_that_misses_without_end_forgets_only_its_own_oldest() {
        let all = Rc::default();
        let (quiet, busy) = (Misses::new(&all), Misses::new(&all));
        quiet.remember((0, 0), MISS);
        let forgotten: usize = (0..MOST as u64).map(|key| busy.remember((key, 0), MISS)).sum();
        assert_eq!((forgotten, all.count.get()), (MOST + 1 - AFTER_TRIMMING, AFTER_TRIMMING));
        let kept = [quiet.get(&(0, 0)), busy.get(&(0, 0)), busy.get(&(MOST as u64 - 1, 0))];
        assert_eq!(kept.map(|miss| miss.is_some()), [true, false, true]);
        drop(busy);
        assert_eq!(all.count.get(), 1);
    }

    #[test]
    fn a_miss_is_remembered_for_ten_minutes() {
        let misses = Misses::new(&Rc::default());
        for (age, is_kept) in [(599, true), (600, false)] {
            misses.remember((0, 0), MISS);
            assert_eq!(misses.take(&(0, 0), MISS.at + Duration::from_secs(age)).is_some(), is_kept);
        }
    }
}
