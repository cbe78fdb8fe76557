//! Takes one source's keys to their new owners, tries again what fails, and counts what it gives up.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::Progress;
use futures::StreamExt;
use futures::future::{Either, select};
use futures::stream::FuturesUnordered;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::census::{self, Census};
use super::filled::Filled;
use super::plan::Part;
use super::throttle::{Rate, Throttle};
use super::transfer::{self, Fate};
use crate::core::contents::{Entry, Listing};
use crate::core::engine::Engine;
use crate::core::route::Slot;
use crate::host::Moment;
use crate::link::Link;
use crate::testing;

/// A slot that has been out of service for this long is no longer waited for, since the change holds up others.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: [Duration; 2] = [Duration::from_millis(5), Duration::from_millis(250)];
/// A source is swept again if a node that it filled has been emptied since, up to this many times in all.
const SWEEPS: usize = 4;
const REPORT_INTERVAL: Duration = Duration::from_millis(500);

struct Sweep<'a> {
    engine: &'a Rc<Engine>,
    part: &'a Part,
    throttle: &'a Throttle,
    rate: &'a Rate,
    /// Idle times are counted up to this.
    began: u32,
    tally: Cell<Tally>,
    report_at: Cell<Moment>,
    filled: Filled,
    abandoned: RefCell<Vec<Rc<Slot>>>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    /// The source's items, how many of them have had their turn, and how many of those were moving.
    items: Option<u64>,
    seen: u64,
    moving: u64,
    bytes: u64,
    copied: u64,
    given_up: u64,
}

impl Tally {
    fn left(&self) -> u64 {
        let share = if self.seen == 0 { 1.0 } else { self.moving as f64 / self.seen as f64 };
        (self.items.unwrap_or(0).saturating_sub(self.seen) as f64 * share) as u64
    }

    /// The items that were to move, and are neither copied nor given up. Some may just have expired or been deleted.
    fn missing(&self) -> u64 {
        (self.moving + self.left()).saturating_sub(self.copied + self.given_up)
    }
}

fn emptied() -> io::Error {
    io::Error::other("the node has been emptied")
}

pub async fn run(engine: Rc<Engine>, part: Part, rate: Rc<Rate>, throttle: Rc<Throttle>, turns: Rc<Semaphore>) {
    // Until then, a router could store a key at its old owner after the list has passed it.
    let gate = engine.routes().gate.clone();
    engine.pass_gate(&gate, Moment::NEVER).await;
    for _ in 0..SWEEPS {
        let (tally, report_at, filled, abandoned) = Default::default();
        let (rate, began) = (&*rate, engine.host.unix_time());
        let sweep = Sweep {
            engine: &engine,
            part: &part,
            throttle: &throttle,
            rate,
            began,
            tally,
            report_at,
            filled,
            abandoned,
        };
        sweep.report(None);
        let turn = turns.acquire().await;
        let ending = sweep.all_passes().await;
        drop(turn);
        if !sweep.filled.has_lost_items(&engine).await {
            sweep.report(Some(&ending));
            sweep.await_loss().await;
        }
        testing::reached("a bulk copy starts again, since a new owner may have been emptied");
    }
    let lost = Progress { unread: 1, finished: [part.id().1].into(), ..Progress::default() };
    engine.board.report(|reports| drop(reports.progress.insert(part.id(), lost)));
}

impl Sweep<'_> {
    fn count(&self, change: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        change(&mut tally);
        self.tally.set(tally);
    }

    async fn await_loss(&self) {
        while !self.filled.has_lost_items(self.engine).await {
            // Nothing is woken when a link reconnects with no request lost.
            self.engine.wait_until(self.engine.host.now() + RETRY[1], || self.filled.is_in_doubt()).await;
        }
    }

    /// `ending` is how the sweep ended, if it has.
    fn report(&self, ending: Option<&io::Result<()>>) {
        let tally @ Tally { copied, given_up, .. } = self.tally.get();
        let mut progress = Progress { copied, given_up, left: tally.left(), ..Progress::default() };
        if let Some(ending) = ending {
            progress.left = 0;
            if let Err(error) = ending {
                warn!(source = %self.part.sources[0], %error, "cannot list a node's keys; the rest are given up");
                (progress.given_up, progress.unread) = (given_up + tally.missing(), tally.items.is_none().into());
            }
            progress.finished.insert(self.part.id().1);
            self.engine.counters().copies_given_up.add(progress.given_up);
            info!(source = %self.part.sources[0], copied, progress.given_up, "a bulk copy has ended");
        }
        self.report_at.set(self.engine.host.now() + REPORT_INTERVAL);
        self.engine.board.report(|reports| drop(reports.progress.insert(self.part.id(), progress)));
    }

    fn sources(&self) -> impl Iterator<Item = Rc<Slot>> {
        self.part.sources.iter().filter_map(|id| self.engine.slot(id))
    }

    async fn all_passes(&self) -> io::Result<()> {
        let first = if self.part.hottest_first { Census::HOTTEST } else { Census::ALL };
        let census = self.pass_with_retries(&first).await?;
        let mut from = first.end;
        while let Some(pass) = census.pass_from(from) {
            self.pass_with_retries(&pass).await?;
            from = pass.end;
        }
        // The list of a node that is emptied just ends early, and what was listed before is found to be absent.
        let is_emptied = async {
            let Ok(link) = self.link() else { return false };
            Listing::count(&*self.engine.host, &link.target).await.is_ok_and(|listing| self.is_emptied(&listing))
        };
        if self.tally.get().missing() > 0 && is_emptied.await {
            return Err(emptied());
        }
        Ok(())
    }

    fn link(&self) -> io::Result<Rc<Link>> {
        self.sources().find_map(|slot| slot.serving()).ok_or_else(|| io::Error::other("its slot is out of service"))
    }

    async fn open(&self) -> io::Result<Listing> {
        Listing::open(&*self.engine.host, &self.link()?.target).await
    }

    /// A source gets no new items of those that move, so one that was reset or replaced stays all but empty.
    fn is_emptied(&self, listing: &Listing) -> bool {
        let Tally { items, copied, .. } = self.tally.get();
        listing.items.zip(items).is_some_and(|(now, at_first)| now < at_first.saturating_sub(copied) / 100)
    }

    async fn pass_with_retries(&self, coldness: &Range<usize>) -> io::Result<Census> {
        let (host, before, mut limit) = (&self.engine.host, self.tally.get(), None);
        let mut long_tries = 0;
        loop {
            let began = host.now();
            let result = match self.open().await {
                Ok(listing) if self.is_emptied(&listing) => return Err(emptied()),
                Ok(listing) => {
                    self.count(|tally| *tally = Tally { items: tally.items.or(listing.items), ..before });
                    self.pass(listing, coldness).await
                }
                Err(error) => Err(error),
            };
            let Err(error) = &result else { return result };
            if host.now() - began >= PATIENCE && long_tries < SWEEPS {
                (limit, long_tries) = (None, long_tries + 1);
            }
            if limit.is_none() {
                info!(source = %self.part.sources[0], %error, "listing a node's keys again");
            }
            let is_over = self.sources().all(|slot| slot.link().is_none() || self.has_abandoned(&slot));
            if error.kind() == io::ErrorKind::ResourceBusy {
                // A large memcached takes minutes to crawl for expired items, and then gives a waiting list its turn.
                limit = Some(host.now() + PATIENCE);
            }
            let is_over = is_over || error.kind() == io::ErrorKind::Unsupported;
            if is_over || host.now() >= *limit.get_or_insert(host.now() + PATIENCE) {
                return result;
            }
            host.sleep(RETRY[1]).await;
        }
    }

    /// Copies the items of this coldness, and counts them all.
    async fn pass(&self, mut listing: Listing, coldness: &Range<usize>) -> io::Result<Census> {
        let engine = self.engine;
        let (mut census, mut batches, mut ended) = (Census::default(), FuturesUnordered::new(), false);
        while !ended {
            // The batches under way go on while the list is read, or they would reach their deadlines.
            let mut gathering = pin!(self.gather(&mut listing, coldness, &mut census));
            let batch = loop {
                if batches.is_empty() {
                    break gathering.await;
                }
                if let Either::Left((batch, _)) = select(&mut gathering, batches.next()).await {
                    break batch;
                }
            };
            let (keys, repeats);
            (keys, repeats, ended) = batch?;
            batches.push(self.deliver(keys, repeats));
            while batches.len() >= if ended { 1 } else { self.throttle.in_flight(engine, self.rate) } {
                batches.next().await;
            }
            if engine.host.now() >= self.report_at.get() {
                self.report(None);
            }
        }
        Ok(census)
    }

    /// Reads a batch of the keys that move. Also says how many of them, at its end, an earlier pass may have counted,
    /// and whether the list has ended.
    async fn gather(
        &self,
        listing: &mut Listing,
        coldness: &Range<usize>,
        census: &mut Census,
    ) -> io::Result<(Vec<Entry>, usize, bool)> {
        let (engine, part) = (self.engine, self.part);
        let (most_keys, most_bytes) = self.throttle.batch(engine, self.rate);
        let (mut keys, mut repeats, mut bytes, mut ended) = (Vec::new(), Vec::new(), 0, false);
        while keys.len() + repeats.len() < most_keys && bytes < most_bytes {
            let Some(entry) = listing.next(&*engine.host).await? else {
                ended = true;
                break;
            };
            let own = census::coldness(&entry, self.began);
            census.count(own);
            // An item that has been used since the start has left the pass that it was waiting for.
            let (is_due, may_have_left) = (coldness.contains(&own), own < coldness.start && entry.used >= self.began);
            if !is_due && !may_have_left {
                continue;
            }
            let moves = transfer::is_moving(engine, &part.cluster, &entry.key);
            let fits = part.prefill.most_bytes.is_none_or(|most| self.tally.get().bytes < most);
            if is_due {
                self.count(|tally| {
                    (tally.seen, tally.moving) = (tally.seen + 1, tally.moving + u64::from(moves));
                    tally.bytes += if moves { entry.size as u64 } else { 0 };
                    tally.given_up += u64::from(moves && !fits);
                });
            }
            if moves && fits {
                bytes += entry.size;
                if is_due { &mut keys } else { &mut repeats }.push(entry);
            }
        }
        self.rate.admit(engine, keys.len()).await;
        let repeated = repeats.len();
        keys.append(&mut repeats);
        Ok((keys, repeated, ended))
    }

    fn has_abandoned(&self, slot: &Rc<Slot>) -> bool {
        self.abandoned.borrow().iter().any(|abandoned| Rc::ptr_eq(abandoned, slot))
    }

    /// Tries a batch until each key is settled or given up. The last `repeats` of them count only if they are copied.
    async fn deliver(&self, mut keys: Vec<Entry>, mut repeats: usize) {
        let (engine, host) = (self.engine, &self.engine.host);
        let (mut limit, mut pause) = (host.now() + PATIENCE, RETRY[0]);
        while !keys.is_empty() {
            let began = host.now();
            let note = |slot: &Rc<Slot>| self.filled.note(slot, began);
            let copy = transfer::copy(engine, self.throttle, &self.part.cluster, &keys, note);
            let fates = self.throttle.run(engine, self.rate, copy).await;
            let (is_late, tried) = (host.now() >= limit, keys.len());
            let counted = tried - std::mem::take(&mut repeats);
            let mut fates = fates.into_iter().enumerate();
            keys.retain(|_| {
                let (at, fate) = fates.next().expect("each key has a fate");
                let (copied, given_up) = match fate {
                    Fate::Absent => (false, false),
                    Fate::Copied => (true, false),
                    Fate::There => (at < counted, false),
                    // A key that is listed here and moves from another slot is in that slot's count.
                    Fate::Gone(slot) => (false, at < counted && self.part.sources.contains(&slot.id)),
                    Fate::Blocked(slot) if is_late || self.has_abandoned(&slot) => {
                        self.abandon(slot);
                        (false, at < counted)
                    }
                    Fate::Again | Fate::Blocked(_) if !is_late => {
                        repeats += usize::from(at >= counted);
                        return true;
                    }
                    Fate::Again | Fate::Blocked(_) | Fate::Refused => (false, at < counted),
                };
                self.count(|tally| {
                    (tally.copied, tally.given_up) =
                        (tally.copied + u64::from(copied), tally.given_up + u64::from(given_up))
                });
                false
            });
            if keys.len() == tried {
                testing::reached("a bulk copy tries a batch again");
                host.sleep(pause).await;
                pause = (pause * 2).min(RETRY[1]);
            } else {
                limit = host.now() + PATIENCE;
            }
        }
    }

    /// Stops waiting for a slot. If it is a new owner and comes back before the job ends, the source is swept again.
    fn abandon(&self, slot: Rc<Slot>) {
        if !self.has_abandoned(&slot) {
            self.filled.note_missed(slot.clone());
            self.abandoned.borrow_mut().push(slot);
        }
    }
}
