//! etcd as its clients meet it: across the network, with watches that lag, elections, stops and wipes.
//!
//! `tests/sim/etcd.rs` runs the same tests on this and on a real one.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use cistern_servermap::etcd::Error;
use cistern_servermap::etcd::member::{Entry, Member, Transaction, Update};
use futures::future::{Either, LocalBoxFuture, select};
use tokio::sync::{Notify, oneshot};

use super::keyspace::Keyspace;
use super::{Network, Process, between, chance, ms};

/// etcd looks for expired leases this often.
const EXPIRY_CHECK: Duration = ms(500);
/// A new leader gives every lease this long on top of its TTL.
const LEADERS_GRACE: Duration = ms(1000);

pub struct Etcd {
    pub process: Rc<Process>,
    network: Rc<Network>,
    data: RefCell<Keyspace>,
    watches: RefCell<Vec<Weak<Watch>>>,
    /// Counts its stops. A session ends with the run that it began in.
    run: Cell<u64>,
    stopped: Cell<u32>,
    leaderless: Cell<u32>,
    /// Counts the members that have frozen. A session gets no answer once the one that it began with has.
    frozen: Cell<u64>,
    /// What a name lookup, TLS and the password check add to a new session.
    pub handshake: Cell<Duration>,
    /// Renewals get no answer, as at a follower that cannot look up the leader's name.
    pub holds_renewals: Cell<bool>,
    /// The processes whose watches are late, and by how much.
    pub lags: RefCell<Vec<(String, Duration)>>,
}

struct Watch {
    prefix: String,
    client: Rc<Process>,
    /// Each with when it is sent.
    updates: RefCell<VecDeque<(Duration, Update)>>,
    changed: Notify,
}

type Renewal = LocalBoxFuture<'static, Result<(), Error>>;

pub struct Session {
    etcd: Rc<Etcd>,
    client: Rc<Process>,
    run: u64,
    member: u64,
    watch: Option<Rc<Watch>>,
    /// When the first update arrives, once it has been sent.
    arrival: Option<Duration>,
    renewal: Rc<RefCell<Option<Renewal>>>,
}

impl Etcd {
    pub fn start(network: &Rc<Network>) -> Rc<Self> {
        let (data, watches, run, stopped, leaderless, frozen, handshake, holds_renewals, lags) = Default::default();
        let (process, network) = (network.sim.process("etcd"), network.clone());
        let etcd = Rc::new(Self {
            process,
            network,
            data,
            watches,
            run,
            stopped,
            leaderless,
            frozen,
            handshake,
            holds_renewals,
            lags,
        });
        let expiring = etcd.clone();
        etcd.network.sim.spawn(&etcd.process, async move {
            loop {
                expiring.network.sim.sleep(EXPIRY_CHECK).await;
                expiring.expire_leases();
            }
        });
        etcd
    }

    pub fn session(self: &Rc<Self>, client: &Rc<Process>) -> Session {
        let (run, member) = (self.run.get(), self.frozen.get());
        Session {
            etcd: self.clone(),
            client: client.clone(),
            run,
            member,
            watch: None,
            arrival: None,
            renewal: Rc::default(),
        }
    }

    /// Freezes a follower that every client happens to be using. The other members take new sessions.
    pub fn freeze_member(&self) {
        self.frozen.update(|count| count + 1);
    }

    pub fn keys_under(&self, prefix: &str) -> Vec<String> {
        self.data.borrow().under(prefix).map(|(key, _)| key[prefix.len()..].to_owned()).collect()
    }

    /// Calls wait until there is a leader again.
    pub fn set_leaderless(&self, leaderless: bool) {
        self.leaderless.update(|count| if leaderless { count + 1 } else { count - 1 });
        self.extend_leases();
    }

    /// Connections are closed and refused until it is started.
    pub fn set_stopped(&self, stopped: bool, wiped: bool) {
        self.stopped.update(|count| if stopped { count + 1 } else { count - 1 });
        self.run.update(|run| run + 1);
        self.watches.take().iter().filter_map(Weak::upgrade).for_each(|watch| watch.changed.notify_one());
        if wiped {
            self.data.take();
        }
        self.extend_leases();
    }

    fn extend_leases(&self) {
        self.data
            .borrow_mut()
            .leases
            .values_mut()
            .for_each(|(ttl, end)| *end = self.network.sim.now() + *ttl + LEADERS_GRACE);
    }

    fn expire_leases(&self) {
        let leases = self.data.borrow().leases.clone();
        for (lease, _) in leases.iter().filter(|(_, (_, end))| *end <= self.network.sim.now()) {
            if self.stopped.get() + self.leaderless.get() == 0 {
                let changes = self.data.borrow_mut().revoke(*lease);
                self.announce(&changes.unwrap_or_default());
            }
        }
    }

    fn announce(&self, changes: &[Entry]) {
        self.watches.borrow_mut().retain(|watch| {
            let Some(watch) = watch.upgrade() else { return false };
            let changes: Vec<_> =
                changes.iter().filter(|entry| entry.key.starts_with(watch.prefix.as_bytes())).cloned().collect();
            if !changes.is_empty() {
                self.queue(&watch, Update::Changes(changes));
            }
            true
        });
    }

    fn queue(&self, watch: &Watch, update: Update) {
        let lag = self.lags.borrow().iter().find(|(name, _)| *name == watch.client.name).map(|(_, lag)| *lag);
        let lag = lag.unwrap_or_else(|| if chance(25) { between(1..12) } else { Duration::ZERO });
        watch.updates.borrow_mut().push_back((self.network.sim.now() + lag, update));
        watch.changed.notify_one();
    }
}

fn closed() -> Error {
    Error::Setup("the connection to etcd has closed".into())
}

impl Session {
    /// Never returns if the session's member is frozen.
    async fn reach_member(&self) {
        if self.member != self.etcd.frozen.get() {
            pending::<()>().await;
        }
    }

    /// Once a request is on its way, it takes effect whether or not its caller is still waiting.
    async fn call<T: 'static>(&self, effect: impl FnOnce(&Etcd) -> Result<T, Error> + 'static) -> Result<T, Error> {
        let (etcd, client, run, (answer, answered)) =
            (self.etcd.clone(), self.client.clone(), self.run, oneshot::channel());
        let network = &self.etcd.network;
        self.reach_member().await;
        while network.latency(&client, &etcd.process).is_none() {
            network.carry(&client, &etcd.process).await.map_err(|_| closed())?;
        }
        let serve = async move {
            etcd.network.carry(&client, &etcd.process).await.map_err(|_| closed())?;
            while etcd.leaderless.get() > 0 {
                etcd.network.sim.sleep(ms(50)).await;
            }
            let result = if etcd.stopped.get() > 0 || etcd.run.get() != run { Err(closed()) } else { effect(&etcd) };
            etcd.network.carry(&etcd.process, &client).await.map_err(|_| closed())?;
            result
        };
        network.sim.spawn(&self.etcd.process, async { drop(answer.send(serve.await)) });
        answered.await.map_err(|_| closed())?
    }

    async fn watched(&mut self) -> Result<Update, Error> {
        let (watch, network) = (self.watch.as_ref().ok_or(Error::WatchEnded)?, &self.etcd.network);
        while self.etcd.run.get() == self.run {
            self.reach_member().await;
            let (first, now) = (watch.updates.borrow().front().map(|(sent, _)| *sent), network.sim.now());
            match (first, self.arrival) {
                (None, _) => watch.changed.notified().await,
                (Some(_), Some(arrival)) if arrival <= now => {
                    self.arrival = None;
                    return Ok(watch.updates.borrow_mut().pop_front().expect("there is an update").1);
                }
                (Some(_), Some(arrival)) => network.sim.sleep(arrival - now).await,
                (Some(sent), None) => match network.latency(&self.etcd.process, &self.client) {
                    Some(latency) => self.arrival = Some(sent + latency),
                    None => network.carry(&self.etcd.process, &self.client).await.map_err(|_| closed())?,
                },
            }
        }
        Err(Error::WatchEnded)
    }
}

impl Member for Session {
    type Sleep = LocalBoxFuture<'static, ()>;

    fn sleep(&self, time: Duration) -> Self::Sleep {
        Box::pin(self.etcd.network.sim.sleep(time))
    }

    async fn watch(&mut self, prefix: &str) -> Result<(Vec<Entry>, i64), Error> {
        let watch = Watch {
            prefix: prefix.into(),
            client: self.client.clone(),
            updates: RefCell::default(),
            changed: Notify::new(),
        };
        let watch = self.watch.insert(Rc::new(watch)).clone();
        self.sleep(self.etcd.handshake.get()).await;
        self.call(move |etcd| {
            etcd.watches.borrow_mut().push(Rc::downgrade(&watch));
            let data = etcd.data.borrow();
            Ok((data.under(&watch.prefix).map(|(_, entry)| entry.clone()).collect(), data.revision))
        })
        .await
    }

    async fn next(&mut self) -> Result<Update, Error> {
        // The renewal stays in its place while it is awaited, since this call may be cancelled.
        let renewal = self.renewal.clone();
        let renewed = poll_fn(|context| {
            renewal.borrow_mut().as_mut().map_or(Poll::Pending, |renewal| renewal.as_mut().poll(context))
        });
        match select(renewed, pin!(self.watched())).await {
            Either::Left((result, _)) => {
                renewal.take();
                result.map(|()| Update::Renewed)
            }
            Either::Right((update, _)) => update,
        }
    }

    async fn request_progress(&mut self) -> Result<(), Error> {
        let (watch, etcd) = (self.watch.as_ref().ok_or(Error::WatchEnded)?, &self.etcd);
        if watch.updates.borrow().is_empty() && etcd.network.latency(&self.client, &etcd.process).is_some() {
            etcd.queue(watch, Update::Progress(etcd.data.borrow().revision));
        }
        Ok(())
    }

    async fn revision(&mut self, _: &str) -> Result<i64, Error> {
        self.call(|etcd| Ok(etcd.data.borrow().revision)).await
    }

    async fn transact(&mut self, transaction: Transaction) -> Result<(bool, i64), Error> {
        self.call(|etcd| {
            let (held, changes) = etcd.data.borrow_mut().transact(transaction)?;
            etcd.announce(&changes);
            Ok((held, etcd.data.borrow().revision))
        })
        .await
    }

    async fn grant(&mut self, ttl: Duration) -> Result<i64, Error> {
        self.call(move |etcd| {
            let lease = fastrand::i64(1..);
            etcd.data.borrow_mut().leases.insert(lease, (ttl, etcd.network.sim.now() + ttl));
            Ok(lease)
        })
        .await
    }

    fn request_renewal(&mut self, lease: i64) {
        let stream = Session { run: self.run, member: self.member, ..self.etcd.session(&self.client) };
        let renew = move |etcd: &Etcd| {
            let (data, now) = (&mut *etcd.data.borrow_mut(), etcd.network.sim.now());
            let (ttl, end) = data.leases.get_mut(&lease).filter(|(_, end)| *end > now).ok_or(Error::LeaseExpired)?;
            *end = now + *ttl;
            Ok(())
        };
        self.renewal.replace(Some(Box::pin(async move {
            if stream.etcd.holds_renewals.get() { pending().await } else { stream.call(renew).await }
        })));
    }

    async fn revoke(&mut self, lease: i64) -> Result<(), Error> {
        self.call(move |etcd| {
            let changes = etcd.data.borrow_mut().revoke(lease)?;
            etcd.announce(&changes);
            Ok(())
        })
        .await
    }
}
