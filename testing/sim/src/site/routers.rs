//! Router pods, and the Services that lead to them.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use cistern_crds::Service;
use cistern_operator::derive::router_tuning_arguments;
use cistern_router::config::Tuning;
use cistern_router::core::{self, Board, Engine, Stage};
use cistern_router::host::{Host, Moment, Stream, Timer};
use cistern_router::serve::{Door, Visitor, Worker};
use cistern_servermap::etcd::Mirror;
use clap::Parser;
use futures::future::LocalBoxFuture;

use super::{NAMESPACE, Site};
use crate::model::{self, Network, Process, ms, pick};

/// Small, so that the workloads reach them. Each is for one thread.
pub const SPOOL_SIZE: usize = 16 << 10;
pub const BUFFER_SIZE: usize = 2 << 20;
const DRAIN_TIMEOUT: Duration = ms(10_000);

pub struct Router {
    pub name: String,
    pub cluster: &'static str,
    /// It is being rolled, and is out of its Service.
    pub leaving: Cell<bool>,
    /// The end of the last time in which it was at fault, or `Duration::MAX` during one.
    pub suspect_until: Cell<Duration>,
    /// The same for the times in which it did not run at all.
    pub halted_until: Cell<Duration>,
    pub life: RefCell<Rc<Life>>,
}

/// One run of a router's process.
pub struct Life {
    pub process: Rc<Process>,
    pub board: Arc<Board>,
    pub workers: Vec<Rc<Worker>>,
}

struct Machine {
    network: Rc<Network>,
    process: Rc<Process>,
}

struct Alarm(model::Timer, Rc<Process>);

impl Timer for Alarm {
    fn poll_until(&mut self, context: &mut Context<'_>, moment: Moment) -> Poll<()> {
        self.0.poll_until(context, self.1.time_of(moment))
    }
}

impl Host for Machine {
    fn now(&self) -> Moment {
        self.process.moment(self.network.sim.now())
    }

    fn unix_millis(&self) -> u64 {
        self.process.date(self.network.sim.now())
    }

    fn timer(&self) -> Box<dyn Timer> {
        Box::new(Alarm(self.network.sim.timer(), self.process.clone()))
    }

    fn spawn(&self, task: LocalBoxFuture<'static, ()>) {
        self.network.sim.spawn_boxed(&self.process, task);
    }

    fn dial<'a>(&'a self, address: &'a str) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let socket = self.network.connect(&self.process, address).await?;
            socket.reset_on_close();
            Ok(Box::new(socket) as Box<dyn Stream>)
        })
    }
}

impl Router {
    pub fn life(&self) -> Rc<Life> {
        self.life.borrow().clone()
    }

    /// Why it fails its readiness probe, if it does.
    pub fn unready(&self) -> Option<String> {
        let life = self.life();
        if life.process.is_dead() { Some("it is not running".into()) } else { life.board.unready() }
    }

    /// The address of its port for its own cluster's clients, or for guests.
    pub fn address(&self, guests: bool) -> String {
        format!("{}:{guests}", self.name)
    }
}

impl Site {
    pub fn add_router(self: &Rc<Self>, cluster: &'static str) -> Rc<Router> {
        self.addresses.update(|count| count + 1);
        let name = format!("router-{cluster}{}", self.addresses.get());
        let (life, (leaving, suspect_until, halted_until)) = (self.begin_life(&name, cluster), Default::default());
        let router = Rc::new(Router { name, cluster, leaving, suspect_until, halted_until, life: RefCell::new(life) });
        self.open_doors(&router);
        self.routers.borrow_mut().push(router.clone());
        router
    }

    pub fn restart_router(self: &Rc<Self>, router: &Rc<Router>) {
        if router.life().process.is_dead() && !router.leaving.get() {
            router.life.replace(self.begin_life(&router.name, router.cluster));
            self.open_doors(router);
        }
    }

    fn begin_life(&self, name: &str, cluster: &str) -> Rc<Life> {
        let sizes =
            [format!("--spool-size={SPOOL_SIZE}"), format!("--buffer-size={}", BUFFER_SIZE * self.plan.threads)];
        let flags = router_tuning_arguments(self.resources.borrow().cluster(cluster).expect("the cluster exists"));
        let tuning = Tuning::parse_from(["cistern-router".to_owned()].into_iter().chain(flags).chain(sizes));
        let board = Board::new(tuning.settings(true).expect("the flags agree"), vec![cluster.to_owned()]);
        self.plan.draw_zone().inspect(|zone| board.set_zone(zone));
        let process = self.sim.process(name);
        let host: Rc<dyn Host> = Rc::new(Machine { network: self.network.clone(), process: process.clone() });
        let workers: Vec<_> = (0..self.plan.threads)
            .map(|number| Worker::new(Engine::new(board.clone(), number, host.clone())))
            .collect();
        workers.iter().for_each(|worker| self.sim.spawn(&process, worker.clone().run()));
        let (etcd, name, client, followed) = (self.etcd.clone(), name.to_owned(), process.clone(), board.clone());
        self.sim.spawn(&process, async move {
            core::follow(&followed, &host, name, async || Mirror::over(etcd.session(&client), NAMESPACE).await).await;
        });
        Rc::new(Life { process, board, workers })
    }

    fn open_doors(&self, router: &Router) {
        for guests in [false, true] {
            let (life, sim, door) = (router.life(), self.sim.clone(), Door { cluster: router.cluster.into(), guests });
            self.network.listen(&router.address(guests), &router.life().process, move |socket| {
                let (worker, board, door) = (pick(&life.workers).clone(), life.board.clone(), door.clone());
                board.connections.fetch_add(1, SeqCst);
                sim.spawn(&life.process, async move {
                    let _ = worker
                        .serve(socket, door, IpAddr::V4(Ipv4Addr::new(10, 1, 0, fastrand::u8(..))), Vec::new())
                        .await;
                    board.connections.fetch_sub(1, SeqCst);
                });
            });
        }
    }

    /// Replaces a router as a Deployment does: the new one first, and then SIGTERM.
    pub async fn roll_router(self: &Rc<Self>, old: &Rc<Router>) {
        let new = self.add_router(old.cluster);
        self.sim.within(DRAIN_TIMEOUT, self.poll_until(|| new.unready().is_none())).await;
        let life = old.life();
        self.journal.event(format_args!("{} takes the place of {}", new.name, old.name));
        old.leaving.set(true);
        life.board.set_stage(Stage::Leaving);
        self.sim.sleep(ms(300)).await;
        life.board.set_stage(Stage::Draining);
        self.sim.within(DRAIN_TIMEOUT, self.poll_until(|| life.board.is_drained() || life.process.is_dead())).await;
        life.board.set_stage(Stage::Stopped);
        self.sim.sleep(ms(50)).await;
        self.sim.kill(&life.process);
        self.routers.borrow_mut().retain(|router| !Rc::ptr_eq(router, old));
    }

    pub async fn poll_until(&self, condition: impl Fn() -> bool) {
        while !condition() {
            self.sim.sleep(ms(50)).await;
        }
    }

    /// Where a cluster's Service leads: a router, and whether to its port for guests. Readiness is slow to take effect,
    /// so now and then that is an unready one.
    pub fn endpoint(&self, cluster: &str) -> Option<(Rc<Router>, bool)> {
        let (host, guests) = match self.service(cluster) {
            (Some(Service::Drained), Some(sibling)) => (sibling, true),
            _ => (cluster.to_owned(), false),
        };
        let (routers, lags) = (self.routers.borrow(), model::chance(30));
        let is_listed = |router: &&Rc<Router>| {
            let was_ready = lags && router.suspect_until.get() == Duration::MAX;
            router.cluster == host && !router.leaving.get() && (was_ready || router.unready().is_none())
        };
        fastrand::choice(Vec::from_iter(routers.iter().filter(is_listed))).map(|router| (router.clone(), guests))
    }
}
