//! Leases for clients that know nothing of them.
//!
//! A plain miss takes the lease for that connection, and its next set of the key is the fill. Other readers wait for
//! that. One that waits in vain is given the same token, so that its late set is checked as well.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use cistern_protocol::{Delete, Fields, Get, Mode, Op, Status, Store, VOID_TOKEN, View};

use super::write::INVALIDATE;
use super::{Call, Origin};
use crate::link::Reply;

/// The most misses that one connection remembers, and for how long. A later set is an ordinary write.
const REMEMBERED: usize = 4096;
const MEMORY: Duration = Duration::from_secs(60);
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(20);

/// Whether a miss on this read would be followed by a fill.
pub fn takes_lease(get: &Get) -> bool {
    get.fields.has(Fields::VALUE) && !get.leases() && get.timing.touch.is_none() && get.timing.refresh.is_none()
}

#[derive(Clone, Copy)]
struct Miss {
    token: u64,
    /// This connection holds the lease, and is not just sharing its token.
    holder: bool,
    at: Instant,
}

/// A key, and the cluster that it was read from.
type Place = (String, Box<[u8]>);

/// One connection's misses that have not been filled.
#[derive(Default)]
pub struct Leases {
    misses: RefCell<HashMap<Place, Miss>>,
    oldest_first: RefCell<VecDeque<(Place, Instant)>>,
}

impl Leases {
    pub fn is_empty(&self) -> bool {
        self.misses.borrow().is_empty()
    }

    fn remember(&self, place: Place, miss: Miss) {
        let (mut misses, mut order) = (self.misses.borrow_mut(), self.oldest_first.borrow_mut());
        while order.len() >= REMEMBERED || order.front().is_some_and(|(_, at)| at.elapsed() > MEMORY) {
            let (old, at) = order.pop_front().expect("the queue is not empty");
            if misses.get(&old).is_some_and(|miss| miss.at == at) {
                misses.remove(&old);
            }
        }
        order.push_back((place.clone(), miss.at));
        misses.insert(place, miss);
    }
}

impl Origin<'_> {
    /// Gives back a closed connection's leases, so that no one waits for its fills.
    pub async fn release_leases(self) {
        for ((cluster, key), miss) in self.leases.misses.take() {
            if let Some(cluster) = self.routes.cluster_named(&cluster).filter(|_| miss.holder) {
                let call = Call { worker: self.worker, routes: self.routes, cluster, key: &key, client: None };
                let release = Op::Delete(Delete { compare: Some(miss.token), ..Delete::default() });
                if let Some(link) = call.path().serving.and_then(|share| share.primary().serving()) {
                    // If this is lost, the lease lapses by itself.
                    let _ = link.call(&key, &release, &[]).await;
                }
            }
        }
    }
}

impl Call<'_> {
    pub(super) async fn with_leases(&self, op: &Op, value: &[u8], leases: &Leases) -> Reply {
        let Some(wait) = self.path().serving.and_then(|share| share.pool.lease_wait) else {
            return self.run(op, value).await;
        };
        let place = (self.routes.map.clusters[self.cluster].name.clone(), self.key.into());
        match op {
            Op::Get(get) if takes_lease(get) => self.read_or_lease(get, wait, place, leases).await,
            Op::Store(store @ Store { mode: Mode::Set | Mode::Add, compare: None, .. }) => {
                let miss = leases.misses.borrow_mut().remove(&place);
                match miss.filter(|miss| miss.at.elapsed() < MEMORY) {
                    Some(miss) => self.fill_after_miss(store, miss.token, value).await,
                    None => self.run(op, value).await,
                }
            }
            // These void the lease, and what follows them is no fill: an `add` after an `incr` starts a counter.
            Op::Store(Store { mode: Mode::Replace | Mode::Append | Mode::Prepend, .. }) | Op::Count(_) => {
                leases.misses.borrow_mut().remove(&place);
                self.run(op, value).await
            }
            _ => self.run(op, value).await,
        }
    }

    async fn read_or_lease(&self, get: &Get, wait: Duration, place: Place, leases: &Leases) -> Reply {
        let op = Op::Get(Get { view: View::Lease, fields: get.fields.with(Fields::CAS).with(Fields::IDLE), ..*get });
        let held = leases.misses.borrow().get(&place).copied();
        let (started, mut pause) = (Instant::now(), FIRST_POLL);
        loop {
            let reply = self.run(&op, &[]).await;
            let outcome = reply.outcome;
            if outcome.is_hit() || outcome.status != Status::Done {
                leases.misses.borrow_mut().remove(&place);
                return reply;
            }
            let known = held.filter(|miss| miss.token == outcome.cas);
            // A lease that has stood for longer than anyone waits is on a key that its holder will not fill.
            let abandoned = u64::from(outcome.idle) > wait.as_secs() + 1;
            let left = wait.saturating_sub(started.elapsed());
            if outcome.won || known.is_some() || abandoned || left.is_zero() {
                let holder = (outcome.won && outcome.cas != VOID_TOKEN) || known.is_some_and(|miss| miss.holder);
                leases.remember(place, Miss { token: outcome.cas, holder, at: Instant::now() });
                return Status::Miss.into();
            }
            self.worker.counters().lease_waits.add((pause == FIRST_POLL).into());
            tokio::time::sleep(pause.min(left)).await;
            pause = (pause * 2).min(LAST_POLL);
        }
    }

    /// The router cannot tell a fill from a new value that happens to follow a miss, so this must do for both: it is
    /// stored only under the lease, and invalidates as a write does.
    async fn fill_after_miss(&self, store: &Store, token: u64, value: &[u8]) -> Reply {
        let path = self.path();
        let Some(share) = path.serving else { return self.run(&Op::Store(*store), value).await };
        let fill = Op::Store(Store { mode: Mode::Fill, compare: Some(token), ..*store });
        let reply = self.write(&path, share, &fill, value).await.unwrap_or_else(Reply::from);
        if !matches!(reply.outcome.status, Status::NotStored | Status::Miss | Status::Exists) {
            return reply;
        }
        if store.mode == Mode::Add {
            return Status::NotStored.into();
        }
        let current =
            self.run(&Op::Get(Get { fields: Fields::ITEM.with(Fields::CAS), peek: true, ..Get::default() }), &[]).await;
        if current.outcome.is_hit() && (current.outcome.flags, &current.value[..]) == (store.flags, value) {
            return current.outcome.into();
        }
        match self.run(&INVALIDATE, &[]).await.outcome.status {
            Status::Failed(fault) => fault.into(),
            _ => Status::Done.into(),
        }
    }
}
