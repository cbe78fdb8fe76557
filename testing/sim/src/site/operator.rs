//! The operator's real decisions, with a thin shell for the simulated API server, nodes and etcd.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use cistern_operator::decide::{automatic_warmups, decide};
use cistern_operator::derive::pods::{self, PodStep};
use cistern_operator::derive::{chores, doubts, map, routers_name};
use cistern_operator::model::{Chore, EtcdView, Health, Observed, Resources, Rollout, Timestamp, slots_of};
use cistern_operator::nodes::pace;
use cistern_protocol::link::Probe;
use cistern_servermap::etcd::{Error, Mirror};
use cistern_servermap::timing::CONFIRM_INTERVAL;
use cistern_servermap::{Incarnation, ServerMap, SlotId};
use futures::future::{Either, select};
use kube::ResourceExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use super::{NAMESPACE, Site};
use crate::model::{Process, Session, Socket, ms};

const TICK: Duration = ms(400);
const SETTLE: Duration = ms(15);
const FIRST_LOOK: Duration = ms(1500);

struct Orders {
    map: ServerMap,
    forgivable: Vec<(SlotId, Incarnation)>,
    doubts: BTreeSet<SlotId>,
}

/// One run of the operator. All that it keeps here is lost when it is killed.
struct Operator {
    site: Rc<Site>,
    process: Rc<Process>,
    changed: Notify,
    /// By each pod's name and address. `None` until its first probe has ended.
    health: RefCell<BTreeMap<(String, String), Option<Health>>>,
    /// Each with whether it is done.
    chores: RefCell<BTreeMap<Chore, Rc<Cell<bool>>>>,
    view: RefCell<Option<EtcdView>>,
    /// etcd's origin and each outage's name, with when they were first seen.
    origin: Cell<Option<(Option<u64>, Duration)>>,
    outages: RefCell<BTreeMap<u64, Duration>>,
    orders: RefCell<Option<Orders>>,
    ordered: Notify,
}

impl Site {
    pub fn start_operator(self: &Rc<Self>) {
        let process = self.sim.process("operator");
        self.sim.kill(&self.operator.replace(process.clone()));
        self.observed_well.set(false);
        let (changed, health, chores, view, origin, outages, orders, ordered) = Default::default();
        let operator =
            Operator { site: self.clone(), process, changed, health, chores, view, origin, outages, orders, ordered };
        let operator = Rc::new(operator);
        self.sim.spawn(&operator.process, operator.clone().follow_etcd());
        self.sim.spawn(&operator.process.clone(), operator.run_rounds());
    }
}

async fn ask(socket: &mut Socket, command: &[u8]) -> io::Result<Vec<u8>> {
    socket.write_all(command).await?;
    let mut line = Vec::with_capacity(64);
    while !line.ends_with(b"\n") {
        if socket.read_buf(&mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(line)
}

impl Operator {
    fn date(&self) -> Timestamp {
        Timestamp::from_millisecond(self.site.sim.date() as i64).expect("the date is in range")
    }

    async fn run_rounds(self: Rc<Self>) {
        let sim = &self.site.sim;
        self.observe();
        let has_looked = || self.view.borrow().is_some() && self.health.borrow().values().all(Option::is_some);
        sim.within(FIRST_LOOK, self.site.poll_until(has_looked)).await;
        loop {
            self.round();
            sim.within(TICK, self.changed.notified()).await;
            sim.sleep(SETTLE).await;
        }
    }

    fn observe(self: &Rc<Self>) -> Observed {
        let (site, now) = (&self.site, self.site.sim.now());
        let pods: BTreeMap<_, _> =
            site.pods.borrow().iter().map(|(name, pod)| (name.clone(), pod.view.borrow().clone())).collect();
        let health = &mut *self.health.borrow_mut();
        let targets = pods.iter().filter_map(|(name, pod)| Some((name.clone(), pod.address?.to_string())));
        let targets = Vec::from_iter(targets);
        health.retain(|target, _| targets.contains(target));
        for target in targets {
            health.entry(target).or_insert_with_key(|target| {
                site.sim.spawn(&self.process, self.clone().probe(target.clone()));
                None
            });
        }
        let routers = site.routers.borrow();
        let ready: Vec<_> = routers.iter().filter(|router| router.unready().is_none()).collect();
        let rollout = |cluster: &cistern_crds::FrontendCluster| {
            let ready = ready.iter().filter(|router| Some(router.cluster) == cluster.metadata.name.as_deref()).count();
            (routers_name(cluster), Rollout { replicas: ready as u32, ready: ready as u32, settled: true })
        };
        let aged = |view: &EtcdView| EtcdView {
            age: self.origin.get().map_or(Duration::ZERO, |(_, since)| now - since),
            outage_ages: view
                .live
                .outages
                .iter()
                .map(|(slot, it)| (slot.clone(), now - self.outages.borrow()[&it.name]))
                .collect(),
            ..view.clone()
        };
        Observed {
            now: self.date(),
            default_image: site.image.borrow().clone(),
            one_machine: true,
            health: health.iter().filter_map(|((name, _), health)| Some((name.clone(), (*health)?))).collect(),
            rollouts: site.resources.borrow().clusters.iter().map(rollout).collect(),
            ready_routers: ready.iter().map(|router| router.name.clone()).collect(),
            etcd: self.view.borrow().as_ref().map(aged),
            done: self.chores.borrow().iter().filter(|(_, done)| done.get()).map(|(chore, _)| chore.clone()).collect(),
            pods,
            ..Observed::default()
        }
    }

    fn round(self: &Rc<Self>) {
        let (site, observed) = (&self.site, self.observe());
        let answers = |pod| observed.health.get(pod).is_some_and(|health| health.failures == 0);
        site.observed_well.set(observed.pods.keys().all(answers) && observed.current_etcd().is_some());
        let decision = decide(&site.resources.borrow(), &observed);
        decision
            .notices
            .iter()
            .for_each(|notice| site.journal.event(format_args!("{}: {}", notice.name, notice.message)));
        let mut resources: Resources = decision.resources;
        resources.pools.retain(|pool| pool.metadata.deletion_timestamp.is_none() || !slots_of(pool).is_empty());
        let (due, superseded) = automatic_warmups(&resources);
        resources.warmups.retain(|warmup| !superseded.contains(&warmup.name_any()));
        for mut warmup in due {
            warmup.metadata.creation_timestamp = serde_json::from_value(serde_json::json!(observed.now)).ok();
            resources.warmups.push(warmup);
        }

        let map =
            ServerMap { epoch: map::next_epoch(&resources, observed.etcd.as_ref()), ..map::server_map(&resources) };
        let (forgivable, doubts) = (chores::forgivable(&resources, &observed), doubts(&resources, &observed));
        self.orders.replace(Some(Orders { map, forgivable, doubts }));
        self.ordered.notify_one();
        let (wanted, running) = (chores::wanted(&resources, &observed), &mut *self.chores.borrow_mut());
        running.retain(|chore, _| wanted.contains(chore));
        for chore in wanted {
            running.entry(chore).or_insert_with_key(|chore| {
                let done = Rc::default();
                site.sim.spawn(&self.process, self.clone().run_chore(chore.clone(), Rc::clone(&done)));
                done
            });
        }
        for step in pods::steps(&resources, &observed) {
            match step {
                PodStep::Create(pool, slot) => site.create_pod(pool, slot),
                PodStep::Upgrade(slot) => site.upgrade_pod(slot),
                PodStep::Mark { pod, mark } => site.mark_pod(pod, &mark),
                PodStep::Delete { pod, .. } => site.delete_pod(pod),
            }
        }
        // The garbage collector takes the pods of a pool that has gone.
        let is_owned = |pool: &Option<String>| resources.pools.iter().any(|it| it.metadata.name == *pool);
        observed.pods.iter().filter(|(_, pod)| !is_owned(&pod.pool)).for_each(|(name, _)| site.delete_pod(name));
        site.resources.replace(resources);
    }

    async fn probe(self: Rc<Self>, target: (String, String)) {
        let (sim, mut health, mut connection) = (&self.site.sim, Health::default(), None);
        loop {
            let (before, asked) = (health, sim.now());
            let probe = async {
                let mut socket = match connection.take() {
                    Some(socket) => socket,
                    None => self.site.network.connect(&self.process, &target.1).await?,
                };
                let probe = Probe::parse(&ask(&mut socket, Probe::REQUEST).await?).ok_or(io::ErrorKind::InvalidData)?;
                Ok::<_, io::Error>((probe, socket))
            };
            health = match sim.within(pace::TIMEOUT, probe).await {
                Some(Ok((probe, socket))) => {
                    connection = Some(socket);
                    health.answered(probe, self.date())
                }
                failure => health.failed(failure.is_some()),
            };
            match self.health.borrow_mut().get_mut(&target) {
                Some(shown) => *shown = Some(health),
                None => return,
            }
            if pace::is_news(&before, &health) {
                self.changed.notify_one();
            }
            match &mut connection {
                Some(socket) => drop(sim.within(pace::INTERVAL, socket.read_u8()).await),
                None => sim.sleep(pace::pause(&health, sim.now() - asked)).await,
            }
        }
    }

    /// It stops when the round no longer holds `done`.
    async fn run_chore(self: Rc<Self>, chore: Chore, done: Rc<Cell<bool>>) {
        let (site, is_wanted) = (&self.site, || Rc::strong_count(&done) > 1);
        let attempt = async || {
            let mut socket = site.network.connect(&self.process, &chore.address).await.ok()?;
            let probe = Probe::parse(&ask(&mut socket, Probe::REQUEST).await.ok()?)?;
            (format!("{:016x}", probe.identity) == chore.identity && is_wanted()).then_some(())?;
            if chore.command == chores::LEAVE {
                return site.release_pod(&chore.address).then_some(());
            }
            site.losses.update(|count| count + 1);
            (ask(&mut socket, format!("{}\r\n", chore.command).as_bytes()).await.ok()? == b"OK\r\n").then_some(())
        };
        while is_wanted() && site.sim.within(ms(2000), attempt()).await.flatten().is_none() {
            site.sim.sleep(ms(if chore.command == chores::LEAVE { 100 } else { 1000 })).await;
        }
        site.journal.event(format_args!("{} at {} has ended", chore.command, chore.address));
        done.set(true);
        self.changed.notify_one();
    }

    async fn follow_etcd(self: Rc<Self>) {
        loop {
            let Err(error) = self.session().await;
            self.view.borrow_mut().iter_mut().for_each(|view| view.current = false);
            self.origin.set(None);
            if !matches!(error, Error::Timeout) {
                self.site.sim.sleep(ms(100)).await;
            }
        }
    }

    async fn session(&self) -> Result<std::convert::Infallible, Error> {
        let (sim, mut mirror) = (&self.site.sim, Mirror::over(self.site.etcd.session(&self.process), NAMESPACE).await?);
        self.orders.take();
        let mut confirm_at = sim.now();
        loop {
            self.show(&mirror);
            let (watched, ordered) = (mirror.next(), self.ordered.notified());
            let woken = async {
                if let Either::Left((result, _)) = select(pin!(watched), pin!(ordered)).await { result } else { Ok(()) }
            };
            match sim.within(confirm_at.saturating_sub(sim.now()), woken).await {
                Some(result) => result?,
                None => {
                    confirm_at = sim.now() + CONFIRM_INTERVAL;
                    mirror.confirm().await?;
                }
            }
            let orders = self.orders.take();
            if let Some(orders) = orders {
                self.obey(&mut mirror, orders).await?;
            }
        }
    }

    fn show(&self, mirror: &Mirror<Session>) {
        let now = self.site.sim.now();
        let since = self.origin.get().filter(|(origin, _)| origin.is_none() || *origin == mirror.origin);
        self.origin.set(Some((mirror.origin, since.map_or(now, |(_, since)| since))));
        let view = &mut *self.view.borrow_mut();
        if !view.as_ref().is_some_and(|old| old.current && old.map == mirror.map && old.live == mirror.live) {
            let (known, live) = (self.outages.take(), mirror.live.clone());
            self.outages
                .replace(live.outages.values().map(|it| (it.name, *known.get(&it.name).unwrap_or(&now))).collect());
            if view.as_ref().is_none_or(|old| old.live.debts != live.debts) {
                let debts: Vec<_> = live
                    .each_debt()
                    .map(|(slot, by)| format!("{slot} by {}", live.routers.get(&by).map_or("one gone", |it| &it.name)))
                    .collect();
                self.site.journal.event(format_args!("debts: {debts:?}"));
            }
            *view = Some(EtcdView { current: true, map: mirror.map.clone(), live, ..EtcdView::default() });
            self.changed.notify_one();
        }
    }

    async fn obey(&self, mirror: &mut Mirror<Session>, orders: Orders) -> Result<(), Error> {
        let site = &self.site;
        if !mirror.map.as_ref().is_some_and(|map| map.same_routes(&orders.map)) {
            let epoch = orders.map.epoch.max(mirror.map.as_ref().map_or(0, |map| map.epoch) + 1);
            let changes = orders.map.pools.iter().filter_map(|pool| Some((&pool.name, pool.change.as_ref()?.phase)));
            let handovers = orders.map.clusters.iter().filter_map(|it| Some((&it.name, it.handover.as_ref()?.phase)));
            let adoptions = orders
                .map
                .pools
                .iter()
                .filter_map(|it| Some((&it.adoption.as_ref()?.fleet, it.adoption.as_ref()?.phase)));
            site.journal
                .event(format_args!("map {epoch}: {:?}", Vec::from_iter(changes.chain(handovers).chain(adoptions))));
            site.publishing.notify_waiters();
            mirror.publish(&ServerMap { epoch, term: 1, ..orders.map }).await?;
        }
        if mirror.doubts != orders.doubts {
            mirror.doubt(&orders.doubts).await?;
        }
        for (slot, debtor) in orders.forgivable {
            if mirror.live.owes(debtor, &slot) {
                site.journal.count("the operator settles a dead router's debt");
                mirror.forgive_debt(&slot, debtor).await?;
            }
        }
        Ok(())
    }
}
