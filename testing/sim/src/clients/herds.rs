//! Transparent leases never do harm. One look-aside workload is played twice with nothing failing, without leases and
//! with them, and the two are compared.
//!
//! Readers arrive on a schedule, whatever has become of the earlier ones, so both runs have the same arrivals.
//!
//! The two things that leases are meant to do have a price, which is counted apart. A fill that a write has overtaken is
//! dropped, so its key goes on missing. And a reader that has waited in vain fills later than it would have.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use futures::future::{join, join_all};

use super::{Clients, Wire};
use crate::model::{between, chance, ms, pick};

/// The time-out of the least patient clients.
const PATIENCE: Duration = ms(100);
/// Two requests that are sent this close together may arrive in either order.
const RACE: Duration = ms(3);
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
    /// The reads of a key whose last fill was overtaken by a write.
    after_overtaking: Cell<usize>,
    /// The reads of a key that would have had its value, if no reader had waited.
    after_waiting: Cell<usize>,
}

impl Tally {
    pub fn old_hits(&self) -> u64 {
        self.old_hits.get() as u64
    }

    /// All the database reads, those after an overtaken fill, and those after a wait.
    pub fn reads(&self) -> [u64; 3] {
        [&self.database_reads, &self.after_overtaking, &self.after_waiting].map(|count| count.get() as u64)
    }
}

#[derive(Default)]
struct Row {
    version: Cell<u64>,
    /// The versions of the last delete and the last plain set that were acknowledged.
    deleted: Cell<u64>,
    set: Cell<u64>,
    /// The version of the last write that was sent, among those that drop a fill.
    overtaking: Cell<u64>,
    is_overtaken: Cell<bool>,
    /// When each store that is under way would be sent, if no reader waited.
    due: RefCell<Vec<Duration>>,
}

impl Row {
    fn land(&self, due: Duration) {
        let mut all = self.due.borrow_mut();
        let at = all.iter().position(|time| *time == due).expect("it was announced");
        all.swap_remove(at);
    }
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
        let [reads, after_overtaking, after_waiting] = with.reads();
        (reads - after_overtaking - after_waiting > without.reads()[0] + without.old_hits()).then(|| {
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
        let herd = Herd { tally: &Tally::default(), ..herd };
        join_all([(); 3].map(|()| herd.read(&last))).await;
        let before = herd.tally.reads();
        herd.read(&last).await;
        if herd.tally.reads() != before {
            self.site.journal.fail("hot", format_args!("a hot key does not settle in {:?}", workload.traits));
        }
    }
}

impl Herd<'_> {
    fn name(&self, key: usize) -> String {
        format!("{}hot{key}.", self.workload.prefix)
    }

    async fn write(&self) -> Option<()> {
        let (sim, mut wire) = (&self.clients.site.sim, Wire::new(self.clients, "a"));
        let start = sim.now();
        for (at, key, _) in &self.workload.writes {
            self.rows[*key].due.borrow_mut().push(start + *at);
        }
        for (at, key, deletes) in &self.workload.writes {
            sim.sleep((start + *at).saturating_sub(sim.now())).await;
            let (row, name) = (&self.rows[*key], self.name(*key));
            let version = row.version.get() + 1;
            row.version.set(version);
            row.is_overtaken.set(false);
            if *deletes || !self.clients.site.plan.last_set_wins {
                row.overtaking.set(version);
            }
            wire.ask(&if *deletes { format!("delete {name}") } else { store("set", &name, version) }).await?;
            if *deletes { &row.deleted } else { &row.set }.set(version);
            row.land(start + *at);
        }
        Some(())
    }

    async fn read(&self, read: &Read) -> Option<()> {
        let (site, tally) = (&self.clients.site, self.tally);
        let mut wire = self.idle.borrow_mut().pop().unwrap_or_else(|| Wire::new(self.clients, "a"));
        let floors: Vec<_> = self.rows.iter().map(|row| (row.deleted.get(), row.set.get())).collect();
        let names: Vec<_> = read.keys.iter().map(|key| self.name(*key)).collect();
        let (arrival, was_overtaken) =
            (site.sim.now(), Vec::from_iter(self.rows.iter().map(|row| row.is_overtaken.get())));
        let is_due = |row: &Row| row.due.borrow().iter().any(|due| *due <= arrival + RACE);
        let was_due = Vec::from_iter(self.rows.iter().map(is_due));
        // A reader that waits, and then gets another's value, would have filled by itself.
        let may_fill = || read.keys.iter().filter(|_| read.verb.is_some()).map(|key| &self.rows[*key]);
        may_fill().for_each(|row| row.due.borrow_mut().push(arrival + read.fill));
        let reply = wire.ask(&format!("get {}", names.join(" "))).await?;
        may_fill().for_each(|row| row.land(arrival + read.fill));
        if site.sim.now() - wire.began > PATIENCE {
            site.journal.fail(&names[0], format_args!("a get waited for {:.1?}", site.sim.now() - wire.began));
        }
        let mut fills = Vec::new();
        for (key, name) in read.keys.iter().zip(&names) {
            let Some((_, value)) = reply.blocks.iter().find(|(words, _)| words[1] == *name) else {
                tally.database_reads.update(|count| count + 1);
                let row = &self.rows[*key];
                if was_overtaken[*key] || row.is_overtaken.get() {
                    tally.after_overtaking.update(|count| count + 1);
                } else if was_due[*key] {
                    tally.after_waiting.update(|count| count + 1);
                }
                if let Some(verb) = read.verb {
                    row.due.borrow_mut().push(arrival + read.fill);
                    fills.push((*key, store(verb, name, row.version.get())));
                }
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
            let (keys, fills): (Vec<_>, Vec<_>) = fills.into_iter().unzip();
            let is_overtaken = |key: usize| self.rows[key].overtaking.get() > floors[key].0.max(floors[key].1);
            keys.iter().filter(|key| is_overtaken(**key)).for_each(|key| self.rows[*key].is_overtaken.set(true));
            wire.pipeline(&fills.join("\r\n"), fills.len()).await?;
            for key in keys {
                self.rows[key].land(arrival + read.fill);
                self.rows[key].is_overtaken.set(is_overtaken(key));
            }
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
