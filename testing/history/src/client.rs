//! What one client does.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::Run;
use crate::truth::{Key, Verdict};
use crate::wire::{Line, Wire};

const MULTI_GET: usize = 4;
/// The `lease-get` token that says to wait.
const WAIT: &str = "1";
const LEASE_ATTEMPTS: usize = 4;
const LEASE_PAUSE: Duration = Duration::from_millis(5);
/// One fill in eight dawdles for up to this many milliseconds, so that deletes overtake it.
const SLOWEST_FILL_MS: u64 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(20);

enum Lookup {
    Hit(String),
    Lease(String),
    Wait,
}

pub struct Client<'a> {
    run: &'a Run,
    number: usize,
    wire: Wire<'a>,
    random: Rng,
    /// For each key that it has set: on which connection, and which version.
    written: HashMap<&'a str, (u64, u64)>,
}

impl<'a> Client<'a> {
    pub fn new(run: &'a Run, number: usize) -> Self {
        let random = Rng::with_seed(run.config.seed.wrapping_mul(1_000_003).wrapping_add(number as u64));
        Self { run, number, wire: Wire::new(run, number), random, written: HashMap::new() }
    }

    pub fn work(mut self) {
        let (config, truth) = (&self.run.config, &self.run.truth);
        while !self.run.stopping.load(Relaxed) {
            self.wire.head_home();
            let (key, meta) = (self.pick(&truth.look_aside), self.random.bool() && !config.plain);
            let answered = match self.random.f64() - config.write_share {
                ..0.0 => self.update_and_delete(key, meta),
                draw if draw < config.set_share / 2.0 => self.set_and_read(meta),
                draw if draw < config.set_share => {
                    let keys = self.pick(&truth.owned);
                    let key = self.pick(keys);
                    self.get(&[key]).map(drop)
                }
                draw if draw < config.set_share + config.tally_share => match (self.pick(&truth.tallies), meta) {
                    (tally, true) => tally.increment(self.run, &mut self.wire),
                    (tally, false) => tally.lock(self.run, &mut self.wire),
                },
                _ if config.plain => self.read_or_set(key),
                _ if self.random.u8(..4) == 0 => self.read_many(meta),
                _ => self.read_or_fill(key, meta, true),
            };
            sleep(if answered.is_some() { config.pause } else { config.pause.max(RETRY_PAUSE) });
        }
    }

    fn pick<T>(&mut self, from: &'a [T]) -> &'a T {
        &from[self.random.usize(..from.len())]
    }

    fn update_and_delete(&mut self, key: &Key, meta: bool) -> Option<()> {
        let plain = self.run.config.plain;
        let _row = plain.then(|| key.lock_row());
        let version = key.update();
        // A `noreply` delete is acknowledged by the answer to what follows it.
        let request = match (meta, self.random.u8(..4)) {
            (true, _) => format!("md {}", key.name),
            (false, 0) if !plain => format!("delete {} noreply\r\nmn", key.name),
            (false, _) => format!("delete {}", key.name),
        };
        while self.wire.ask(&request, &["DELETED", "NOT_FOUND", "HD", "NF", "MN"]).is_none() {
            if self.run.stopping.load(Relaxed) {
                return None;
            }
            sleep(RETRY_PAUSE);
        }
        key.acknowledge(version);
        self.run.report().writes += 1;
        Some(())
    }

    fn set_and_read(&mut self, meta: bool) -> Option<()> {
        let key = self.pick(&self.run.truth.owned[self.number]);
        let (version, connection) = (key.update(), self.wire.connection);
        let (name, value) = (&key.name, key.value(version));
        let head = if meta { format!("ms {name}") } else { format!("set {name} 0 0") };
        let answer = self.wire.ask(&format!("{head} {}\r\n{value}", value.len()), &["STORED", "HD"]);
        if self.wire.connection != connection {
            key.doubt(version);
        }
        answer?;
        key.acknowledge(version);
        self.run.report().writes += 1;
        self.written.insert(name, (self.wire.connection, version));
        self.get(&[key]).map(drop)
    }

    fn read_many(&mut self, meta: bool) -> Option<()> {
        let keys: [_; MULTI_GET] = std::array::from_fn(|_| self.pick(&self.run.truth.look_aside));
        self.get(&keys)?.into_iter().try_for_each(|key| self.read_or_fill(key, meta, false))
    }

    fn read_or_set(&mut self, key: &'a Key) -> Option<()> {
        if !self.get(&[key])?.is_empty() {
            let (_row, value) = (key.lock_row(), key.value(key.version()));
            self.run.report().fills += 1;
            self.wire.ask(&format!("set {} 0 0 {}\r\n{value}", key.name, value.len()), &["STORED"])?;
        }
        Some(())
    }

    /// A plain read. Returns the keys that missed.
    fn get(&mut self, keys: &[&'a Key]) -> Option<Vec<&'a Key>> {
        let names: Vec<_> = keys.iter().map(|key| key.name.as_str()).collect();
        let began = Instant::now();
        let lines = self.wire.ask(&format!("get {}", names.join(" ")), &["END"])?;
        let mut missed = Vec::new();
        for key in keys {
            let hit = lines.iter().find(|line| line.word(1) == key.name);
            self.count(hit.is_some());
            match hit {
                Some(line) => self.check(key, &line.data, began),
                None => missed.push(*key),
            }
        }
        Some(missed)
    }

    /// Reads under a lease. Only the first answer counts as a read, and only if `counts`, but every value is checked.
    fn read_or_fill(&mut self, key: &Key, meta: bool, counts: bool) -> Option<()> {
        for attempt in 0..LEASE_ATTEMPTS {
            let began = Instant::now();
            let lookup = if meta { self.meta_lookup(key)? } else { self.text_lookup(key)? };
            if counts && attempt == 0 {
                self.count(matches!(lookup, Lookup::Hit(_)));
            }
            match lookup {
                Lookup::Hit(value) => {
                    self.check(key, &value, began);
                    break;
                }
                Lookup::Lease(token) => return self.fill(key, &token, meta),
                Lookup::Wait => sleep(LEASE_PAUSE),
            }
        }
        Some(())
    }

    fn text_lookup(&mut self, key: &Key) -> Option<Lookup> {
        let line = self.wire.ask(&format!("lease-get {}", key.name), &["END"])?.swap_remove(0);
        Some(match (line.word(0), line.word(2)) {
            ("VALUE", _) => Lookup::Hit(line.data),
            ("END", _) | (_, WAIT) => Lookup::Wait,
            (_, token) => Lookup::Lease(token.to_owned()),
        })
    }

    fn meta_lookup(&mut self, key: &Key) -> Option<Lookup> {
        let Line { words, data } = self.wire.ask(&format!("mg {} v c N10", key.name), &["VA", "EN"])?.swap_remove(0);
        let flag = |letter| words.iter().skip(2).find_map(|word| word.strip_prefix(letter));
        Some(match (flag('W').and(flag('c')), flag('Z').or(flag('X'))) {
            (Some(token), _) => Lookup::Lease(token.to_owned()),
            (None, None) if words[0] == "VA" => Lookup::Hit(data),
            _ => Lookup::Wait,
        })
    }

    fn fill(&mut self, key: &Key, token: &str, meta: bool) -> Option<()> {
        let (name, value) = (&key.name, key.value(key.version()));
        self.run.report().fills += 1;
        if self.random.u8(..8) == 0 {
            sleep(Duration::from_millis(self.random.u64(..=SLOWEST_FILL_MS)));
        }
        let length = value.len();
        let head = if meta {
            format!("ms {name} {length} C{token}")
        } else {
            format!("lease-set {name} {token} 0 0 {length}")
        };
        self.wire.ask(&format!("{head}\r\n{value}"), &["STORED", "NOT_STORED", "HD", "NS", "EX", "NF"]).map(drop)
    }

    fn count(&self, hit: bool) {
        let mut report = self.run.report();
        report.reads += 1;
        report.hits += u64::from(hit);
        report.misses += u64::from(!hit);
    }

    fn check(&self, key: &Key, value: &str, began: Instant) {
        let own = self.written.get(key.name.as_str()).filter(|(connection, _)| *connection == self.wire.connection);
        let verdict = key.judge(value, began, own.map_or(0, |(_, version)| *version));
        let mut report = self.run.report();
        let problem = match verdict {
            Verdict::Fresh => return,
            Verdict::Stale(age) => {
                report.stale_reads += 1;
                report.longest_staleness_ms = report.longest_staleness_ms.max(age.as_micros().div_ceil(1000) as u64);
                if age <= self.run.config.allowed_staleness {
                    return;
                }
                format!("{age:?} after it was invalidated")
            }
            Verdict::BehindOwnWrite => "after the same connection had set a later version".to_owned(),
            Verdict::NeverWritten => format!("for {}, which never had that value", key.name),
        };
        report.violation(format!("{} gave {value:?} {problem}", self.wire.router()));
    }
}
