//! Transparent leases never do harm. One look-aside workload is played twice with nothing failing, without leases and
//! with them, and the two are compared.
//!
//! Readers arrive on a schedule, whatever has become of the earlier ones, so both runs have the same arrivals.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::future::{join, join_all};

use super::{Clients, Wire};
use crate::model::{between, chance, ms, pick};

/// The time-out of the least patient clients.
const PATIENCE: Duration = ms(100);
const FILLS_MS: [u64; 9] = [2, 5, 30, 60, 100, 300, 1000, 4000, 15_000];

#[derive(Debug)]
struct Traits {
    keys: usize,
    fill: Duration,
    /// Each fill takes up to this many percent longer.
    jitter: u64,
    readers: usize,
    /// How many deletes and plain sets come while the keys are changing.
    deletes: usize,
    sets: usize,
    /// The percentages of readers that ask for all the keys at once, that fill with `add`, and that never fill.
    multi: u32,
    adds: u32,
    quitters: u32,
}

struct Read {
    at: Duration,
    keys: Vec<usize>,
    fill: Duration,
    verb: Option<&'static str>,
}

pub struct Workload {
    traits: Traits,
    prefix: &'static str,
    reads: Vec<Read>,
    /// When, which key, and whether it is a delete.
    writes: Vec<(Duration, usize, bool)>,
}

/// What came of a run.
#[derive(Debug, Default)]
pub struct Tally {
    database_reads: Cell<usize>,
    /// Hits on a value that a write had made old. Each should have been a database read.
    old_hits: Cell<usize>,
}

impl Tally {
    pub fn reads(&self) -> u64 {
        self.database_reads.get() as u64
    }
}

#[derive(Default)]
struct Row {
    version: Cell<u64>,
    /// The versions of the last delete and the last plain set that were acknowledged.
    deleted: Cell<u64>,
    set: Cell<u64>,
}

impl Workload {
    pub fn draw(prefixes: &[&'static str]) -> Self {
        let traits = Traits {
            keys: *pick(&[1, 1, 3]),
            fill: ms(*pick(&FILLS_MS)),
            jitter: *pick(&[0, 20, 100]),
            readers: *pick(&[12, 100, 400]),
            deletes: *pick(&[0, 0, 3, 30]),
            sets: *pick(&[0, 0, 3, 30]),
            multi: *pick(&[0, 30, 100]),
            adds: *pick(&[0, 0, 50]),
            quitters: *pick(&[0, 0, 0, 30, 100]),
        };
        let length = traits.fill.as_millis() as u64 * 8 + 300;
        let read = |_| Read {
            at: between(0..length),
            keys: if chance(traits.multi) { (0..traits.keys).collect() } else { vec![fastrand::usize(..traits.keys)] },
            fill: traits.fill * (100 + fastrand::u64(0..=traits.jitter)) as u32 / 100,
            verb: (!chance(traits.quitters)).then(|| if chance(traits.adds) { "add" } else { "set" }),
        };
        let reads = (0..traits.readers).map(read).collect();
        let write = |number| (between(0..length), fastrand::usize(..traits.keys), number < traits.deletes);
        let mut writes: Vec<_> = (0..traits.deletes + traits.sets).map(write).collect();
        writes.sort();
        Self { traits, prefix: prefixes[fastrand::usize(..prefixes.len())], reads, writes }
    }

    /// Why leases did harm, if they did.
    pub fn verdict(&self, without: &Tally, with: &Tally) -> Option<String> {
        let allowed = without.database_reads.get() + without.old_hits.get();
        (with.database_reads.get() > allowed).then(|| {
            format!("the database is read more with leases: {with:?}, against {without:?}, in {:?}", self.traits)
        })
    }
}

struct Herd<'a> {
    clients: &'a Rc<Clients>,
    workload: &'a Workload,
    tally: &'a Tally,
    rows: Vec<Row>,
    idle: RefCell<Vec<Wire>>,
}

impl Clients {
    pub async fn graze(self: &Rc<Self>, workload: &Workload, tally: &Tally) {
        let rows = (0..workload.traits.keys).map(|_| Row::default()).collect();
        let (herd, sim) = (Herd { clients: self, workload, tally, rows, idle: RefCell::default() }, &self.site.sim);
        let reads = workload.reads.iter().map(async |read| {
            sim.sleep(read.at).await;
            herd.read(read).await
        });
        join(join_all(reads), herd.write()).await;

        // Once the writes have stopped, one more fill must settle every key.
        let last =
            Read { at: ms(0), keys: (0..herd.rows.len()).collect(), fill: workload.traits.fill, verb: Some("set") };
        let counted = (tally.database_reads.get(), tally.old_hits.get());
        join_all([(); 3].map(|()| herd.read(&last))).await;
        let before = tally.database_reads.get();
        herd.read(&last).await;
        if tally.database_reads.get() > before {
            self.site.journal.fail("hot", format_args!("a hot key does not settle in {:?}", workload.traits));
        }
        tally.database_reads.set(counted.0);
        tally.old_hits.set(counted.1);
    }
}

impl Herd<'_> {
    fn name(&self, key: usize) -> String {
        format!("{}hot{key}.", self.workload.prefix)
    }

    async fn write(&self) -> Option<()> {
        let (sim, mut wire) = (&self.clients.site.sim, Wire::new(self.clients, "a"));
        let start = sim.now();
        for (at, key, deletes) in &self.workload.writes {
            sim.sleep((start + *at).saturating_sub(sim.now())).await;
            let (row, name) = (&self.rows[*key], self.name(*key));
            let version = row.version.get() + 1;
            row.version.set(version);
            wire.ask(&if *deletes { format!("delete {name}") } else { store("set", &name, version) }).await?;
            if *deletes { &row.deleted } else { &row.set }.set(version);
        }
        Some(())
    }

    async fn read(&self, read: &Read) -> Option<()> {
        let (site, tally) = (&self.clients.site, self.tally);
        let mut wire = self.idle.borrow_mut().pop().unwrap_or_else(|| Wire::new(self.clients, "a"));
        let floors: Vec<_> = self.rows.iter().map(|row| (row.deleted.get(), row.set.get())).collect();
        let names: Vec<_> = read.keys.iter().map(|key| self.name(*key)).collect();
        let reply = wire.ask(&format!("get {}", names.join(" "))).await?;
        if site.sim.now() - wire.began > PATIENCE {
            site.journal.fail(&names[0], format_args!("a get waited for {:.1?}", site.sim.now() - wire.began));
        }
        let mut fills = Vec::new();
        for (key, name) in read.keys.iter().zip(&names) {
            let Some((_, value)) = reply.blocks.iter().find(|(words, _)| words[1] == *name) else {
                tally.database_reads.update(|count| count + 1);
                fills.extend(read.verb.map(|verb| store(verb, name, self.rows[*key].version.get())));
                continue;
            };
            let (version, (deleted, set)) = (value.split(' ').next()?.parse::<u64>().ok()?, floors[*key]);
            tally.old_hits.update(|count| count + usize::from(version < deleted.max(set)));
            // An `add` is never dropped, since it may be taking a lock.
            let floor = if site.plan.last_set_wins { deleted } else { deleted.max(set) };
            if site.plan.transparent && version < floor && self.workload.traits.adds == 0 {
                site.journal.fail(name, format_args!("a reader of a herd got the old value {name}={version}"));
            }
        }
        if !fills.is_empty() {
            site.sim.sleep(read.fill).await;
            wire.pipeline(&fills.join("\r\n"), fills.len()).await?;
        }
        self.idle.borrow_mut().push(wire);
        Some(())
    }
}

/// No two values are the same, as when they hold a timestamp.
fn store(verb: &str, name: &str, version: u64) -> String {
    let value = format!("{version} {}", fastrand::u32(..));
    format!("{verb} {name} 0 0 {}\r\n{value}", value.len())
}
