//! Cache pods: a real node behind each, and the kubelet that starts and stops it.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cistern_crds::{Pool, Slot};
use cistern_node::config::Config;
use cistern_node::server::Embedded;
use cistern_node::store::Time;
use cistern_operator::derive::pods::{Mark, sizing_arguments};
use cistern_operator::model::{PodState, PodView, Timestamp, slot_id};
use clap::Parser;
use futures::future::{Either, select};
use kube::ResourceExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use super::{Dialect, Site};
use crate::model::{Process, Socket, between, ms};

pub struct Pod {
    pub name: String,
    /// As `POOL/NUMBER.GENERATION`.
    pub slot: String,
    pub view: RefCell<Arc<PodView>>,
    pub process: RefCell<Rc<Process>>,
    /// When it was made.
    pub born: Duration,
    address: String,
    config: Config,
    /// Its clock runs on through a warm restart, as the store's does.
    clock: Rc<Process>,
    node: RefCell<Option<Rc<RefCell<Embedded>>>>,
}

impl Pod {
    fn change(&self, change: impl FnOnce(&mut PodView)) {
        change(Arc::make_mut(&mut self.view.borrow_mut()));
    }
}

impl Site {
    pub(super) fn new_pod(&self, pool: &Pool, name: String, slot: String, address: String, image: &str) -> Rc<Pod> {
        let process = self.sim.process(&name);
        let view = PodView {
            pool: Some(pool.name_any()),
            state: PodState::Starting,
            machine: Some(format!("machine-of-{name}")),
            address: address.parse().ok(),
            image: image.to_owned(),
            zone: self.plan.draw_zone().map(str::to_owned),
            ..PodView::default()
        };
        Rc::new(Pod {
            name,
            slot,
            view: RefCell::new(Arc::new(view)),
            config: Config::parse_from(["cistern-node".to_owned()].into_iter().chain(sizing_arguments(pool))),
            born: self.sim.now(),
            clock: process.clone(),
            process: RefCell::new(process),
            node: RefCell::new(None),
            address,
        })
    }

    pub(super) fn create_pod(self: &Rc<Self>, pool: &Pool, slot: &Slot) {
        let pod =
            self.new_pod(pool, slot.pod.clone(), slot_id(pool, slot).to_string(), self.next_address(), &slot.image);
        self.pods.borrow_mut().insert(pod.name.clone(), pod.clone());
        self.journal.event(format_args!("pod {} is created for {}", pod.name, pod.slot));
        self.stop_node(&pod, true, PodState::Starting);
        let (site, is_full) = (self.clone(), self.is_full.get());
        if !is_full {
            return self.start_soon(pod);
        }
        let placed = pod.view.borrow().clone();
        let state = PodState::Unschedulable("no machine has room".into());
        pod.change(|view| (view.state, view.machine, view.address, view.zone) = (state, None, None, None));
        self.sim.spawn(&self.kubernetes, async move {
            site.poll_until(|| !site.is_full.get()).await;
            pod.view.replace(placed);
            site.start_soon(pod);
        });
    }

    /// Deletes a pod gracefully. Its node serves until the operator lets it go, or for `linger`.
    pub fn evict_pod(self: &Rc<Self>, pod: &Rc<Pod>, linger: Duration) {
        let leaves_by = Timestamp::from_millisecond((self.sim.date() + linger.as_millis() as u64) as i64).ok();
        pod.change(|view| (view.state, view.leaves_by) = (PodState::Terminating, leaves_by));
        let (site, pod) = (self.clone(), pod.clone());
        self.sim.spawn(&self.kubernetes, async move {
            let limit = site.sim.now() + linger;
            while site.sim.now() < limit && pod.view.borrow().state == PodState::Terminating {
                site.sim.sleep(ms(20)).await;
            }
            site.delete_pod(&pod.name);
        });
    }

    /// Obeys `cistern leave`. Returns whether the node was lingering.
    pub(super) fn release_pod(&self, address: &str) -> bool {
        let is_lingering = |pod: &&Rc<Pod>| pod.address == address && pod.view.borrow().state == PodState::Terminating;
        let pod = self.pods.borrow().values().find(is_lingering).cloned();
        pod.inspect(|pod| self.delete_pod(&pod.name)).is_some()
    }

    pub(super) fn mark_pod(&self, name: &str, mark: &Mark<'_>) {
        if let (Some(pod), Mark::Shunned(shunned)) = (self.pods.borrow().get(name), mark) {
            pod.change(|view| view.shunned = *shunned);
        }
    }

    fn start_soon(self: &Rc<Self>, pod: Rc<Pod>) {
        let site = self.clone();
        self.sim.spawn(&self.kubernetes, async move {
            site.sim.sleep(between(100..700)).await;
            site.start_node(&pod);
        });
    }

    /// Ends the process. Its items stay for the next one if it is `warm`.
    pub fn stop_node(&self, pod: &Pod, warm: bool, state: PodState) {
        let process = pod.process.borrow().clone();
        self.sim.kill(&process);
        self.network.listen(&pod.address, &process, drop);
        pod.change(|view| {
            view.ready = false;
            if view.machine.is_some() {
                view.state = state;
            }
        });
        if !warm {
            pod.node.take();
            self.losses.update(|count| count + 1);
        }
    }

    /// Does nothing if it is running, or its pod has no machine or has been deleted.
    pub fn start_node(self: &Rc<Self>, pod: &Rc<Pod>) {
        let is_old = self.old_servers.borrow().iter().any(|server| Rc::ptr_eq(server, pod));
        let is_classic = is_old && self.plan.adopts == Some(Dialect::Classic);
        let may_run = (is_old || self.pods.borrow().contains_key(&pod.name)) && pod.view.borrow().leaves_by.is_none();
        if !pod.process.borrow().is_dead() || !may_run || pod.view.borrow().machine.is_none() {
            return;
        }
        let (process, date) = (self.sim.process(&pod.name), Time(pod.clock.date(self.sim.now())));
        let new = || Embedded::new(pod.config.clone(), fastrand::u64(..), date).expect("a node can start");
        let node = pod.node.borrow_mut().get_or_insert_with(|| Rc::new(RefCell::new(new()))).clone();
        node.borrow_mut().restart();
        pod.change(|view| {
            view.restarts += u32::from(view.state != PodState::Starting);
            (view.state, view.ready) = (PodState::Running, true);
        });
        let (sim, clock, owner) = (self.sim.clone(), pod.clock.clone(), process.clone());
        self.network.listen(&pod.address, &process, move |socket| {
            let (now, clock) = (sim.clone(), clock.clone());
            sim.spawn(&owner, converse(node.clone(), socket, is_classic, move || Time(clock.date(now.now()))));
        });
        pod.process.replace(process);
    }

    pub(super) fn upgrade_pod(self: &Rc<Self>, slot: &Slot) {
        let pod = self.pods.borrow()[&slot.pod].clone();
        self.journal.event(format_args!("pod {} is upgraded", pod.name));
        pod.change(|view| view.image.clone_from(&slot.image));
        self.stop_node(&pod, true, PodState::Crashed("Completed".into()));
        self.start_soon(pod);
    }

    pub fn delete_pod(&self, name: &str) {
        let Some(pod) = self.pods.borrow_mut().remove(name) else { return };
        self.journal.event(format_args!("pod {name} is deleted"));
        self.stop_node(&pod, false, PodState::Terminating);
        self.network.stop_listening(&pod.address);
    }
}

async fn converse(node: Rc<RefCell<Embedded>>, mut socket: Socket, is_classic: bool, now: impl Fn() -> Time) {
    let fenced = Arc::new(Notify::new());
    let bell = fenced.clone();
    let (mut talk, mut input, mut output) = (node.borrow().accept(move || bell.notify_one()), Vec::new(), Vec::new());
    let exchange = async {
        loop {
            input.reserve(4 << 10);
            if socket.read_buf(&mut input).await? == 0 {
                return Ok::<_, std::io::Error>(());
            }
            let open = node.borrow().answer(&mut talk, &mut input, &mut output, now());
            if is_classic && output.starts_with(b"VERSION ") {
                let end = output.iter().position(|byte| *byte == b'\r').expect("an answer is a whole line");
                output.splice(..end, *b"VERSION 1.5.22");
            }
            socket.write_all(&output).await?;
            output.clear();
            if !open {
                return Ok(());
            }
        }
    };
    let (Either::Left(_) | Either::Right(_)) = select(pin!(exchange), pin!(fenced.notified())).await;
    node.borrow().close(talk);
}
