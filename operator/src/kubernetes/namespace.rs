//! One namespace's rounds: observe, decide, store, apply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_servermap::ServerMap;
use cistern_servermap::etcd::invalidator::{InvalidatorId, InvalidatorRecord};
use kube::ResourceExt;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::apply::Applier;
use super::build::Builder;
use super::store::Store;
use super::{Context, views};
use crate::credentials::Credentials;
use crate::decide::decide;
use crate::derive::{chores, doubts, map};
use crate::etcd::{Follower, Orders};
use crate::model::{Observed, PodState, Resources, now};
use crate::nodes::{Chores, Prober};

/// Decisions that wait for time to pass are looked at this often.
pub const TICK: Duration = Duration::from_millis(400);
/// A burst of changes makes one round.
const SETTLE: Duration = Duration::from_millis(15);
/// How long the first round waits to hear from etcd and from every node.
const FIRST_LOOK: Duration = Duration::from_millis(1500);

pub struct Reconciler {
    context: Arc<Context>,
    namespace: String,
    changed: Arc<Notify>,
    credentials: Credentials,
    follower: Arc<Follower>,
    prober: Prober,
    chores: Chores,
    applier: Applier,
}

impl Reconciler {
    pub fn new(context: Arc<Context>, namespace: String, changed: Arc<Notify>) -> Result<Self> {
        let credentials = Credentials::new(&context.config, &namespace)?;
        let follower = Follower::new(
            context.config.clone(),
            namespace.clone(),
            credentials.clone(),
            context.mandate.clone(),
            changed.clone(),
        );
        Ok(Self {
            follower: Arc::new(follower),
            prober: Prober::new(changed.clone()),
            chores: Chores::new(changed.clone(), Some(credentials.node_token())),
            applier: Applier::new(context.clone(), namespace.clone()),
            context,
            namespace,
            changed,
            credentials,
        })
    }

    /// Runs until the namespace has no resources, and nothing of theirs is left.
    pub async fn run(mut self) {
        let follower = self.follower.clone();
        tokio::select! {
            () = self.rounds() => {}
            () = follower.run() => {
                self.applier.remove_secret().await;
                info!(namespace = self.namespace, "cleaned up");
            }
        }
        self.context.board.forget(&self.namespace);
    }

    async fn rounds(&mut self) {
        let started = Instant::now();
        while (self.observe(&Resources::default()).etcd.is_none() || self.prober.is_waiting())
            && started.elapsed() < FIRST_LOOK
        {
            sleep(SETTLE).await;
        }
        loop {
            let (started, before) = (Instant::now(), self.context.caches.resources(&self.namespace));
            let observed = self.observe(&before);
            if self.context.mandate.holds()
                && let Err(error) = self.round(&before, &observed).await
            {
                warn!(namespace = self.namespace, error = format!("{error:#}"), "a round has failed");
                self.context.board.count_error();
                sleep(TICK).await;
            }
            let resources = self.context.caches.resources(&self.namespace);
            if resources.is_empty() && !self.context.mandate.holds() {
                return;
            }
            self.context.board.show(&self.namespace, resources, observed, started.elapsed());
            let _ = timeout(TICK, self.changed.notified()).await;
            sleep(SETTLE).await;
        }
    }

    fn observe(&mut self, resources: &Resources) -> Observed {
        let (config, caches) = (&self.context.config, &self.context.caches);
        let builder = Builder { config, credentials: &self.credentials, namespace: &self.namespace };
        let mut pods = caches.pods.all(&self.namespace);
        let routers = pods.iter().filter(|(_, pod)| pod.router && pod.ready && pod.state == PodState::Running);
        let ready_routers = routers.map(|(name, _)| name.clone()).collect();
        pods.retain(|_, pod| pod.pool.is_some());
        let (etcd, etcd_error) = self.follower.view();
        Observed {
            now: now(),
            default_image: config.image.clone(),
            one_machine: false,
            health: self.prober.follow(&pods),
            rollouts: views::rollouts(&caches.deployments.all(&self.namespace), &builder.deployments(resources)),
            done: self.chores.done(),
            refusals: self.applier.refusals(),
            pods,
            ready_routers,
            etcd,
            etcd_error,
        }
    }

    async fn round(&mut self, before: &Resources, observed: &Observed) -> Result<()> {
        let (context, namespace) = (&*self.context, self.namespace.as_str());
        let store = Store { context, namespace };
        let stored = store.statuses(before, &decide(before, observed)).await;

        // From here on, only what Kubernetes has accepted counts.
        let resources = context.caches.resources(namespace);
        self.follower.orders.send_replace(orders(&resources, observed));
        self.chores.follow(chores::wanted(&resources, observed));
        let builder = Builder { config: &context.config, credentials: &self.credentials, namespace };
        self.applier.apply(&builder, &resources, observed).await?;
        store.finalizers(&resources).await?;
        store.automatic_warmups(&resources).await?;
        stored
    }
}

fn orders(resources: &Resources, observed: &Observed) -> Orders {
    let mut orders = Orders {
        map: ServerMap { epoch: map::next_epoch(resources, observed.etcd.as_ref()), ..map::server_map(resources) },
        forgivable: chores::forgivable(resources, observed),
        doubts: doubts(resources, observed),
        erase: resources.is_empty(),
        ..Orders::default()
    };
    for region in &resources.regions {
        for database in &region.spec.databases {
            let stored =
                region.status.iter().flat_map(|status| &status.databases).find(|stored| stored.name == database.name);
            let (position, replayed) =
                stored.map(|stored| (stored.position.clone(), stored.replayed.clone())).unwrap_or_default();
            let id = InvalidatorId { region: region.name_any(), database: database.name.clone() };
            orders.invalidators.insert(id, InvalidatorRecord { position, replayed, ..InvalidatorRecord::default() });
        }
    }
    orders
}
