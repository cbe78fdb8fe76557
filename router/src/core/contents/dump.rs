//! A cluster's keys as one list: its holders' listings one after another, a batch of keys at a time.
//!
//! A node may have keys that are not its own, or that an earlier place in their chains has too. A key is taken from the
//! furthest place that a read could find it in, since a copy leaves it there. That is right only while the holders stay
//! the same, so the dump ends if they change. It holds no routes while it waits, and so holds up no new map.

use std::io::{self, Write};
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::link::{self, Peer};
use cistern_protocol::{Fields, Get, Op, Status, View, is_word};
use cistern_servermap as map;
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::{READ_GRACE, TICK};
use futures::future::join_all;
use tokio::sync::SemaphorePermit;

use super::holders::Holders;
use super::listing::{Entry, Listing};
use crate::core::engine::Engine;
use crate::core::route::{Routes, Slot};
use crate::host::Moment;
use crate::link::{Answer, Command, Mailbox, is_side_key};

/// The most keys that are held at a time. A client's request may wait on a link behind the checks of so many.
const BATCH: usize = 128;
/// A dump is for a person or a tool to look at. One that is left running must not keep its place for ever.
const MOST_BYTES: usize = 1 << 30;
const LONGEST: Duration = Duration::from_secs(600);
/// `cachedump` has no answer that means "try again", so it waits this long for its turn.
const QUEUEING: Duration = Duration::from_secs(15);
/// What an empty item takes in a stock memcached, at most, beside its key.
const STOCK_EMPTY: usize = 64;
/// The slab classes that a stock memcached can be asked for: 1 to 63.
const STOCK_CLASSES: u128 = u64::MAX as u128 - 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    Keys,
    /// `stats cachedump`
    Items,
}

#[derive(Clone, Copy)]
pub struct Order {
    pub form: Form,
    /// The slab classes whose bits are set.
    pub classes: u128,
    /// The most keys that are wanted.
    pub limit: u64,
}

/// Why a dump is not complete.
pub enum Setback {
    /// Nothing has been listed, and asking again may work.
    Busy,
    Cut(String),
}

impl From<&str> for Setback {
    fn from(cause: &str) -> Self {
        Self::Cut(cause.to_owned())
    }
}

pub struct Dump<'a> {
    engine: &'a Engine,
    cluster: String,
    /// Its limit is what is left of it.
    order: Order,
    holders: Holders,
    waiting: std::vec::IntoIter<Rc<Slot>>,
    source: Option<Source<'a>>,
    /// The first slot that was not listed in full, and why.
    gap: Option<String>,
    written: usize,
    pub ends_by: Moment,
    _place: SemaphorePermit<'a>,
}

/// The slot that is being listed.
struct Source<'a> {
    slot: Rc<Slot>,
    listing: Listing,
    /// The entry that showed that the node took the request.
    first: Option<Entry>,
    /// Held while a stock memcached's crawler is in use.
    crawler: Option<SemaphorePermit<'a>>,
}

/// An entry, and its line if that is what the client gets.
type Found = (Entry, Vec<u8>);

impl<'a> Dump<'a> {
    pub async fn begin(engine: &'a Engine, cluster: String, order: Order) -> Result<Self, Setback> {
        let (host, ends_by) = (&engine.host, engine.host.now() + LONGEST);
        let patience = if order.form == Form::Items { QUEUEING } else { engine.board.settings.deadline / 4 };
        let place = host.within(patience, engine.board.dumps.acquire()).await;
        let place = place.and_then(Result::ok).ok_or(Setback::Busy)?;
        await_trust(engine).await?;
        // This finds the nodes that have failed unnoticed, all in one wait, so that other copies are listed for them.
        let holders = || Holders::of(&engine.routes(), &cluster);
        let links = Vec::from_iter(holders().slots().iter().filter_map(|slot| slot.serving()));
        join_all(links.iter().map(|link| link.call(engine.open_terms(), Command::Ping, false))).await;
        let holders = holders();
        let waiting = holders.slots().into_iter();
        if waiting.as_slice().is_empty() {
            return Err("the cluster has no pool".into());
        }
        Ok(Self {
            engine,
            cluster,
            order,
            holders,
            waiting,
            source: None,
            gap: None,
            written: 0,
            ends_by,
            _place: place,
        })
    }

    /// Appends the next batch of keys, or the line that ends a complete list. Returns whether there is more.
    pub async fn advance(&mut self, out: &mut Vec<u8>) -> Result<bool, Setback> {
        if self.written > MOST_BYTES {
            return Err(Setback::Cut(format!("it has passed {} GiB", MOST_BYTES >> 30)));
        } else if self.engine.host.now() >= self.ends_by {
            return Err(Setback::Cut(format!("it has taken {} minutes", LONGEST.as_secs() / 60)));
        }
        if let Some(source) = self.source.take().filter(|_| self.order.limit > 0) {
            self.list_batch(source, out).await?;
        } else if let Some(slot) = self.waiting.next().filter(|_| self.order.limit > 0) {
            match self.open(&slot).await {
                Ok(source) => self.source = source,
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && self.written == 0 => {
                    return Err(Setback::Busy);
                }
                Err(error) => self.note_gap(&slot, &error),
            }
        } else {
            // A client that has as many keys as it asked for lacks nothing.
            if self.order.limit > 0 {
                self.routes().await?;
                match self.gap.take() {
                    // memcached's `cachedump` gives only some keys too, and libmemcached stops at the first error.
                    Some(_) if self.order.form == Form::Items => self.engine.counters().failed_dumps.add(1),
                    Some(gap) => return Err(Setback::Cut(gap)),
                    None => {}
                }
            }
            out.extend_from_slice(if self.order.form == Form::Keys { b"EN\r\n" } else { b"END\r\n" });
            return Ok(false);
        }
        Ok(true)
    }

    /// Whether it could keep another dump from starting.
    pub fn is_in_the_way(&self) -> bool {
        self.engine.board.dumps.available_permits() == 0 || self.source.as_ref().is_some_and(|it| it.crawler.is_some())
    }

    fn note_gap(&mut self, slot: &Slot, error: &io::Error) {
        self.gap.get_or_insert_with(|| format!("slot {} of pool {}: {error}", slot.id.number, slot.id.pool));
    }

    /// The latest routes, if keys are still where they were at the start.
    async fn routes(&self) -> Result<Rc<Routes>, Setback> {
        await_trust(self.engine).await?;
        let routes = self.engine.routes();
        let is_same = Holders::of(&routes, &self.cluster) == self.holders;
        if is_same { Ok(routes) } else { Err("the keys have moved to other slots meanwhile".into()) }
    }

    /// `None` if the node has no key of the classes.
    async fn open(&self, slot: &Rc<Slot>) -> io::Result<Option<Source<'a>>> {
        let (host, board) = (&*self.engine.host, &self.engine.board);
        let (link, patience) = (slot.serving().ok_or_else(out_of_service)?, host.now() + board.settings.deadline / 2);
        let is_copied = |pool: &map::Pool| pool.adoption.as_ref().is_some_and(|it| it.prefill.is_some());
        if slot.id.is_adopted() && self.engine.routes().map.pools.iter().any(is_copied) {
            // A second list would stall one of its workers for as long as the first one's reader takes.
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "the bulk copy is listing the old servers"));
        }
        let mut listing = Listing::connect(host, &link.target).await?;
        let (mut classes, mut crawler) = (self.order.classes, None);
        if listing.items.is_none() && self.order.form == Form::Items {
            // This needs no crawler, which a slow reader would hold up for every router.
            if classes & STOCK_CLASSES == 0 {
                return Ok(None);
            }
            listing.request_items(classes.trailing_zeros()).await?;
            let first = listing.next(host).await?;
            return Ok(first.is_some().then(|| Source { slot: slot.clone(), listing, first, crawler }));
        } else if listing.items.is_none() {
            let turn = host.until(patience, board.crawler.acquire()).await.and_then(Result::ok);
            let busy = || io::Error::new(io::ErrorKind::ResourceBusy, "another dump is listing a stock memcached");
            crawler = Some(turn.ok_or_else(busy)?);
            classes &= if classes == u128::MAX { u128::MAX } else { STOCK_CLASSES };
        }
        let mut words = match classes {
            0 => return Ok(None),
            // For `all`, memcached walks its LRU lists, and may miss or repeat items that move between them.
            u128::MAX if crawler.is_some() => "hash".to_owned(),
            u128::MAX => "all".to_owned(),
            _ => Vec::from_iter((0..128).filter(|id| classes >> id & 1 == 1).map(|id| id.to_string())).join(","),
        };
        loop {
            listing.request(&words).await?;
            match listing.next(host).await {
                Ok(None) => return Ok(None),
                Ok(first) => return Ok(Some(Source { slot: slot.clone(), listing, first, crawler })),
                // The first releases of memcached 1.6 cannot walk the hash table.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput && words == "hash" => {
                    words = "all".to_owned()
                }
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && host.now() < patience => {
                    host.sleep(TICK).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Puts the source back if it has more.
    async fn list_batch(&mut self, mut source: Source<'a>, out: &mut Vec<u8>) -> Result<(), Setback> {
        let (mut batch, mut has_more) = (Vec::<Found>::new(), Ok(true));
        while batch.len() < BATCH && (batch.len() as u64) < self.order.limit && matches!(has_more, Ok(true)) {
            let next = match source.first.take() {
                Some(first) => Ok(Some(first)),
                None => source.listing.next(&*self.engine.host).await,
            };
            let line = if self.order.form == Form::Metadata { source.listing.line() } else { &[] };
            has_more = next.map(|entry| entry.map(|entry| batch.push((entry, line.to_vec()))).is_some());
        }
        let (routes, start) = (self.routes().await?, out.len());
        let checks = self.check(&routes, &source, &batch);
        escape_prefixes(&routes, &self.cluster, &mut batch);
        drop(routes);
        match checks.settle().await.and_then(|sizes| Ok((sizes, source.slot.serving().ok_or_else(out_of_service)?))) {
            Ok((sizes, _)) => {
                for (found, size) in batch.iter().zip(sizes) {
                    self.order.limit -= u64::from(size.is_some_and(|size| write(out, self.order.form, found, size)));
                }
            }
            Err(error) => has_more = Err(error),
        }
        self.written += out.len() - start;
        match has_more {
            Ok(has_more) => self.source = has_more.then_some(source),
            Err(error) => self.note_gap(&source.slot, &error),
        }
        Ok(())
    }

    /// Decides which of the source's entries are its to list, and asks the nodes what that takes.
    fn check(&self, routes: &Routes, source: &Source<'_>, batch: &[Found]) -> Checks {
        let (engine, cluster) = (self.engine, routes.cluster_named(&self.cluster));
        let (is_stock, is_gutters) = (source.listing.items.is_none(), gutter_entries(engine, routes, &source.slot));
        let (mut sizes, mut questions) = (vec![None; batch.len()], Vec::new());
        let is_hidden = |entry: &Entry| is_gutters(entry) || (is_stock && routes.has_leases && is_side_key(&entry.key));
        for (index, (entry, _)) in batch.iter().enumerate().filter(|(_, (entry, _))| !is_hidden(entry)) {
            let Some(path) = cluster.map(|at| routes.path(at, &entry.key, routing_hash(&entry.key))) else { continue };
            let Some(primary) = path.serving.map(|share| share.primary()) else { continue };
            let mut places = std::iter::once(primary).chain(path.sources(primary).map(|hop| hop.slot));
            let is_source = |slot: &&Rc<Slot>| Rc::ptr_eq(slot, &source.slot);
            let Some(own) = places.find(is_source) else { continue };
            sizes[index] = Some(0);
            // A listing lacks the value's size, and a stock memcached's shows a lease as an empty item.
            if self.order.form == Form::Items || (is_stock && entry.size <= entry.key.len() + STOCK_EMPTY) {
                questions.push((index, own, true));
            }
            questions
                .extend(places.filter(|slot| !is_source(slot) && slot.is_serving()).map(|slot| (index, slot, false)));
        }
        let mailbox = Mailbox::new(&engine.budget, questions.len());
        for (at, (index, slot, is_own)) in (0..).zip(&questions) {
            let fields = if *is_own { Fields::SIZE } else { Fields::NONE };
            let peek = Op::Get(Get::peek(fields));
            if let Some(link) = slot.serving() {
                mailbox.expect(at, true);
                link.send(engine.open_terms(), Command::Op(&batch[*index].0.key, &peek, &[]), &mailbox, at);
            }
        }
        Checks { sizes, questions: questions.into_iter().map(|(index, _, is_own)| (index, is_own)).collect(), mailbox }
    }
}

/// What a batch is waiting to hear from the nodes.
struct Checks {
    /// For each entry that is to be listed, the size of its value if that was asked for.
    sizes: Vec<Option<u32>>,
    /// The entry that each answer is about, and whether it is from the slot that listed it or from a further one.
    questions: Vec<(usize, bool)>,
    mailbox: Rc<Mailbox>,
}

impl Checks {
    async fn settle(mut self) -> io::Result<Vec<Option<u32>>> {
        self.mailbox.gathered().await;
        for ((index, is_own), answer) in self.questions.into_iter().zip(&self.mailbox.contents().answers) {
            let size = &mut self.sizes[index];
            match answer {
                Answer::Got(outcome, _) if matches!(outcome.status, Status::Done | Status::Miss) => {
                    let is_there = outcome.status == Status::Done;
                    *size = size.filter(|_| is_there == is_own).map(|known| known.max(outcome.size));
                }
                _ => return Err(io::Error::other("a node did not say whether it has a key")),
            }
        }
        Ok(self.sizes)
    }
}

fn out_of_service() -> io::Error {
    io::Error::other("it is out of service")
}

async fn await_trust(engine: &Engine) -> Result<(), Setback> {
    let trusted = engine.await_trust(READ_GRACE, engine.deadline(engine.host.now())).await;
    if trusted { Ok(()) } else { Err("this router reaches neither etcd nor most of its cache nodes".into()) }
}

/// Tells the gutter's entries from a slot's own, if it is lodging in a gutter's node. Their keys begin with the name
/// of an outage, which may have ended, and they expire soon.
fn gutter_entries(engine: &Engine, routes: &Routes, slot: &Slot) -> impl Fn(&Entry) -> bool + use<> {
    let (link, now) = (slot.link(), engine.host.unix_time());
    let address = link.as_ref().map(|link| &link.target.address);
    let gutters = routes.map.pools.iter().filter_map(|pool| Some((pool, pool.gutter_ttl?)));
    let hosts = gutters.filter(|(pool, _)| pool.slots().any(|(_, slot)| slot.address.as_ref() == address));
    // The node's clock may be ahead.
    let latest = hosts.map(|(_, ttl)| now.saturating_add(ttl).saturating_add(60)).max();
    move |entry| {
        let Some((name, [b':' | b'#', ..])) = entry.key.split_at_checked(16) else { return false };
        name.iter().all(u8::is_ascii_hexdigit) && entry.expires.zip(latest).is_some_and(|(end, latest)| end <= latest)
    }
}

/// Gives each key that looks as if it had a routing prefix its cluster's own, so that it can be read as it is listed.
fn escape_prefixes(routes: &Routes, cluster: &str, batch: &mut [Found]) {
    let Some(home) = routes.cluster_named(cluster) else { return };
    let region = &routes.map.clusters[home].region;
    for (entry, line) in batch {
        if routes.has_prefix(home, &entry.key) {
            entry.key.splice(..0, format!("/{region}/{cluster}/").into_bytes());
            if let Some(rest) = line.strip_prefix(b"key=") {
                *line = [format!("key=%2F{region}%2F{cluster}%2F").as_bytes(), rest].concat();
            }
        }
    }
}

/// Returns false for a key that the form cannot carry.
fn write(out: &mut Vec<u8>, form: Form, (entry, line): &Found, size: u32) -> bool {
    match form {
        Form::Metadata => out.extend_from_slice(line),
        Form::Keys => {
            let get = Op::Get(Get { view: View::Meta, ..Get::default() });
            return link::write_request(out, Peer::Cistern, &entry.key, &get, &[]).is_ok();
        }
        Form::Items if !is_word(&entry.key) => return false,
        Form::Items => {
            out.extend_from_slice(b"ITEM ");
            out.extend_from_slice(&entry.key);
            write!(out, " [{size} b; {} s]\r\n", entry.expires.unwrap_or(0)).expect("a Vec takes every write");
        }
    }
    true
}
