//! Starts a router's threads, and drains them.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use cistern_process::admin::Observable;
use tokio::sync::{mpsc, oneshot};
use tokio::task::LocalSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::config::Tuning;
use crate::control::{self, Source};
use crate::security::Security;
use crate::serve;
use crate::shared::{Shared, Stage};

/// Connections that have been accepted and not yet taken up by their worker.
const ARRIVALS: usize = 1024;

pub struct Listener {
    pub socket: TcpListener,
    pub cluster: String,
    /// Its clients are another cluster's, and are sent back when that cluster returns to service.
    pub guests: bool,
}

pub struct Router {
    shared: Arc<Shared>,
    control_ended: oneshot::Receiver<()>,
}

impl Router {
    pub fn start(tuning: Tuning, listeners: Vec<Listener>, source: Source) -> Result<Self> {
        let mut clusters: Vec<_> = listeners.iter().map(|listener| listener.cluster.clone()).collect();
        clusters.dedup();
        let security = Security::load(&tuning.security)?;
        let shared = Arc::new(Shared::new(tuning, security, clusters));
        source.prepare(&shared);
        let mut inboxes = Vec::new();
        for number in 0..shared.workers.len() {
            let (inbox, arrivals) = mpsc::channel(ARRIVALS);
            inboxes.push(inbox);
            let shared = shared.clone();
            spawn(format!("worker-{number}"), move || serve::work(shared, number, arrivals))?;
        }
        let accepting = shared.clone();
        spawn("acceptor".into(), move || serve::accept(accepting, listeners, inboxes))?;
        let (ended, control_ended) = oneshot::channel();
        let controlled = shared.clone();
        spawn("control".into(), async move || {
            control::run(&controlled, source).await;
            drop(ended);
        })?;
        Ok(Self { shared, control_ended })
    }

    pub fn observer(&self) -> Arc<impl Observable + use<>> {
        self.shared.clone()
    }

    /// Finishes the requests under way, pays what debts can be paid, and leaves etcd.
    pub async fn drain(self) {
        let (shared, tuning) = (&self.shared, &self.shared.tuning);
        info!("draining");
        shared.update(|world| world.stage = Stage::Leaving);
        sleep(tuning.drain_delay).await;
        shared.update(|world| world.stage = Stage::Draining);
        let finished = timeout(tuning.drain_timeout, async {
            while shared.connections.load(Relaxed) > 0 || !shared.ledger.slots().is_empty() {
                sleep(Duration::from_millis(10)).await;
            }
        });
        if finished.await.is_err() {
            let unpaid: Vec<_> = shared.ledger.slots().iter().map(ToString::to_string).collect();
            warn!(?unpaid, "out of time to drain; a slot that is still owed must be emptied before it serves again");
        }
        shared.update(|world| world.stage = Stage::Stopped);
        // If etcd does not answer, the lease runs out by itself.
        let _ = timeout(Duration::from_secs(2), self.control_ended).await;
        info!("stopped");
    }
}

/// Runs a future on a thread with an event loop of its own. A panic ends the process: a router with a dead thread
/// would hold debts that no one pays.
fn spawn<F: Future<Output = ()>>(name: String, start: impl FnOnce() -> F + Send + 'static) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name(name).spawn(move || {
        let run = std::panic::AssertUnwindSafe(|| LocalSet::new().block_on(&runtime, async { start().await }));
        if std::panic::catch_unwind(run).is_err() {
            std::process::abort();
        }
    })?;
    Ok(())
}
