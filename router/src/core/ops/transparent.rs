//! Leases for clients that know nothing of them.
//!
//! A plain miss takes the lease for that connection, and its next set of the key is the fill. Other readers wait for
//! that. One that waits in vain is given the same token, so that its late set is checked as well.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::{Delete, Fields, Get, Mode, Op, Status, Store, VOID_TOKEN, View};
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::READ_GRACE;

use super::origin::Purpose;
use super::{Call, Effort, Origin};
use crate::budget::Hold;
use crate::core::engine::Engine;
use crate::core::route::{Audience, Routes};
use crate::host::Moment;
use crate::link::Reply;

/// The most misses that one connection remembers, and for how long. A later set is an ordinary write.
const REMEMBERED: usize = 4096;
const MEMORY: Duration = Duration::from_secs(60);
/// Past this many bytes for one engine's connections together, each new miss takes the place of its connection's oldest.
const ALL_REMEMBERED: usize = 16 << 20;
const MISS_OVERHEAD: usize = 256;
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(20);

/// Whether a miss on this read would be followed by a fill.
#[inline]
pub fn takes_lease(get: &Get) -> bool {
    get.fields.has(Fields::VALUE) && !get.leases() && get.timing.touch.is_none() && get.timing.refresh.is_none()
}

#[derive(Clone, Copy)]
struct Miss {
    token: u64,
    /// This connection holds the lease, and is not just sharing its token.
    holder: bool,
    at: Moment,
}

/// A key, and the cluster that it was read from.
type Place = (String, Box<[u8]>);

/// One connection's misses that have not been filled.
#[derive(Default)]
pub struct Leases {
    misses: RefCell<BTreeMap<Place, Miss>>,
    oldest_first: RefCell<VecDeque<(Place, Moment, Hold)>>,
}

impl Leases {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.misses.borrow().is_empty()
    }

    fn remember(&self, engine: &Engine, place: Place, miss: Miss) {
        let (mut misses, mut order) = (self.misses.borrow_mut(), self.oldest_first.borrow_mut());
        let mut crowded = engine.remembered.used() > ALL_REMEMBERED;
        while let full = (order.len() >= REMEMBERED) | std::mem::take(&mut crowded)
            && let Some((old, at, _)) = order.pop_front_if(|(_, at, _)| full || miss.at - *at > MEMORY)
        {
            if misses.get(&old).is_some_and(|miss| miss.at == at) {
                misses.remove(&old);
                engine.counters().forgotten_misses.add(full.into());
            }
        }
        order.push_back((place.clone(), miss.at, engine.remembered.hold(2 * place.1.len() + MISS_OVERHEAD)));
        misses.insert(place, miss);
    }

    fn take(&self, place: &Place) -> Option<Miss> {
        let miss = self.misses.borrow_mut().remove(place);
        if self.is_empty() {
            self.oldest_first.take();
        }
        miss
    }
}

impl Origin<'_> {
    /// Gives back a closed connection's leases, so that no one waits for its fills. One that is missed lapses by itself.
    pub async fn release_leases(self) {
        let (effort, misses) = (self.effort(), self.leases.misses.take());
        let release = async |routes: &Rc<Routes>| {
            for ((cluster, key), miss) in misses.iter().filter(|(_, miss)| miss.holder) {
                let Some(cluster) = routes.cluster_named(cluster) else { continue };
                let call = Call { effort: &effort, routes, cluster, key, client: None };
                if let Some(share) = call.path().serving {
                    let release = Op::Delete(Delete { compare: Some(miss.token), ..Delete::default() });
                    call.ask(share.primary(), &release, &[]).await;
                }
            }
        };
        let _ = effort.run(READ_GRACE, release).await;
    }

    /// Where the key is and how long its readers wait, if its pool has transparent leases and takes the value.
    fn leased_place(&self, key: &[u8], value: &[u8]) -> Option<(Place, Duration)> {
        let routes = self.engine.routes();
        let Ok((Audience::One(cluster), key)) = routes.address(routes.cluster_named(self.cluster), key) else {
            return None;
        };
        let pool = routes.path(cluster, key, routing_hash(key)).serving?.pool;
        let wait = pool.lease_wait.filter(|_| pool.fits(key, value))?;
        Some(((routes.map.clusters[cluster].name.clone(), key.into()), wait))
    }

    pub(super) async fn with_leases(self, effort: &Effort<'_>, key: &[u8], op: &Op, value: &[u8]) -> Reply {
        match (op, self.leased_place(key, value)) {
            (Op::Get(get), Some((place, wait))) if takes_lease(get) => {
                return Box::pin(self.read_or_lease(effort, key, get, wait, place)).await;
            }
            (Op::Store(store @ Store { mode: Mode::Set | Mode::Add, compare: None, .. }), Some((place, _))) => {
                if let Some(miss) = self.leases.take(&place).filter(|miss| self.began - miss.at < MEMORY) {
                    return Box::pin(self.fill_after_miss(effort, key, store, miss.token, value)).await;
                }
            }
            // These void the lease, and what follows them is no fill: an `add` after an `incr` starts a counter.
            (
                Op::Store(Store { mode: Mode::Replace | Mode::Append | Mode::Prepend, .. }) | Op::Count(_),
                Some((place, _)),
            ) => {
                self.leases.take(&place);
            }
            _ => {}
        }
        self.perform(effort, key, op, value, Purpose::Asked).await
    }

    async fn read_or_lease(self, effort: &Effort<'_>, key: &[u8], get: &Get, wait: Duration, place: Place) -> Reply {
        let op = Op::Get(Get { view: View::Lease, fields: get.fields.with(Fields::CAS).with(Fields::IDLE), ..*get });
        let (host, held) = (&self.engine.host, self.leases.misses.borrow().get(&place).copied());
        // The last look must still have time for its answer.
        let latest = self.began + (effort.deadline - self.began) * 7 / 8;
        let (gives_up, mut pause) = ((host.now() + wait).min(latest), FIRST_POLL);
        loop {
            let reply = self.perform(effort, key, &op, &[], Purpose::Own).await;
            let outcome = reply.outcome;
            if outcome.is_hit() || outcome.status != Status::Done {
                self.leases.take(&place);
                return reply;
            }
            let known = held.filter(|miss| miss.token == outcome.cas);
            // A lease that has stood for longer than anyone waits is on a key that its holder will not fill.
            let abandoned = u64::from(outcome.idle) > wait.as_secs() + 1;
            let left = gives_up - host.now();
            if outcome.won || known.is_some() || abandoned || left.is_zero() {
                let holder = (outcome.won && outcome.cas != VOID_TOKEN) || known.is_some_and(|miss| miss.holder);
                self.leases.remember(self.engine, place, Miss { token: outcome.cas, holder, at: host.now() });
                return Status::Miss.into();
            }
            self.engine.counters().lease_waits.add((pause == FIRST_POLL).into());
            host.sleep(pause.min(left)).await;
            pause = (pause * 2).min(LAST_POLL);
        }
    }

    /// The router cannot tell a fill from a new value that happens to follow a miss, so this must do for both: it is
    /// stored only under the lease, and invalidates as a write does.
    async fn fill_after_miss(self, effort: &Effort<'_>, key: &[u8], store: &Store, token: u64, value: &[u8]) -> Reply {
        let fill = Op::Store(Store { mode: Mode::Fill, compare: Some(token), ..*store });
        let reply = self.perform(effort, key, &fill, value, Purpose::CheckedFill).await;
        if !matches!(reply.outcome.status, Status::NotStored | Status::Miss | Status::Exists) {
            return reply;
        }
        if store.mode == Mode::Add {
            return Status::NotStored.into();
        }
        effort.sent.set(false);
        let peek = Op::Get(Get { fields: Fields::ITEM.with(Fields::CAS), peek: true, ..Get::default() });
        let current = self.perform(effort, key, &peek, &[], Purpose::Own).await;
        if current.outcome.is_hit() && (current.outcome.flags, &current.value[..]) == (store.flags, value) {
            return current.outcome.into();
        }
        match self.perform(effort, key, &Op::Delete(Delete::default()), &[], Purpose::Own).await.outcome.status {
            Status::Failed(fault) => fault.into(),
            _ => Status::Done.into(),
        }
    }
}
