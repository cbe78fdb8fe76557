//! Creates, changes and deletes the objects that follow from the statuses. At rest it makes no call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_crds::labels::MANAGER;
use futures::StreamExt;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde::Serialize;
use tracing::{info, warn};

use super::build::{self, Builder, Child, INPUTS};
use super::cache::{Cache, Kind};
use super::views::{self, ChildView};
use super::{Context, refusal, timed};
use crate::derive::pods::{self, PodStep};
use crate::model::{Observed, Resources};

/// A call is not repeated sooner than this, whether it failed or the watch has yet to show its effect.
const REPEAT_AFTER: Duration = Duration::from_secs(2);
const PODS_AT_ONCE: usize = 8;
/// A large pool is created over several rounds, so that they stay short.
const PODS_PER_ROUND: usize = 64;
/// The operator cannot read Secrets, so it applies its own this often in case it has been deleted. That changes nothing
/// if it has not.
const SECRET_INTERVAL: Duration = Duration::from_secs(600);
const SECRET_CHECK: Duration = Duration::from_secs(10);

pub struct Applier {
    context: Arc<Context>,
    namespace: String,
    /// When each call was last made.
    recent: BTreeMap<String, Instant>,
    /// The revision in which each child was last known to be as it should.
    revisions: BTreeMap<String, String>,
    secret: Option<(Secret, Instant)>,
    secret_checked: Option<Instant>,
    /// Why and when Kubernetes last refused an object. One that is still wanted is refused again before this lapses.
    refusals: BTreeMap<String, (String, Instant)>,
}

impl Applier {
    pub fn new(context: Arc<Context>, namespace: String) -> Self {
        let (recent, revisions, refusals) = Default::default();
        Self { context, namespace, recent, revisions, secret: None, secret_checked: None, refusals }
    }

    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), &self.namespace)
    }

    pub fn refusals(&self) -> BTreeMap<String, String> {
        self.refusals.iter().map(|(name, (message, _))| (name.clone(), message.clone())).collect()
    }

    fn is_due(&mut self, call: String) -> bool {
        !self.recent.contains_key(&call) && self.recent.insert(call, Instant::now()).is_none()
    }

    /// Keeps a refusal for the conditions to show.
    fn note<T>(&mut self, name: &str, result: Result<T>) -> Option<T> {
        let refused = result
            .as_ref()
            .err()
            .and_then(refusal)
            .filter(|(code, message)| matches!(code, 400 | 403 | 422) || message.starts_with("Apply failed"));
        match refused {
            Some((_, message)) => self.refusals.insert(name.to_owned(), (message.to_owned(), Instant::now())),
            None => self.refusals.remove(name),
        };
        let is_news = |error: &anyhow::Error| !matches!(refusal(error), Some((404 | 409, _)));
        if let Some(error) = result.as_ref().err().filter(|error| is_news(error)) {
            warn!(namespace = self.namespace, name, %error, "Kubernetes has not taken a change");
            self.context.board.count_error();
        }
        result.ok()
    }

    pub async fn apply(&mut self, builder: &Builder<'_>, resources: &Resources, observed: &Observed) -> Result<()> {
        self.recent.retain(|_, at| at.elapsed() < REPEAT_AFTER);
        self.refusals.retain(|_, (_, at)| at.elapsed() < SECRET_CHECK * 2);
        if !resources.is_empty() {
            self.secret(builder).await?;
        }
        self.pods(builder, resources, observed).await;
        let context = self.context.clone();
        self.children(builder.services(resources), &context.caches.services).await;
        self.children(builder.deployments(resources), &context.caches.deployments).await;
        self.children(builder.budgets(resources), &context.caches.budgets).await;
        Ok(())
    }

    async fn secret(&mut self, builder: &Builder<'_>) -> Result<()> {
        if self.secret_checked.is_some_and(|at| at.elapsed() < SECRET_CHECK) {
            return Ok(());
        }
        let secret = builder.secret()?;
        self.secret_checked = Some(Instant::now());
        if self.secret.as_ref().is_none_or(|(applied, at)| *applied != secret || at.elapsed() >= SECRET_INTERVAL) {
            let applied = timed(self.api::<Secret>().patch(
                build::SECRET,
                &PatchParams::apply(MANAGER).force(),
                &Patch::Apply(&secret),
            ))
            .await;
            self.secret = self.note(build::SECRET, applied).map(|_| (secret, Instant::now()));
        }
        Ok(())
    }

    pub async fn remove_secret(&mut self) {
        let deleted = timed(self.api::<Secret>().delete(build::SECRET, &DeleteParams::default())).await;
        self.note(build::SECRET, deleted);
    }

    async fn pods(&mut self, builder: &Builder<'_>, resources: &Resources, observed: &Observed) {
        let key = |step: &PodStep<'_>| match step {
            PodStep::Create(_, slot) => format!("create {}", slot.pod),
            PodStep::Upgrade(slot) => format!("upgrade {} {}", slot.pod, slot.image),
            PodStep::Delete { pod, .. } => format!("delete {pod}"),
        };
        let steps: Vec<_> = pods::steps(resources, observed)
            .into_iter()
            .filter(|step| self.is_due(key(step)))
            .take(PODS_PER_ROUND)
            .collect();
        let api = self.api::<Pod>();
        let calls: Vec<_> = steps.into_iter().map(|step| call(&api, builder, resources, step)).collect();
        let results: Vec<_> = futures::stream::iter(calls).buffer_unordered(PODS_AT_ONCE).collect().await;
        results.into_iter().for_each(|(name, result)| self.note(&name, result).unwrap_or(()));
    }

    /// An object is applied when its inputs change, or someone else has changed it. A new version of the operator that
    /// would build it differently leaves it alone until then, so upgrading the operator restarts nothing.
    async fn children<K: Kind + Serialize>(&mut self, wanted: Vec<Child<K>>, cache: &Cache<ChildView>) {
        let (kind, existing) = (K::kind(&()), cache.all(&self.namespace));
        let names = BTreeSet::from_iter(wanted.iter().map(|child| child.object.name_any()));
        for Child { object, paused } in wanted {
            let (name, inputs) = (object.name_any(), object.annotations().get(INPUTS));
            let id = format!("{kind} {name}");
            let current = existing.get(&name).is_some_and(|found| {
                found.inputs.as_ref() == inputs
                    && *self.revisions.entry(id.clone()).or_insert_with(|| found.revision.clone()) == found.revision
            });
            if !current && !paused && self.is_due(format!("apply {id} {inputs:?}")) {
                // An object of this name that is not among the operator's is someone else's, and is not taken from them.
                let params = PatchParams { force: existing.contains_key(&name), ..PatchParams::apply(MANAGER) };
                let applied = timed(self.api::<K>().patch(&name, &params, &Patch::Apply(&object))).await;
                if let Some(applied) = self.note(&name, applied) {
                    info!(namespace = self.namespace, %kind, name, "applied");
                    self.revisions.insert(id, views::revision(&applied));
                }
            }
        }
        for (name, _) in existing.iter().filter(|(name, found)| !names.contains(*name) && !found.deleting) {
            if self.is_due(format!("delete {kind} {name}")) {
                let deleted = timed(self.api::<K>().delete(name, &DeleteParams::background())).await;
                self.note(name, deleted);
                self.revisions.remove(&format!("{kind} {name}"));
            }
        }
    }
}

async fn call(api: &Api<Pod>, builder: &Builder<'_>, resources: &Resources, step: PodStep<'_>) -> (String, Result<()>) {
    match step {
        PodStep::Create(pool, slot) => (
            slot.pod.clone(),
            timed(api.create(&PostParams::default(), &builder.node(pool, slot, resources.security_of(pool))))
                .await
                .map(drop),
        ),
        PodStep::Upgrade(slot) => {
            let patch = Patch::Strategic(build::image_patch(&slot.image));
            (slot.pod.clone(), timed(api.patch(&slot.pod, &PatchParams::default(), &patch)).await.map(drop))
        }
        PodStep::Delete { pod, at_once } => {
            let params = DeleteParams { grace_period_seconds: at_once.then_some(0), ..DeleteParams::default() };
            (pod.to_owned(), timed(api.delete(pod, &params)).await.map(drop))
        }
    }
}
