//! The faults, and what each may be blamed for.

use std::rc::Rc;
use std::time::Duration;

use cistern_operator::model::{PodState, slot_id};
use cistern_servermap::timing::{DEADLINE, LEASE_TTL, OPENING_WAIT, PEER_WAIT, SETTLE, TICK, TIMEOUT};
use futures::future::LocalBoxFuture;

use super::Weather;
use super::watch::floods;
use crate::model::{Condition, Process, between, chance, ms, pick};
use crate::site::{Pod, Router, Site};

/// What a fault may cause, besides errors at the routers that it makes suspect.
pub struct Blame {
    /// The slots that may be out of service, or `None` if any slot or router may.
    pub slots: Option<Vec<String>>,
    /// Healthy routers may answer with errors.
    pub errors: bool,
    /// Packets are lost on every router's way to one part, and the router that loses most may find itself cut off.
    pub bad_luck: bool,
    /// What [`floods`] was when it began.
    pub floods: u64,
    /// A router that must turn unready if the fault lasts.
    pub cut_off: Option<Rc<Router>>,
    /// On top of the time that recovery may take.
    pub extra_time: Duration,
}

pub struct Fault {
    site: Rc<Site>,
    pub blame: Blame,
    /// The slot that it is about, if it is about any.
    pub slot: String,
    /// It shows only with large values.
    pub needs_load: bool,
    /// A healthy router must answer a write to the slot within this, if no keys are moving.
    pub fails_over_in: Option<Duration>,
    /// How long it lasts, if that is not to be drawn.
    pub time: Option<Duration>,
    cures: Vec<LocalBoxFuture<'static, ()>>,
    /// How long what it has delayed may still be on its way when it ends.
    aftermath: Duration,
}

fn broken() -> Condition {
    *pick(&[Condition::Lost, Condition::Held, Condition::Refused])
}

fn slow() -> Condition {
    match fastrand::u8(..4) {
        0 => Condition::Delayed(between(20..300)),
        1 => Condition::Delayed(between(300..3000)),
        2 => Condition::Narrow(fastrand::u64(40_000..400_000)),
        _ => Condition::Lossy(fastrand::u32(5..50)),
    }
}

fn any_condition() -> Condition {
    if chance(60) { broken() } else { slow() }
}

impl Fault {
    fn new(site: &Rc<Site>, pod: Option<&Rc<Pod>>) -> Self {
        let blame = Blame {
            slots: Some(Vec::new()),
            errors: false,
            bad_luck: false,
            floods: floods(site),
            cut_off: None,
            extra_time: Duration::ZERO,
        };
        let (slot, (needs_load, fails_over_in, time, cures, aftermath)) =
            (pod.map(|pod| pod.slot.clone()).unwrap_or_default(), Default::default());
        Self { site: site.clone(), blame, slot, needs_load, fails_over_in, time, cures, aftermath }
    }

    fn record(&self, kind: &'static str, storm: bool, victims: std::fmt::Arguments<'_>) {
        let names = ["faults", if storm { "faults in storms" } else { "faults alone" }, kind];
        names.into_iter().for_each(|name| self.site.journal.count(name));
        self.site.journal.event(format_args!("{kind}: with {victims}"));
    }

    /// Crashes a node, which is back with no items before the operator would replace it.
    pub(super) fn short_crash(site: &Rc<Site>, pod: &Rc<Pod>) -> Self {
        let mut fault = Self { time: Some(between(5..100)), ..Self::new(site, Some(pod)) };
        fault.blame_node(pod);
        fault.crash_node(pod);
        fault.record("fault: a node crashes during a copy", false, format_args!("{}", pod.slot));
        fault
    }

    /// Starts a fault at random. Those that take an episode to themselves are left out of a `storm`.
    pub(super) fn draw(weather: &Weather, (router, pod): (Rc<Router>, Option<Rc<Pod>>), storm: bool) -> Self {
        let mut fault = Self::new(&weather.site, pod.as_ref());
        let kind = match (fastrand::u8(..if storm { 86 } else { 100 }), &pod) {
            (0..26, Some(pod)) => fault.of_node(pod),
            (26..40, Some(pod)) => fault.of_link(&router, pod),
            (40..64, _) => fault.of_router(&router),
            (78..82, Some(pod)) => fault.of_operator(pod),
            (82..86, Some(pod)) => fault.of_machine(&router, pod),
            (86..92, Some(pod)) => fault.of_pair(&router, pod),
            (92.., _) => fault.of_routine(weather, &router),
            _ => fault.of_etcd(),
        };
        fault.record(kind, storm, format_args!("{} or {}", router.name, fault.slot));
        fault
    }

    pub async fn end(&mut self, site: &Site) {
        futures::future::join_all(std::mem::take(&mut self.cures)).await;
        site.sim.sleep(self.aftermath).await;
        site.journal.event(format_args!("a fault has ended"));
    }

    fn then(&mut self, cure: impl FnOnce(&Rc<Site>) + 'static) {
        let site = self.site.clone();
        self.cures.push(Box::pin(async move { cure(&site) }));
    }

    /// Spoils the way between two processes, in one direction or in both. `None` is every other.
    fn spoil(&mut self, one: &str, other: Option<&str>, condition: Condition) {
        let ways = [(Some(one), other), (other, Some(one))];
        let ways = *pick(&[&ways[..], &ways[..], &ways[..1], &ways[1..]]);
        self.site.journal.event(format_args!("{condition:?} on {ways:?}"));
        for (from, to) in ways {
            let number = self.site.network.spoil(*from, *to, condition);
            self.then(move |site| site.network.heal(number));
        }
        self.blame.bad_luck |=
            other.is_none() && !one.starts_with("router") && matches!(condition, Condition::Lossy(_));
        self.needs_load |= matches!(condition, Condition::Narrow(_));
        self.aftermath = self.aftermath.max(match condition {
            Condition::Delayed(delay) => delay,
            Condition::Lossy(_) | Condition::Narrow(_) => ms(800),
            _ => Duration::ZERO,
        });
    }

    fn freeze(&mut self, process: Rc<Process>) {
        self.site.sim.freeze(&process, true);
        self.then(move |site| site.sim.freeze(&process, false));
    }

    fn blame_node(&mut self, pod: &Pod) {
        // A pod that was made for a hand-over takes the old slot itself, if that slot's pod goes too soon.
        let resources = self.site.resources.borrow();
        let served = resources
            .each_slot()
            .filter(|(_, slot)| slot.pod == pod.name)
            .map(|(pool, slot)| slot_id(pool, slot).to_string());
        if let Some(slots) = &mut self.blame.slots {
            slots.extend(served.chain([pod.slot.clone()]));
        }
        self.blame.errors |= !self.site.plan.gutters;
    }

    fn blame_anything(&mut self) {
        (self.blame.slots, self.blame.errors) = (None, true);
    }

    /// Whether a router that cannot reach its nodes has a peer to turn to.
    fn has_peers(&self) -> bool {
        self.site.plan.errands && self.site.plan.routers > 1
    }

    fn crash_node(&mut self, pod: &Rc<Pod>) {
        self.site.stop_node(pod, false, PodState::Crashed("Error".into()));
        let pod = pod.clone();
        self.then(move |site| site.start_node(&pod));
    }

    fn halt_router(&mut self, router: &Rc<Router>, crash: bool) {
        [&router.suspect_until, &router.halted_until].iter().for_each(|until| until.set(Duration::MAX));
        if crash {
            self.site.sim.kill(&router.life().process);
            let router = router.clone();
            self.then(move |site| site.restart_router(&router));
        } else {
            self.freeze(router.life().process.clone());
        }
    }

    fn of_node(&mut self, pod: &Rc<Pod>) -> &'static str {
        self.blame_node(pod);
        match fastrand::u8(..13) {
            0..2 => (self.crash_node(pod), "fault: a node crashes").1,
            2..4 => (self.freeze(pod.process.borrow().clone()), "fault: a node freezes").1,
            4 => (self.site.delete_pod(&pod.name), "fault: a pod is deleted").1,
            5..8 => (self.spoil(&pod.name, None, broken()), "fault: a node is cut off").1,
            _ => (self.spoil(&pod.name, None, slow()), "fault: a node is slow").1,
        }
    }

    fn of_link(&mut self, router: &Rc<Router>, pod: &Pod) -> &'static str {
        router.suspect_until.set(Duration::MAX);
        if !self.has_peers() {
            self.blame_node(pod);
        }
        self.spoil(&router.name, Some(&pod.name), any_condition());
        "fault: a link between a router and a node"
    }

    fn of_router(&mut self, router: &Rc<Router>) -> &'static str {
        let (site, kind) = (self.site.clone(), fastrand::u8(..13));
        router.suspect_until.set(Duration::MAX);
        if !self.has_peers() && kind >= 6 {
            self.blame_anything();
        }
        match kind {
            0 => (self.halt_router(router, true), "fault: a router crashes").1,
            1..5 => {
                (self.spoil(&router.name, Some("etcd"), any_condition()), "fault: a link between a router and etcd").1
            }
            5 => {
                let lag = (router.name.clone(), between(20..2500));
                site.etcd.lags.borrow_mut().push(lag.clone());
                self.aftermath = lag.1;
                self.then(move |site| site.etcd.lags.borrow_mut().retain(|other| *other != lag));
                "fault: a router's watch is late"
            }
            6..8 => (self.halt_router(router, false), "fault: a router freezes").1,
            8..10 => (self.spoil(&router.name, None, any_condition()), "fault: all of a router's links").1,
            10 => {
                let delay = DEADLINE + between(100..800);
                let numbers = [
                    site.network.spoil(Some(&router.name), None, Condition::Delayed(delay)),
                    site.network.spoil(None, Some(&router.name), Condition::Lost),
                ];
                (self.time, self.aftermath) = (Some(between(3500..5000)), delay);
                self.then(move |site| numbers.into_iter().for_each(|number| site.network.heal(number)));
                "fault: a router hears nothing, and its requests arrive after their deadlines"
            }
            _ => {
                let condition = broken();
                site.pods.borrow().keys().for_each(|pod| self.spoil(&router.name, Some(pod), condition));
                self.blame.cut_off =
                    (self.has_peers() && super::changes::under_way(&site).is_none()).then(|| router.clone());
                "fault: a router reaches etcd and no node"
            }
        }
    }

    fn of_etcd(&mut self) -> &'static str {
        let (site, kind) = (self.site.clone(), fastrand::u8(..7));
        match kind {
            0..2 => {
                site.etcd.set_leaderless(true);
                self.then(|site| site.etcd.set_leaderless(false));
                "fault: etcd elects a leader"
            }
            2 => (self.spoil("etcd", None, any_condition()), "fault: etcd is cut off or slow").1,
            _ => {
                site.etcd.set_stopped(true, kind >= 5);
                self.then(|site| site.etcd.set_stopped(false, false));
                if kind == 4 {
                    site.sim.kill(&site.operator.borrow());
                    self.then(Site::start_operator);
                }
                ["fault: etcd stops", "fault: etcd and the operator stop", "fault: etcd is wiped"]
                    [usize::from(kind.min(5) - 3)]
            }
        }
    }

    fn of_operator(&mut self, pod: &Pod) -> &'static str {
        let operator = self.site.operator.borrow().clone();
        match fastrand::u8(..5) {
            0 => {
                self.site.sim.kill(&operator);
                self.then(Site::start_operator);
                "fault: the operator crashes"
            }
            1 => (self.freeze(operator), "fault: the operator freezes").1,
            2 => {
                (self.spoil("operator", Some("etcd"), any_condition()), "fault: a link between the operator and etcd").1
            }
            _ => {
                if !self.site.plan.errands || super::changes::under_way(&self.site).is_some() {
                    self.blame_node(pod);
                }
                self.spoil("operator", Some(&pod.name), any_condition());
                "fault: a link between the operator and a node"
            }
        }
    }

    fn of_machine(&mut self, router: &Rc<Router>, pod: &Rc<Pod>) -> &'static str {
        self.blame_node(pod);
        if !self.has_peers() {
            self.blame_anything();
        }
        self.halt_router(router, false);
        self.freeze(pod.process.borrow().clone());
        if chance(40) {
            return "fault: a machine with a router and a node freezes";
        }
        self.site.etcd.freeze_member();
        self.site.etcd.handshake.set(between(20..200));
        // A name server may have been on the machine too.
        self.site.etcd.holds_renewals.set(chance(50));
        // The silent member may cost a write one new connection, and not that member's time-out.
        // It also waits briefly for the frozen router to see the outage, or with copies until that must have.
        let settling =
            if pod.slot.contains("-copies/") || self.site.plan.adopts.is_some() { SETTLE } else { OPENING_WAIT };
        self.fails_over_in = Some(TIMEOUT + PEER_WAIT + self.site.etcd.handshake.get() + TICK + settling);
        self.then(|site| {
            site.etcd.handshake.take();
            site.etcd.holds_renewals.take();
        });
        "fault: a machine with a router, a node and a member of etcd freezes"
    }

    /// Two faults under which an invalidated value must still stay gone.
    fn of_pair(&mut self, router: &Rc<Router>, pod: &Rc<Pod>) -> &'static str {
        let site = self.site.clone();
        self.blame_anything();
        router.suspect_until.set(Duration::MAX);
        // Routers that share no node and no etcd cannot hear of each other, which is the promise's exception.
        let is_witness = |other: &Rc<Pod>| other.slot.starts_with(router.cluster) && other.name != pod.name;
        if chance(60) && super::changes::under_way(&site).is_none() && site.pods.borrow().values().any(is_witness) {
            self.spoil(&router.name, Some("etcd"), broken());
            let others: Vec<_> =
                site.routers.borrow().iter().filter(|other| other.name != router.name).cloned().collect();
            others.iter().for_each(|other| self.spoil(&other.name, Some(&pod.name), Condition::Refused));
            self.time = Some(between(2000..4000));
            return "fault: only a router with no etcd reaches a node";
        }
        self.spoil(&pod.name, None, Condition::Refused);
        router.halted_until.set(Duration::MAX);
        let router = router.clone();
        (self.time, self.blame.extra_time) = (Some(between(500..2000)), LEASE_TTL);
        self.then(move |site| {
            site.sim.kill(&router.life().process);
            site.restart_router(&router);
        });
        "fault: a router crashes in debt"
    }

    /// What is planned or only rude, and still tests the failure protocol.
    fn of_routine(&mut self, weather: &Weather, router: &Rc<Router>) -> &'static str {
        let (site, clients) = (self.site.clone(), &weather.clients);
        match fastrand::u8(..8) {
            0..4 => {
                clients.spawn(clients.clone().delete_blindly(router.clone()));
                let (router, (ended, awaited)) = (router.clone(), tokio::sync::oneshot::channel::<()>());
                clients.spawn(async move {
                    site.sim.sleep(between(100..500)).await;
                    site.roll_router(&router).await;
                    drop(ended);
                });
                (self.time, self.blame.slots) = (Some(ms(500)), None);
                self.cures.push(Box::pin(async { drop(awaited.await) }));
                "fault: a router is rolled"
            }
            4..7 => {
                router.suspect_until.set(Duration::MAX);
                let time = *self.time.insert(between(1500..3000));
                clients.spawn(clients.clone().crowd(router.clone(), time - ms(500)));
                "fault: a crowd of clients holds memory"
            }
            _ => {
                site.image.borrow_mut().push('+');
                (self.blame.slots, self.blame.errors) = (None, !site.plan.gutters);
                // Each node in turn is down for a while, so this ends when the last has had its turn.
                self.cures.push(Box::pin(async move {
                    let is_upgraded =
                        || site.pods.borrow().values().all(|pod| pod.view.borrow().image == *site.image.borrow());
                    site.sim.within(ms(300_000), site.poll_until(is_upgraded)).await;
                }));
                "fault: the nodes are upgraded in place"
            }
        }
    }
}
