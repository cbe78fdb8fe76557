//! Breaks things and changes the specs, and watches that what is healthy stays in service and that all recovers.
//!
//! A run is a series of episodes, each with at most one fault and one planned change, and a storm with many faults.

mod adoptions;
mod changes;
mod faults;
mod watch;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::timing::ROUTERS_ROLL_CALL;
use futures::future::{join, join_all, select};

use crate::clients::Clients;
use crate::model::{between, chance, ms, pick};
use crate::site::{Pod, Router, Site};
use faults::Fault;

const EPISODES: usize = 8;
/// Some storms are short and heavy, and some long, with faults that come and go quickly: how many faults, within how many
/// milliseconds, and for up to how long most last.
const STORMS: [(usize, u64, u64); 2] = [(32, 5000, 900), (600, 25_000, 150)];
/// The operator's back-offs add up in a storm, and after a wipe it waits 10 s for the routers.
const AFTER_A_STORM: Duration = ms(180_000);

struct Weather {
    site: Rc<Site>,
    clients: Rc<Clients>,
}

/// Starts the site, and says whether it came to serve.
pub async fn dawn(site: &Rc<Site>) -> bool {
    site.start();
    let is_ready = || watch::disorder(site).or(changes::under_way(site)).is_none();
    let started = site.sim.within(ms(20_000), site.poll_until(is_ready)).await.is_some();
    if !started {
        site.journal.fail("", format_args!("the site did not start: {:?}", watch::disorder(site)));
    }
    started
}

pub async fn play(site: Rc<Site>, storms: bool) {
    if !dawn(&site).await {
        return;
    }
    let weather = Weather { clients: Clients::start(&site), site };
    weather.clients.spawn(watch::bounds(weather.site.clone()));
    weather.site.sim.sleep(ms(500)).await;
    for episode in 0..EPISODES {
        if storms && episode == EPISODES - 1 {
            weather.storm().await;
        }
        weather.episode().await;
    }
}

impl Weather {
    /// A router and a pod for a fault to strike. Mostly the router uses that pod.
    fn victims(&self) -> (Rc<Router>, Option<Rc<Pod>>) {
        let (router, pods) = (pick(&self.site.routers.borrow()).clone(), self.site.pods.borrow());
        if self.site.adoption_step().is_some() && chance(45) {
            return (router, Some(pick(&self.site.old_servers.borrow()).clone()));
        }
        let likely = pods.values().filter(|pod| pod.slot.starts_with(router.cluster) || chance(40));
        let pod = fastrand::choice(Vec::from_iter(likely)).cloned();
        (router, pod)
    }

    fn newest_pod(&self) -> Rc<Pod> {
        self.site.pods.borrow().values().max_by_key(|pod| pod.born).expect("a site has pods").clone()
    }

    async fn episode(&self) {
        if self.site.plan.gutters && chance(2) {
            self.evict_with_no_room().await;
            return self.await_changes().await;
        }
        let (sim, changes) = (&self.site.sim, chance(if self.site.plan.adopts.is_some() { 75 } else { 45 }));
        let suffer = async {
            if changes && chance(15) {
                // A copy is over in milliseconds, so a fault that is left to chance seldom meets one.
                let copy_begins = async {
                    while !changes::is_copying(&self.site) {
                        self.site.publishing.notified().await;
                    }
                };
                if sim.within(ms(3000), copy_begins).await.is_some() {
                    self.suffer(changes, Some(self.newest_pod())).await;
                }
                return;
            }
            if changes {
                // A fault does most harm just as a map spreads.
                for _ in 0..fastrand::u8(..4) {
                    sim.within(ms(1500), self.site.publishing.notified()).await;
                }
                sim.sleep(between(0..10)).await;
            }
            if !changes || chance(55) {
                self.suffer(changes, None).await;
            }
        };
        join(
            async {
                if changes {
                    self.change().await
                }
            },
            suffer,
        )
        .await;
        self.await_changes().await;
        // Long enough for an old value to be read after its second is up.
        sim.sleep(between(600..1600)).await;
    }

    /// One fault, from its start until everything has recovered. It is a short crash of `doomed`, if that is given.
    async fn suffer(&self, changing: bool, doomed: Option<Rc<Pod>>) {
        let (site, excuses, cluster) = (&self.site, &self.clients.excuses, *pick(self.site.plan.clusters()));
        let (losses, relapses, service) = (site.losses.get(), watch::relapses(site), site.service(cluster));
        let overflows = site.journal.total("a spool overflows");
        let (victims, is_harmless) = (self.victims(), Rc::new(Cell::new(false)));
        for (key, _) in victims.1.iter().flat_map(|pod| [(); 2].map(|()| site.key_on(&pod.slot, "ambushed"))).flatten()
        {
            let (harmless, time) = (is_harmless.clone(), between(2000..5000));
            self.clients.spawn(self.clients.clone().ambush(
                victims.0.clone(),
                key,
                time,
                Rc::new(move || harmless.get()),
            ));
        }
        site.sim.sleep(between(2..20)).await;
        excuses.fault.begin();
        excuses.abandoned_before.set(self.clients.abandoned_connections());
        let time = if chance(15) { between(4500..9000) } else { between(20..2600) };
        let mut fault = match doomed {
            Some(pod) => Fault::short_crash(site, &pod),
            None => Fault::draw(self, victims, false),
        };
        let time = fault.time.unwrap_or(time);
        is_harmless.set(!changing && fault.blame.slots.as_ref().is_some_and(Vec::is_empty));
        if fault.blame.errors {
            excuses.errors.begin();
        }
        if fault.blame.bad_luck {
            excuses.bad_luck.begin();
        }
        if fault.needs_load {
            self.clients.spawn(self.clients.clone().haul(fault.slot.clone(), time));
        }
        if let Some(limit) = fault.fails_over_in.filter(|_| !changing) {
            self.clients.spawn(self.clients.clone().time_failover(fault.slot.clone(), limit));
        }
        let (flushes, pounds, slot) = (chance(5), chance(if site.plan.gutters { 10 } else { 50 }), fault.slot.clone());
        let visit = async {
            site.sim.sleep(time.mul_f64(fastrand::f64() / 2.0)).await;
            if flushes {
                self.clients.clone().flush(cluster).await;
            } else if chance(6) {
                self.clients.clone().delete_in_bulk(cluster).await;
            }
            self.clients.hold_off(cluster).await
        };
        let endure = async {
            site.sim.within(time, watch::healthy_parts(site, &fault.blame)).await;
            watch::cut_off_router(site, &fault.blame, time);
            fault.end(site).await;
            let limit = || watch::recovery_limit(site, relapses) + fault.blame.extra_time;
            select(Box::pin(watch::recovery(site, limit)), Box::pin(watch::healthy_parts(site, &fault.blame))).await;
        };
        let pound = async {
            if pounds {
                self.clients.pound(&slot).await;
            }
            std::future::pending::<()>().await;
        };
        let (held, _) = join(visit, select(Box::pin(endure), Box::pin(pound))).await;
        is_harmless.set(false);
        let is_kept = site.losses.get() == losses && site.journal.total("a spool overflows") == overflows;
        // An old server keeps no hold-offs.
        if is_kept && site.plan.adopts.is_none() && !changing && !flushes && site.service(cluster) == service {
            self.clients.check_hold_offs(cluster, &held).await;
        }
        self.clear_excuses();
    }

    async fn storm(&self) {
        let (site, excuses) = (&self.site, &self.clients.excuses);
        site.journal.event(format_args!("a storm begins"));
        [&excuses.fault, &excuses.storm, &excuses.errors].iter().for_each(|excuse| excuse.begin());
        let ((count, span, length), wipes) = (*pick(&STORMS), site.journal.total("fault: etcd is wiped"));
        let strike = async |_| {
            site.sim.sleep(between(0..span)).await;
            let mut fault = Fault::draw(self, self.victims(), true);
            site.sim.sleep(if fastrand::usize(..count) < 4 { between(0..6000) } else { between(0..length) }).await;
            fault.end(site).await;
        };
        join(join_all((0..count).map(strike)), async {
            if chance(50) {
                self.change().await
            }
        })
        .await;
        watch::recovery(site, || AFTER_A_STORM).await;
        // Several dead routers outvote a living one until their leases end, so the next fault would not be alone.
        site.poll_until(|| !site.lists_dead_routers()).await;
        // After a wipe etcd lists no dead router, but the living ones wait for it, and no outage settles meanwhile.
        if site.journal.total("fault: etcd is wiped") > wipes {
            site.sim.sleep(ROUTERS_ROLL_CALL).await;
        }
        self.clients.renew_keys();
        self.clear_excuses();
        self.await_changes().await;
    }

    fn clear_excuses(&self) {
        let (now, excuses) = (self.site.sim.now(), &self.clients.excuses);
        self.site.journal.event(format_args!("all has recovered"));
        [&excuses.fault, &excuses.storm, &excuses.errors, &excuses.bad_luck].iter().for_each(|excuse| excuse.end(now));
        for router in self.site.routers.borrow().iter() {
            [&router.suspect_until, &router.halted_until].iter().for_each(|until| until.update(|until| until.min(now)));
        }
    }
}
