//! The store against a map. An item may leave the store only by a command, by expiry or by a counted eviction.

use std::collections::HashMap;
use std::path::Path;

use cistern_protocol::{Count, Get, Mode, Op, Status, Step, Timing, Ttl, View, item_fits};
use proptest::prelude::*;

use super::{Cache, START, read, settings, structure, write};
use crate::store::{Cursor, Store, Time};

#[derive(Clone, Debug)]
enum Action {
    Write {
        key: u8,
        mode: Mode,
        size: usize,
        ttl: u32,
    },
    Get(u8),
    Touch(u8, u32),
    Increment(u8),
    Delete {
        key: u8,
        hold_off: u32,
    },
    Lease(u8),
    Fill(u8),
    /// Sets this many bytes' worth of new keys.
    Flood {
        bytes: usize,
        size: usize,
        ttl: u32,
    },
    /// Reads the flooded keys whose numbers this divides, which warms them.
    Warm(usize),
    /// Deletes the flooded keys whose numbers this does not divide.
    Thin(usize),
    Wait {
        milliseconds: u64,
        sweep: bool,
    },
    Flush(u32),
    Restart,
}

fn action() -> impl Strategy<Value = Action> {
    let key = || 0..6u8;
    let size = || prop_oneof![4 => 0..30usize, 3 => 30..1500usize, 2 => 3950..8300usize, 1 => 8300..400_000usize];
    let ttl = || prop_oneof![3 => Just(0), 2 => 1..8u32, 1 => 55..140u32];
    let mode = proptest::sample::select(&[Mode::Set, Mode::Set, Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend]);
    let wait = prop_oneof![4 => 0..4000u64, 1 => 4000..100_000u64];
    prop_oneof![
        16 => (key(), mode, size(), ttl()).prop_map(|(key, mode, size, ttl)| Action::Write { key, mode, size, ttl }),
        4 => key().prop_map(Action::Get),
        2 => (key(), ttl()).prop_map(|(key, ttl)| Action::Touch(key, ttl)),
        2 => key().prop_map(Action::Increment),
        4 => (key(), 0..3u32).prop_map(|(key, hold_off)| Action::Delete { key, hold_off }),
        6 => key().prop_map(Action::Lease),
        6 => key().prop_map(Action::Fill),
        10 => (0..900_000usize, size(), ttl()).prop_map(|(bytes, size, ttl)| Action::Flood { bytes, size, ttl }),
        3 => (1..5usize).prop_map(Action::Warm),
        2 => (2..40usize).prop_map(Action::Thin),
        10 => (wait, any::<bool>()).prop_map(|(milliseconds, sweep)| Action::Wait { milliseconds, sweep }),
        1 => (0..3u32).prop_map(Action::Flush),
        2 => Just(Action::Restart),
    ]
}

#[derive(Default)]
struct Model {
    /// Each value and the second in which it expires.
    items: HashMap<String, (Vec<u8>, u32)>,
    /// Each key's last token, and whether it may still fill.
    leases: HashMap<String, (u64, bool)>,
    flush_at: Option<u32>,
    flooded: usize,
    evicted: u64,
}

/// Starts with a digit and a space, so that it is a counter too.
fn value(size: usize, salt: usize) -> Vec<u8> {
    let mut value = vec![0; size];
    fastrand::Rng::with_seed(salt as u64).fill(&mut value);
    value.iter_mut().zip(b"1 ").for_each(|(byte, start)| *byte = *start);
    value
}

impl Model {
    fn void(&mut self, key: &str) {
        self.leases.entry(key.into()).and_modify(|lease| lease.1 = false);
    }

    fn flooded_keys(&self, wanted: impl Fn(usize) -> bool) -> Vec<String> {
        let chosen = |key: &&String| key.strip_prefix('f').is_some_and(|number| wanted(number.parse().unwrap()));
        self.items.keys().filter(chosen).cloned().collect()
    }

    fn check_get(&self, cache: &Cache, key: &str) {
        assert!(cache.get(key).as_ref() == self.items.get(key).map(|(value, _)| value), "the value of {key}");
    }

    fn write(&mut self, cache: &Cache, key: String, mode: Mode, value: Vec<u8>, ttl: u32) {
        let (old, expiry) = (self.items.get(&key), Ttl(ttl).deadline(cache.now.seconds()));
        let refusals = cache.report().counters.hold_off_refusals;
        let status = cache.run(&key, write(mode, ttl, None), &value).0.status;
        if cache.report().counters.hold_off_refusals > refusals {
            return assert_eq!((mode, old, status), (Mode::Add, None, Status::NotStored));
        }
        let new = match (mode, old) {
            (Mode::Set, _) | (Mode::Add, None) | (Mode::Replace, Some(_)) => Some((value, expiry)),
            (Mode::Append, Some((old, expiry))) => Some(([&old[..], &value].concat(), *expiry)),
            (Mode::Prepend, Some((old, expiry))) => Some(([&value[..], old].concat(), *expiry)),
            _ => None,
        };
        let new = new.filter(|(value, _)| item_fits(key.len(), value.len(), cache.store.settings().item_limit));
        assert_eq!(status, if new.is_some() { Status::Done } else { Status::NotStored });
        self.void(&key);
        self.items.extend(new.map(|item| (key, item)));
    }

    fn apply(&mut self, mut cache: Cache, action: Action, path: &Path) -> Cache {
        let (name, second) = (|key: u8| format!("k{key}"), cache.now.seconds());
        match action {
            Action::Write { key, mode, size, ttl } => self.write(&cache, name(key), mode, value(size, size), ttl),
            Action::Get(key) => self.check_get(&cache, &name(key)),
            Action::Touch(key, ttl) => {
                let timing = Timing::default().then(Step::Touch(Ttl(ttl)));
                cache.run(&name(key), Op::Get(Get { timing, ..Get::default() }), b"");
                self.items.entry(name(key)).and_modify(|item| item.1 = Ttl(ttl).deadline(second));
            }
            Action::Increment(key) => {
                let (outcome, _) = cache.run(&name(key), Op::Count(Count { delta: 7, ..Count::default() }), b"");
                if let Some((value, _)) = self.items.get_mut(&name(key)).filter(|_| outcome.status == Status::Done) {
                    assert_eq!(Some(outcome.number - 7), cistern_protocol::parse_counter(value));
                    let digits = outcome.number.to_string().into_bytes();
                    let padding = vec![b' '; value.len().saturating_sub(digits.len())];
                    *value = [digits, padding].concat();
                }
                self.void(&name(key));
            }
            Action::Delete { key, hold_off } => {
                let deleted = cache.delete(&name(key), hold_off) == Status::Done;
                if !deleted && hold_off > 0 && cache.report().totals().evicted > self.evicted {
                    // Storing the hold-off may have evicted the item. `settle` must then find it among the evictions.
                    assert_eq!(cache.get(&name(key)), None);
                } else {
                    assert_eq!(deleted, self.items.remove(&name(key)).is_some());
                }
                self.void(&name(key));
            }
            Action::Lease(key) => {
                let (outcome, _) = cache.run(&name(key), read(View::Lease), b"");
                assert_eq!(outcome.is_hit(), self.items.contains_key(&name(key)));
                self.leases.extend(outcome.won.then(|| (name(key), (outcome.cas, true))));
            }
            Action::Fill(key) => {
                let (token, stands) = self.leases.get(&name(key)).copied().unwrap_or_default();
                if cache.fill(&name(key), token, b"filled") {
                    assert!(stands, "a void token filled");
                    self.void(&name(key));
                    self.items.insert(name(key), (b"filled".into(), 0));
                }
            }
            Action::Flood { bytes, size, ttl } => {
                for _ in 0..=bytes / (size + 64) {
                    self.flooded += 1;
                    let (key, value) = (format!("f{}", self.flooded), value(size, self.flooded));
                    cache.set(&key, &value, ttl);
                    self.items.insert(key, (value, Ttl(ttl).deadline(second)));
                }
            }
            Action::Warm(step) => {
                self.flooded_keys(|number| number % step == 0).iter().for_each(|key| self.check_get(&cache, key));
            }
            Action::Thin(step) => {
                for key in self.flooded_keys(|number| number % step != 0) {
                    assert_eq!(cache.delete(&key, 0), Status::Done);
                    self.items.remove(&key);
                }
            }
            Action::Wait { milliseconds, sweep } => {
                cache.now = Time(cache.now.0 + milliseconds);
                if sweep {
                    cache.store.sweep(cache.now);
                }
            }
            Action::Flush(delay) => {
                cache.store.flush(Ttl(delay), cache.now);
                self.flush_at = Some(second + delay);
            }
            Action::Restart => {
                cache.store.close().unwrap();
                let (store, cold) = Store::open(path, settings(1), cache.now).unwrap();
                assert_eq!(cold, None);
                self.leases.values_mut().for_each(|lease| lease.1 = false);
                self.evicted = 0;
                return Cache { now: store.opened(), store, spare_microseconds: 0 };
            }
        }
        cache
    }

    /// Forgets what has expired or been evicted, and checks that nothing else is missing.
    fn settle(&mut self, cache: &Cache, swept: bool) {
        let second = cache.now.seconds();
        if self.flush_at.take_if(|due| *due <= second).is_some() {
            self.items.clear();
            self.leases.values_mut().for_each(|lease| lease.1 = false);
        }
        self.items.retain(|_, (_, expiry)| *expiry == 0 || *expiry > second);
        let report = cache.report();
        let evicted = report.totals().evicted - std::mem::replace(&mut self.evicted, report.totals().evicted);
        if evicted == 0 && !swept {
            return;
        }
        let (mut held, mut cursor) = (HashMap::with_capacity(self.items.len()), Some(Cursor::default()));
        while let Some(at) = cursor {
            cursor = cache.store.walk(at, cache.now, |key, live| {
                if let Some(live) = live {
                    let (key, item) = self.items.remove_entry(str::from_utf8(key).unwrap()).expect("a key came back");
                    assert_eq!(live.ttl.map_or(0, |ttl| second + ttl), item.1);
                    held.insert(key, item);
                }
                true
            });
        }
        assert_eq!(std::mem::replace(&mut self.items, held).len() as u64, evicted, "items lost, and items evicted");
        if swept {
            assert_eq!(report.usage().items, self.items.len(), "a sweep leaves nothing that has expired");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, max_shrink_iters: 200, ..ProptestConfig::default() })]

    #[test]
    fn the_store_acts_as_a_map_that_evicts(actions in proptest::collection::vec(action(), 20..100)) {
        let file = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
        let mut cache = Cache { store: Store::open(file.path(), settings(1), START).unwrap().0, now: START, spare_microseconds: 0 };
        let mut model = Model::default();
        for action in actions {
            let swept = matches!(action, Action::Wait { sweep: true, .. });
            cache = model.apply(cache, action, file.path());
            model.settle(&cache, swept);
            if swept {
                structure::check(&cache.store);
            }
        }
        structure::check(&cache.store);
        model.items.keys().for_each(|key| model.check_get(&cache, key));
    }
}
