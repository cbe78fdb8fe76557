//! One request's time: its deadline, and the attempts that it makes until then.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use cistern_protocol::{Fault, Op};
use cistern_servermap::timing::PROMPT;

use crate::budget::Hold;
use crate::core::engine::Engine;
use crate::core::route::Routes;
use crate::host::Moment;
use crate::link::{Command, Link, Loss, Reply};
use crate::testing::{self, Flaw};

pub struct Effort<'a> {
    pub engine: &'a Rc<Engine>,
    pub deadline: Moment,
    /// An op that must not run twice has been sent, and has not been refused.
    pub sent: Cell<bool>,
    /// If set, a node that takes longer than this over an invalidation has failed.
    pub patience: Option<Duration>,
    hung_up: &'a dyn Fn() -> bool,
    /// From when a client that has hung up is taken to have given up, and not to be waiting with its side closed.
    stale_from: Cell<Moment>,
    /// Why the present attempt is to be dropped, and another begun.
    interruption: Cell<Option<Loss>>,
    room: RefCell<Option<Hold>>,
}

impl<'a> Effort<'a> {
    pub fn new(engine: &'a Rc<Engine>, began: Moment, hung_up: &'a dyn Fn() -> bool) -> Self {
        let deadline =
            if testing::has(Flaw::NoDeadline) { began + Duration::from_secs(60) } else { engine.deadline(began) };
        let (sent, patience, interruption, room) = Default::default();
        Self { engine, deadline, sent, patience, hung_up, stale_from: Cell::new(began + PROMPT), interruption, room }
    }

    /// For work of the router's own, which starts now.
    pub fn background(engine: &'a Rc<Engine>) -> Self {
        Self::new(engine, engine.host.now(), &|| false)
    }

    /// Whether the client has given the request up. It may have tried again elsewhere, and gone on from there.
    pub fn is_abandoned(&self) -> bool {
        let abandoned = self.engine.host.now() >= self.stale_from.get() && (self.hung_up)();
        if abandoned {
            testing::reached("a request's client has gone");
            self.engine.counters().abandoned.add(1);
        }
        abandoned
    }

    /// Sets memory aside for a value of this size. Returns false if none came free in time.
    pub async fn make_room(&self, size: usize) -> bool {
        self.room.take();
        self.room.replace(self.engine.host.until(self.deadline, self.engine.budget.reserve(size)).await);
        self.room.borrow().is_some()
    }

    /// Runs `attempt` on the latest map, and again on a newer one if a node refuses that. An attempt is dropped wherever
    /// it stands, so each of its steps must leave things safe for a request that is never acknowledged.
    pub async fn run<T>(&self, grace: Duration, attempt: impl AsyncFn(&Rc<Routes>) -> T) -> Result<T, Fault> {
        let (engine, host) = (self.engine, &self.engine.host);
        loop {
            if !engine.trusts_map(host.now()) {
                self.stale_from.set(Moment::default());
                if !engine.await_trust(grace, self.deadline).await {
                    return Err(Fault::Isolated);
                }
            }
            let routes = engine.routes();
            let (epoch, in_time) = (routes.map.epoch, host.now() < self.deadline);
            let ended =
                if in_time { host.until(self.deadline, self.unless_interrupted(attempt(&routes))).await } else { None };
            drop(routes);
            match ended {
                Some(Ok(result)) => return Ok(result),
                Some(Err(Loss::NoRoom(size))) => drop(self.make_room(size).await),
                Some(Err(_)) => {
                    testing::reached("a node refuses an old map");
                    engine.counters().fenced.add(1);
                    let is_newer = || engine.routes().map.epoch > epoch;
                    if !is_newer() {
                        engine.board.trust.fall_behind(host.now());
                    }
                    if engine.trusts_map(host.now()) && !engine.wait_until(self.deadline, is_newer).await {
                        return Err(Fault::Outdated);
                    }
                }
                None => {
                    testing::reached("a request reaches its deadline");
                    engine.counters().missed_deadlines.add(1);
                    return Err(Fault::Late);
                }
            }
        }
    }

    async fn unless_interrupted<T>(&self, attempt: impl Future<Output = T>) -> Result<T, Loss> {
        let mut attempt = pin!(attempt);
        poll_fn(|context| match (attempt.as_mut().poll(context), self.interruption.take()) {
            (_, Some(loss)) => Poll::Ready(Err(loss)),
            (polled, None) => polled.map(Ok),
        })
        .await
    }

    /// Waits for a node's answer for as long as leaves time to fail over. A link sees to that for a request's first step,
    /// but a node that is slow can use up the deadline over several.
    pub async fn await_answer<T>(&self, link: &Link, answer: impl Future<Output = T>) -> T {
        self.await_leaving(Duration::ZERO, link, answer).await
    }

    /// The same, where failing over takes `extra` time.
    pub async fn await_leaving<T>(&self, extra: Duration, link: &Link, answer: impl Future<Output = T>) -> T {
        let (host, timeout) = (&self.engine.host, self.engine.board.settings.timeout);
        let now = host.now();
        let mut limit =
            now + self.patience.unwrap_or((self.deadline - now).saturating_sub(timeout + extra).max(timeout / 4));
        let mut answer = pin!(answer);
        loop {
            if let Some(answer) = host.until(limit, &mut answer).await {
                return answer;
            }
            if self.patience.is_some() || link.brisk_until() <= limit {
                break;
            }
            limit = link.brisk_until();
        }
        // If the router itself has stalled, the node is not to blame.
        if host.now() < limit + PROMPT && !testing::has(Flaw::SlowIsHealthy) {
            link.give_up();
        }
        answer.await
    }

    /// Passes a node's answer on, unless it calls for a new attempt. Then this never returns.
    pub async fn heed<T>(&self, answer: Result<T, Loss>) -> Result<T, Loss> {
        match answer {
            // What is read after a write only fills other copies, and is not worth starting again for.
            Err(Loss::NoRoom(_)) if self.sent.get() => answer,
            Err(loss @ (Loss::Outdated | Loss::NoRoom(_))) => {
                self.interruption.set(Some(loss));
                pending().await
            }
            answer => answer,
        }
    }

    /// Sends an op to a node. With `once`, running it a second time could undo a later write.
    pub async fn send(
        &self,
        routes: &Routes,
        link: &Rc<Link>,
        key: &[u8],
        op: &Op,
        value: &[u8],
        once: bool,
    ) -> Result<Reply, Loss> {
        let before = self.sent.replace(self.sent.get() || once);
        let has_room = self.room.borrow().is_some();
        let call = link.call(self.engine.terms(routes, self.deadline), Command::Op(key, op, value), has_room);
        let answer = self.await_answer(link, call).await;
        if once && !matches!(answer, Ok(_) | Err(Loss::Unanswered)) {
            self.sent.set(before);
        }
        self.heed(answer).await
    }
}
