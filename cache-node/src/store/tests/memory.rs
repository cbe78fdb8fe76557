//! Where the memory goes.

use cistern_protocol::Status;

use super::{Cache, START, structure};
use crate::store::geometry::{CHUNK_SIZES, PAGE, PART_CLASS};
use crate::store::worth::Sampler;
use crate::store::{Cursor, Time};

impl Cache {
    /// The share of the slab pages that the wanted classes have.
    fn share(&self, wanted: impl Fn(usize) -> bool) -> f64 {
        let pages = self.report().classes.map(|class| class.pages);
        let chosen: usize = (0..pages.len()).filter(|class| wanted(*class)).map(|class| pages[class]).sum();
        chosen as f64 / pages.iter().sum::<usize>() as f64
    }

    /// Sets `count` new keys, at `per_second` a second.
    fn flood(&mut self, name: &str, count: usize, size: usize, per_second: usize) {
        let (value, start) = (vec![b'v'; size], self.now.0);
        for number in 0..count {
            self.now = Time(start + (number * 1000 / per_second) as u64);
            self.set(&format!("{name}{number:07}"), &value, 0);
        }
    }
}

#[test]
fn a_set_succeeds_though_its_class_owns_no_slab() {
    let mut cache = Cache::new(2);
    cache.flood("small", 40_000, 10, 10_000);
    assert_eq!(cache.report().free_pages, 0);
    for size in CHUNK_SIZES.into_iter().chain([100_000, (1 << 20) - 100, 10]) {
        let value = vec![size as u8; size];
        cache.set(&format!("k{size}"), &value, 0);
        assert!(cache.get(&format!("k{size}")) == Some(value), "{size}");
    }
    structure::check(&cache.store);
}

#[test]
fn pages_follow_a_shift_in_sizes_within_three_turnovers() {
    let mut cache = Cache::new(8);
    for size in [100, 1000, 200_000, 300] {
        let count = (24 << 20) / (size + 40);
        cache.flood(&format!("{size}:"), count, size, count / 60);
        let near = |class: usize| (size..size * 2).contains(&CHUNK_SIZES[class]);
        let share = cache.share(|class| if size > 4096 { class == PART_CLASS } else { near(class) });
        assert!(share > 0.9, "values of {size} bytes have {share} of the pages");
    }
}

#[test]
fn two_classes_that_nobody_reads_keep_their_items_about_as_long() {
    let mut cache = Cache::new(8);
    cache.flood("before", 60_000, 200, 1000);
    for number in 0..120_000 {
        cache.now = Time(cache.now.0 + 2);
        cache.set(&format!("{number:013}"), &[0; 900][..if number % 2 == 0 { 200 } else { 900 }], 0);
    }
    let report = cache.store.report(cache.now, true);
    let ages: Vec<_> = report.classes.iter().filter(|class| class.pages > 0).map(|class| class.age).collect();
    assert!(ages.len() == 2 && ages[0].min(ages[1]) * 5 >= ages[0].max(ages[1]) * 2, "{ages:?}");
}

#[test]
fn items_are_freed_in_the_second_that_they_expire_with_no_reads() {
    let mut cache = Cache::new(8);
    for number in 0..20_000 {
        cache.set(&format!("k{number}"), &[0; 5000][..if number % 97 == 0 { 5000 } else { 50 }], number % 200 + 1);
    }
    for second in 1..=200 {
        cache.now = Time(START.0 + second * 1000);
        cache.store.sweep(cache.now);
        assert_eq!(cache.report().usage().items as u64, 20_000 - second * 100, "after {second} s");
    }
    assert!(cache.report().classes.iter().all(|class| class.pages == 0));
}

#[test]
fn keys_that_are_read_survive_churn_of_their_own_size_and_of_others() {
    let mut cache = Cache::new(4);
    cache.flood("hot__", 2000, 100, 1000);
    for round in 0..60 {
        let size = [100, 700, 20_000][round / 20];
        cache.flood(&format!("{round:05}"), (1 << 20) / (size + 40), size, (1 << 20) / (size + 40));
        let kept = (0..2000).filter(|number| cache.get(&format!("hot__{number:07}")).is_some()).count();
        assert!(kept == 2000, "{kept} are left in round {round}");
    }
}

#[test]
fn the_index_grows_within_the_memory_and_gives_its_pages_back() {
    let mut cache = Cache::new(8);
    cache.flood("k", 150_000, 1, 10_000);
    let full = cache.report();
    assert!(full.index_bytes >= 8 * PAGE && full.index_bytes + full.usage().items * 64 <= 8 << 20);
    let deleted = (0..150_000).filter(|number| cache.delete(&format!("k{number:07}"), 0) == Status::Done).count();
    assert_eq!(deleted, full.usage().items);
    cache.store.sweep(Time(cache.now.0 + 10_000));
    assert_eq!(cache.report().index_bytes, PAGE);
    structure::check(&cache.store);
}

#[test]
fn an_exact_walk_misses_nothing_while_pages_change_hands() {
    let mut cache = Cache::new(4);
    cache.flood("old", 40_000, 100, 1000);
    (0..40_000).step_by(2).for_each(|number| drop(cache.get(&format!("old{number:07}"))));
    cache.store.count_exact_walks(1);
    let mut cursor = Some(Cursor::default());
    while let Some(at) = cursor {
        cursor = cache.store.walk(at, cache.now, |key, _| !(key.starts_with(b"old") && key.ends_with(b"0")));
        cache.flood(&format!("new{}", cache.now.0), 50, 1000, 10);
    }
    assert!(cache.report().counters.slabs_moved > 0);
    assert_eq!((0..40_000).step_by(10).find(|number| cache.get(&format!("old{number:07}")).is_some()), None);
}

#[test]
fn the_sampler_is_paid_for_out_of_the_memory() {
    let mut cache = Cache::new(64);
    cache.flood("k", 100_000, 1000, 10_000);
    let report = cache.report();
    let pages = report.classes.iter().map(|class| class.pages).sum::<usize>();
    // The heap's other tables have 1/256 of the memory, and need two thirds of that.
    let heap = Sampler::bytes(64 << 20) + (64 << 20) / 384;
    assert!(report.free_pages == 0 && pages * PAGE + report.index_bytes + heap <= 64 << 20, "{pages} pages");
}
