//! A look-aside client: it reads a page's keys, and fills those that missed from an imagined database.

use std::collections::HashSet;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cistern_harness::{Client, Server};

use super::Shape;

pub struct Item {
    pub key: String,
    pub size: usize,
    pub ttl: u32,
}

impl Item {
    pub fn new(family: &str, number: u64, size: usize) -> Self {
        Self { key: format!("{family}:{number:016}"), size, ttl: 0 }
    }

    /// The value, with its line ending.
    fn block(&self) -> Vec<u8> {
        let mut block = Vec::with_capacity(self.size + 2);
        Shape { key: self.key.len(), value: self.size }.write_value(self.key.as_bytes(), &mut block);
        block
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub reads: f64,
    pub misses: f64,
    pub bytes: f64,
    pub missed_bytes: f64,
    /// Fills that got an error.
    pub errors: f64,
}

impl Tally {
    pub fn miss_ratio(self) -> f64 {
        self.misses / self.reads
    }

    pub fn byte_ratio(self) -> f64 {
        self.missed_bytes / self.bytes
    }

    pub fn hit_ratio(self) -> f64 {
        1.0 - self.miss_ratio()
    }

    pub fn sum(tallies: &[Self]) -> Self {
        let mut sum = Self::default();
        tallies.iter().for_each(|tally| sum += *tally);
        sum
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.misses += other.misses;
        self.bytes += other.bytes;
        self.missed_bytes += other.missed_bytes;
        self.errors += other.errors;
    }
}

pub struct LookAside(pub Client);

impl LookAside {
    pub fn new(server: &Server) -> Self {
        Self(server.client())
    }

    /// Reads a page's keys, each once, and fills the misses. An error fails the run.
    pub fn page(&mut self, items: &[Item]) -> Result<Tally> {
        let tally = self.page_despite_errors(items)?;
        ensure!(tally.errors == 0.0, "a server refused a fill");
        Ok(tally)
    }

    pub fn page_despite_errors(&mut self, items: &[Item]) -> Result<Tally> {
        let mut seen = HashSet::new();
        let distinct: Vec<_> = items.iter().filter(|item| seen.insert(&item.key)).collect();
        let size = |items: &[&Item]| items.iter().map(|item| item.size as f64).sum();
        let (reads, bytes, missed) = (distinct.len(), size(&distinct), self.missing(distinct)?);
        let mut request = Vec::new();
        for item in &missed {
            request.extend(format!("set {} 0 {} {}\r\n", item.key, item.ttl, item.size).as_bytes());
            request.extend(item.block());
        }
        self.0.send(request);
        let errors = missed.iter().filter(|_| self.0.line() != "STORED").count();
        Ok(Tally {
            reads: reads as f64,
            misses: missed.len() as f64,
            bytes,
            missed_bytes: size(&missed),
            errors: errors as f64,
        })
    }

    /// The items that a multi-get misses. A hit must have the right value.
    pub fn missing<'a>(&mut self, items: impl IntoIterator<Item = &'a Item>) -> Result<Vec<&'a Item>> {
        let mut asked = Vec::from_iter(items);
        if asked.is_empty() {
            return Ok(asked);
        }
        let keys: Vec<_> = asked.iter().map(|item| item.key.as_str()).collect();
        let mut line = self.0.ask(&format!("get {}", keys.join(" ")));
        let mut intact = true;
        asked.retain(|item| {
            let hit = line.strip_prefix("VALUE ").is_some_and(|rest| rest.split(' ').next() == Some(&item.key));
            if hit {
                intact &= self.0.bytes(item.size + 2) == item.block();
                line = self.0.line();
            }
            !hit
        });
        ensure!(intact, "a hit had the wrong value");
        ensure!(line == "END", "a wrong reply to a get: {line:?}");
        Ok(asked)
    }
}

/// Counts to `seconds * per_second` at that pace, or as near to it as the caller keeps up.
pub fn paced(seconds: usize, per_second: usize) -> impl Iterator<Item = usize> {
    let started = Instant::now();
    (0..seconds * per_second).inspect(move |tick| {
        std::thread::sleep(Duration::from_secs_f64(*tick as f64 / per_second as f64).saturating_sub(started.elapsed()));
    })
}
