//! Leases for clients that know nothing of them.
//!
//! A get asks for a token, which the router remembers for that connection if the get misses. The connection's next set
//! of the key carries the token, and the node judges it. In every other way both are routed as they would be anyway.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::{Fields, Filler, Get, Mode, Op, Outcome, Reader, Role, Status, Store, VOID_TOKEN};
use cistern_servermap::hash::{literal_hash, routing_hash};
use futures::future::join_all;

use super::Origin;
use crate::core::engine::Engine;
use crate::core::misses::{Miss, Misses, Place};
use crate::core::route::{Audience, LeaseTerms, Routes};
use crate::host::Moment;
use crate::testing::{self, Flaw};

/// When the node cannot tell what followed a miss, a set within this time is dropped, and a later one is a plain write.
pub(super) const DOUBT: Duration = Duration::from_secs(60);
/// A connection that closes gives back its latest leases, up to this many. The others lapse within one wait.
const GIVEN_BACK: usize = 4;

/// How much longer a connection's request may wait. It is renewed only when the connection has nothing left to run, so
/// a multi-get or a pipeline waits once, however many batches it takes.
#[derive(Clone, Copy, Default)]
enum Patience {
    #[default]
    Fresh,
    Since(Moment),
    /// The request has won a lease. To wait now would hold up the fill that others are waiting for.
    Spent,
}

/// One connection's part in transparent leases.
pub struct Leases {
    misses: Misses,
    patience: Cell<Patience>,
    /// The keys of its latest leases, as the client wrote them.
    won: RefCell<VecDeque<Box<[u8]>>>,
}

impl Leases {
    pub fn new(engine: &Engine) -> Self {
        Self { misses: Misses::new(&engine.misses), patience: Cell::default(), won: RefCell::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.misses.is_empty()
    }

    #[inline]
    pub fn renew_patience(&self) {
        self.patience.take();
    }

    /// The connection's own flush ends its misses.
    pub(super) fn end_misses(&self) {
        self.misses.clear();
    }
}

/// The same read, in another role.
pub fn in_role(op: &Op, role: Option<Role>) -> Op {
    let Op::Get(get @ Get { transparent: Some(reader), .. }) = *op else { return *op };
    Op::Get(Get { transparent: role.map(|role| Reader { role, ..reader }), ..get })
}

impl Origin<'_> {
    /// Where a client's key is, and its pool's terms if it has transparent leases. A broadcast has none.
    fn locate(&self, routes: &Routes, key: &[u8]) -> Option<(Place, Option<LeaseTerms>)> {
        let (audience, key) = routes.address(routes.cluster_named(self.cluster), key).ok()?;
        let Audience::One(cluster) = audience else { return Some(((literal_hash(key), 0), None)) };
        let hash = routing_hash(key);
        let pool = routes.sole_slot(cluster, key, hash).map(|(pool, _)| pool);
        let pool = pool.or_else(|| Some(routes.path(cluster, key, hash).serving?.pool));
        let place = (literal_hash(key), literal_hash(routes.map.clusters[cluster].name.as_bytes()));
        Some((place, pool.and_then(|pool| pool.leases)))
    }

    fn is_forwarded(&self, routes: &Routes, key: &[u8]) -> bool {
        let Ok((Audience::One(cluster), key)) = routes.address(routes.cluster_named(self.cluster), key) else {
            return false;
        };
        routes.path(cluster, key, routing_hash(key)).serving.is_some_and(|share| share.pool.placement.is_some())
    }

    /// The last look must still have time for its answer.
    fn wait(&self, terms: LeaseTerms) -> Duration {
        terms.wait.min((self.engine.deadline(self.began) - self.began) * 7 / 8)
    }

    /// Makes a read ask for a token, and a set carry that of its connection's miss. Any write ends the miss.
    pub fn add_lease(&self, routes: &Routes, key: &[u8], op: &mut Op) {
        let Leases { misses, patience, .. } = self.leases;
        if misses.is_empty() && !matches!(op, Op::Get(_)) {
            return;
        }
        let Some((place, terms)) = self.locate(routes, key) else { return };
        match (op, terms) {
            (Op::Get(get), Some(terms)) if get.fields.has(Fields::VALUE) && !get.leases() => {
                let wait = self.wait(terms);
                let has_patience = match patience.get() {
                    Patience::Fresh => true,
                    Patience::Since(since) => self.began < since + wait,
                    Patience::Spent => false,
                };
                // The lease may be the connection's own. A touch is a write, and is not to be sent again and again.
                let is_filling = misses.get(&place).is_some_and(|miss| self.began < miss.at + wait);
                let role = if has_patience && !is_filling && get.timing.touch.is_none() {
                    Role::Arrives
                } else {
                    Role::Passes
                };
                get.transparent = Some(Reader { role, wait_ms: wait.as_millis() as u32 });
            }
            (Op::Get(_) | Op::Inspect, _) => {}
            (Op::Delete(_), _) => misses.forget_everywhere(place),
            (Op::Store(store @ Store { mode: Mode::Set | Mode::Add, compare: None, .. }), Some(terms)) => {
                store.transparent = misses.take(&place, self.began).map(|miss| Filler {
                    token: if testing::has(Flaw::FillsCancel) { VOID_TOKEN } else { miss.token },
                    last_set_wins: terms.last_set_wins,
                    kept_in_doubt: self.began - miss.at > DOUBT,
                    overtaken: false,
                });
            }
            // The miss was at a node, and the pool has gone back to its old servers since.
            (Op::Store(store @ Store { mode: Mode::Set, compare: None, .. }), None)
                if self.is_forwarded(routes, key) =>
            {
                let filler = |miss: Miss| Filler { kept_in_doubt: self.began - miss.at > DOUBT, ..Filler::default() };
                store.transparent = misses.take(&place, self.began).map(filler);
            }
            _ => drop(misses.take(&place, self.began)),
        }
    }

    /// Takes in the answer to a read. A miss is remembered, and a hit ends the one before it.
    pub fn note_answer(&self, routes: &Routes, key: &[u8], get: &Get, outcome: &Outcome) {
        let Leases { misses, patience, won } = self.leases;
        let is_noted = outcome.status == Status::Miss && get.transparent.is_some();
        if !is_noted && (outcome.status != Status::Done || misses.is_empty()) {
            return;
        }
        let Some((place, _)) = self.locate(routes, key) else { return };
        if !is_noted {
            misses.take(&place, self.began);
            return;
        }
        // No node gave a token, and so none can vouch for the set.
        let token = if outcome.cas == 0 { VOID_TOKEN } else { outcome.cas };
        let forgotten = misses.remember(place, Miss { token, at: self.engine.host.now() });
        self.engine.counters().forgotten_misses.add(forgotten as u64);
        if outcome.won {
            patience.set(Patience::Spent);
            let mut won = won.borrow_mut();
            won.truncate(GIVEN_BACK - 1);
            won.push_front(key.into());
        } else if outcome.waiting && matches!(patience.get(), Patience::Fresh) {
            patience.set(Patience::Since(self.began));
        }
    }

    /// Until when a read with this answer waits for another's fill, if it still does.
    #[inline]
    pub fn waits_until(&self, op: &Op, outcome: &Outcome) -> Option<Moment> {
        let (Op::Get(Get { transparent: Some(reader), .. }), Status::Miss, true, Patience::Since(since)) =
            (op, outcome.status, outcome.waiting, self.leases.patience.get())
        else {
            return None;
        };
        Some(since + Duration::from_millis(reader.wait_ms.into())).filter(|end| self.engine.host.now() < *end)
    }

    /// Gives back a closed connection's leases, so that no one waits for its fills.
    pub async fn release_leases(self) {
        let routes: Rc<Routes> = self.engine.routes();
        let is_held = |key: &[u8]| {
            let (place, terms) = self.locate(&routes, key)?;
            (self.began < self.leases.misses.get(&place)?.at + self.wait(terms?)).then_some(())
        };
        let held: Vec<_> = self.leases.won.take().into_iter().filter(|key| is_held(key).is_some()).collect();
        drop(routes);
        let transparent = Some(Reader { role: Role::Leaves, wait_ms: 0 });
        let leave = Op::Get(Get { peek: true, transparent, ..Get::default() });
        join_all(held.iter().map(|key| self.run(key, &leave, &[], None))).await;
    }
}
