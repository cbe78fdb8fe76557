//! Starts a router's threads, and drains them.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_process::admin::Observable;
use cistern_process::metrics::Family;
use cistern_servermap::etcd::{self, Connector};
use tokio::sync::{mpsc, oneshot};
use tokio::task::LocalSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::accept::{Arrival, Listener, accept};
use super::entry;
use super::machine::Machine;
use super::security::Security;
use crate::config::Tuning;
use crate::core::{self, Board, Engine, Stage, Standalone};
use crate::host::Host;
use crate::serve::Worker;

/// Connections that have been accepted and not yet taken up by their worker.
const ARRIVALS: usize = 1024;
const ZONE_POLL: Duration = Duration::from_secs(1);

/// Where maps come from and where debts are recorded.
pub enum Source {
    Etcd { options: etcd::Options, namespace: String, name: String },
    Standalone(Standalone),
}

pub struct Router {
    observer: Arc<Observer>,
    tuning: Tuning,
    accepting_ended: oneshot::Receiver<()>,
    control_ended: oneshot::Receiver<()>,
}

struct Observer {
    board: Arc<Board>,
    machine: Machine,
}

impl Observable for Observer {
    fn unready(&self) -> Option<String> {
        self.board.unready()
    }

    fn metrics(&self) -> Vec<Family> {
        self.board.metrics(self.machine.now())
    }
}

impl Router {
    pub fn start(tuning: Tuning, listeners: Vec<Listener>, source: Source) -> Result<Self> {
        let mut clusters: Vec<_> = listeners.iter().map(|listener| listener.cluster.clone()).collect();
        clusters.dedup();
        let board = Board::new(tuning.settings(matches!(source, Source::Etcd { .. }))?, clusters);
        let security = Arc::new(Security::load(&tuning.security)?);
        let machine =
            Machine { started: Instant::now(), source_ip: tuning.source_ip, security, timeout: tuning.timeout };
        if let Source::Standalone(standalone) = &source {
            standalone.prepare(&board);
        }
        match (&tuning.zone, tuning.zone_file.clone()) {
            (Some(zone), _) => board.set_zone(zone),
            (None, Some(file)) => {
                let board = board.clone();
                spawn("zone".into(), move || learn_zone(board, file))?;
            }
            (None, None) => {}
        }
        let mut inboxes = Vec::new();
        for number in 0..board.settings.threads {
            let (inbox, arrivals) = mpsc::channel(ARRIVALS);
            inboxes.push(inbox);
            let (board, machine) = (board.clone(), machine.clone());
            spawn(format!("worker-{number}"), move || work(board, number, machine, arrivals))?;
        }
        let accepting = board.clone();
        let accepting_ended = spawn("acceptor".into(), move || accept(accepting, listeners, inboxes))?;
        let (controlled, host) = (board.clone(), machine.clone());
        let control_ended = spawn("control".into(), move || control(controlled, host, source))?;
        Ok(Self { observer: Arc::new(Observer { board, machine }), tuning, accepting_ended, control_ended })
    }

    pub fn observer(&self) -> Arc<impl Observable + use<>> {
        self.observer.clone()
    }

    /// Finishes the requests under way, pays what debts can be paid, and leaves etcd.
    pub async fn drain(self) {
        let board = &self.observer.board;
        info!("draining");
        board.set_stage(Stage::Leaving);
        sleep(self.tuning.drain_delay).await;
        board.set_stage(Stage::Draining);
        let finished = timeout(self.tuning.drain_timeout, async {
            let _ = self.accepting_ended.await;
            while !board.is_drained() {
                sleep(Duration::from_millis(10)).await;
            }
        });
        if finished.await.is_err() {
            let unpaid: Vec<_> = board.ledger.slots().iter().map(ToString::to_string).collect();
            warn!(?unpaid, "out of time to drain; a slot that is still owed must be emptied before it serves again");
        }
        board.set_stage(Stage::Stopped);
        // If etcd does not answer, the lease runs out by itself.
        let _ = timeout(Duration::from_secs(2), self.control_ended).await;
        info!("stopped");
    }
}

async fn work(board: Arc<Board>, number: usize, machine: Machine, mut arrivals: mpsc::Receiver<Arrival>) {
    let security = machine.security.clone();
    let worker = Worker::new(Engine::new(board, number, Rc::new(machine)));
    let admitting = worker.clone();
    tokio::task::spawn_local(async move {
        while let Some(arrival) = arrivals.recv().await {
            tokio::task::spawn_local(entry::admit(admitting.clone(), security.clone(), arrival));
        }
    });
    worker.run().await;
}

/// A pod may get its zone label only after it has started. The label never changes.
async fn learn_zone(board: Arc<Board>, file: PathBuf) {
    let mut warned = false;
    loop {
        match std::fs::read_to_string(&file) {
            Ok(zone) if !zone.trim().is_empty() => return board.set_zone(zone.trim()),
            Err(error) if !std::mem::replace(&mut warned, true) => warn!(?file, %error, "cannot read the zone"),
            _ => {}
        }
        sleep(ZONE_POLL).await;
    }
}

async fn control(board: Arc<Board>, machine: Machine, source: Source) {
    let host: Rc<dyn Host> = Rc::new(machine);
    match source {
        Source::Standalone(standalone) => standalone.run(&board, &host).await,
        Source::Etcd { options, namespace, name } => {
            let mut connector = Connector::new(options);
            core::follow(&board, &host, name, async || connector.open(&namespace).await).await;
        }
    }
}

/// Runs a future on a thread with an event loop of its own, and tells when it has ended. A panic ends the process: a
/// router with a dead thread would hold debts that no one pays.
fn spawn<F: Future<Output = ()>>(
    name: String,
    start: impl FnOnce() -> F + Send + 'static,
) -> Result<oneshot::Receiver<()>> {
    let (runtime, (running, ended)) =
        (tokio::runtime::Builder::new_current_thread().enable_all().build()?, oneshot::channel());
    std::thread::Builder::new().name(name).spawn(move || {
        let run = std::panic::AssertUnwindSafe(|| LocalSet::new().block_on(&runtime, async { start().await }));
        if std::panic::catch_unwind(run).is_err() {
            std::process::abort();
        }
        drop(running);
    })?;
    Ok(ended)
}
