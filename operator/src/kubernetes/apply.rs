//! Creates, changes and deletes the objects that follow from the statuses. At rest it makes no call.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_crds::labels::MANAGER;
use futures::FutureExt;
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde::Serialize;
use tokio::sync::Notify;
use tracing::{info, warn};

use super::build::{self, Builder, Child, INPUTS};
use super::cache::{Cache, Kind};
use super::calls::{Call, Calls, Outcome};
use super::views::{self, ChildView};
use super::{Context, admitted, refusal};
use crate::derive::pods::{self, Mark, PodStep};
use crate::model::{Observed, Resources};

/// The operator cannot read Secrets, so it applies its own this often in case it has been deleted. That changes nothing
/// if it has not.
const SECRET_INTERVAL: Duration = Duration::from_secs(600);
const SECRET_CHECK: Duration = Duration::from_secs(10);
/// An object that is still wanted is refused again within this time, even by a slow webhook.
const REFUSAL_LAPSES: Duration = Duration::from_secs(45);
const SECRET_KIND: &str = "Secret";

pub struct Applier {
    context: Arc<Context>,
    namespace: String,
    calls: Calls,
    /// The revision in which each child was last known to be as it should, by kind and name.
    revisions: BTreeMap<(String, String), String>,
    /// The Secret as it was last sent, unless that failed.
    secret: Option<(Secret, Instant)>,
    secret_checked: Option<Instant>,
    /// A call for the Secret has ended. Pods wait for that, or their first mount would fail.
    secret_tried: bool,
    /// Why and when Kubernetes last refused an object, by kind and name.
    refusals: BTreeMap<(String, String), (String, Instant)>,
}

impl Applier {
    pub fn new(context: Arc<Context>, namespace: String, changed: Arc<Notify>) -> Self {
        let (revisions, secret, secret_checked, secret_tried, refusals) = Default::default();
        let calls = Calls::new(changed);
        Self { context, namespace, calls, revisions, secret, secret_checked, secret_tried, refusals }
    }

    fn api<K: Kind>(&self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), &self.namespace)
    }

    /// Takes in the calls that have ended, and returns why Kubernetes refuses objects, by their names.
    pub fn refusals(&mut self) -> BTreeMap<String, String> {
        self.refusals.retain(|_, (_, at)| at.elapsed() < REFUSAL_LAPSES);
        self.calls.harvest().into_iter().for_each(|(call, outcome)| self.note(call, outcome));
        self.refusals.iter().map(|((_, name), (message, _))| (name.clone(), message.clone())).collect()
    }

    fn note(&mut self, Call { kind, name, .. }: Call, outcome: Outcome) {
        if kind == SECRET_KIND {
            (self.secret_tried, self.secret) = (true, self.secret.take().filter(|_| outcome.is_ok()));
        }
        let id = (kind, name);
        self.refusals.remove(&id);
        match outcome {
            Ok(None) => {}
            Ok(Some(revision)) => {
                info!(namespace = self.namespace, kind = id.0, name = id.1, "applied");
                self.revisions.insert(id, revision);
            }
            Err(error) => {
                if !matches!(refusal(&error), Some((404 | 409, _))) {
                    warn!(namespace = self.namespace, name = id.1, %error, "Kubernetes has not taken a change");
                    self.context.board.count_error();
                }
                let is_final = |(code, message): &(u16, &str)| {
                    matches!(code, 400 | 403 | 422)
                        || message.starts_with("Apply failed")
                        || message.contains("webhook")
                };
                if let Some((_, message)) = refusal(&error).filter(is_final) {
                    self.refusals.insert(id, (message.to_owned(), Instant::now()));
                }
            }
        }
    }

    pub fn apply(&mut self, builder: &Builder<'_>, resources: &Resources, observed: &Observed) -> Result<()> {
        if !resources.is_empty() {
            self.secret(builder)?;
        }
        let context = self.context.clone();
        self.children(builder.services(resources), &context.caches.services);
        self.children(builder.budgets(resources, observed), &context.caches.budgets);
        if self.secret_tried || resources.is_empty() {
            self.children(builder.deployments(resources), &context.caches.deployments);
            pods::steps(resources, observed).into_iter().for_each(|step| self.pod(builder, resources, step));
        }
        Ok(())
    }

    fn secret(&mut self, builder: &Builder<'_>) -> Result<()> {
        if self.secret_checked.is_some_and(|at| at.elapsed() < SECRET_CHECK) {
            return Ok(());
        }
        let (secret, api) = (builder.secret()?, self.api::<Secret>());
        self.secret_checked = Some(Instant::now());
        if self.secret.as_ref().is_none_or(|(sent, at)| *sent != secret || at.elapsed() >= SECRET_INTERVAL) {
            self.calls.start(Call::on_whole(SECRET_KIND, build::SECRET), String::new(), || {
                self.secret = Some((secret.clone(), Instant::now()));
                async move {
                    let params = PatchParams::apply(MANAGER).force();
                    admitted(api.patch(build::SECRET, &params, &Patch::Apply(&secret))).await.map(|_| None)
                }
            });
        }
        Ok(())
    }

    pub async fn remove_secret(&mut self) {
        let deleted = admitted(self.api::<Secret>().delete(build::SECRET, &DeleteParams::default())).await;
        self.note(Call::on_whole(SECRET_KIND, build::SECRET), deleted.map(|_| None));
    }

    fn pod(&mut self, builder: &Builder<'_>, resources: &Resources, step: PodStep<'_>) {
        let (name, part, value) = match &step {
            PodStep::Create(_, slot) => (slot.pod.clone(), "create".to_owned(), String::new()),
            PodStep::Upgrade(slot) => (slot.pod.clone(), "image".to_owned(), slot.image.clone()),
            PodStep::Mark { pod, mark: Mark::Shunned(is) } => (pod.to_string(), "shunned".to_owned(), is.to_string()),
            PodStep::Mark { pod, mark } => (pod.to_string(), format!("{mark:?}"), String::new()),
            PodStep::Delete { pod, grace } => (pod.to_string(), format!("delete {grace:?}"), String::new()),
        };
        let api = self.api::<Pod>();
        self.calls.start(Call { kind: "Pod".into(), name: name.clone(), part }, value, || {
            let patch = match step {
                PodStep::Create(pool, slot) => {
                    let pod = builder.node(pool, slot, resources.security_of(pool));
                    return async move { admitted(api.create(&PostParams::default(), &pod)).await.map(|_| None) }
                        .boxed();
                }
                PodStep::Delete { grace, .. } => {
                    let grace_period_seconds = grace.map(|grace| grace.as_secs() as u32);
                    let params = DeleteParams { grace_period_seconds, ..DeleteParams::default() };
                    return async move { admitted(api.delete(&name, &params)).await.map(|_| None) }.boxed();
                }
                PodStep::Upgrade(slot) => Patch::Strategic(build::image_patch(&slot.image)),
                PodStep::Mark { mark, .. } => Patch::Strategic(build::mark_patch(&mark)),
            };
            async move { admitted(api.patch(&name, &PatchParams::default(), &patch)).await.map(|_| None) }.boxed()
        });
    }

    /// An object is applied when its inputs change, or someone else has changed it. A new version of the operator that
    /// would build it differently leaves it alone until then, so upgrading the operator restarts nothing.
    fn children<K: Kind + Serialize>(&mut self, wanted: Vec<Child<K>>, cache: &Cache<ChildView>) {
        let (kind, mut existing) = (K::kind(&()).into_owned(), cache.all(&self.namespace));
        // `kubectl expose` and the like copy the operator's labels to objects that are not its own.
        existing.retain(|_, found| found.owned);
        let names = BTreeSet::from_iter(wanted.iter().map(|child| child.object.name_any()));
        for Child { object, paused } in wanted {
            let (name, inputs) = (object.name_any(), object.annotations().get(INPUTS).cloned());
            let current = existing.get(&name).is_some_and(|found| {
                let known =
                    self.revisions.entry((kind.clone(), name.clone())).or_insert_with(|| found.revision.clone());
                found.inputs == inputs && *known == found.revision
            });
            if current {
                self.refusals.remove(&(kind.clone(), name));
            } else if !paused {
                // An object of this name that is not among the operator's is someone else's, and is not taken from them.
                let params = PatchParams { force: existing.contains_key(&name), ..PatchParams::apply(MANAGER) };
                let api = self.api::<K>();
                self.calls.start(Call::on_whole(&kind, &name), format!("{inputs:?}"), || async move {
                    Ok(Some(views::revision(&admitted(api.patch(&name, &params, &Patch::Apply(&object))).await?)))
                });
            }
        }
        for (name, _) in existing.into_iter().filter(|(name, found)| !names.contains(name) && !found.deleting) {
            self.revisions.remove(&(kind.clone(), name.clone()));
            let api = self.api::<K>();
            self.calls.start(Call::on_whole(&kind, &name), "delete".into(), || async move {
                admitted(api.delete(&name, &DeleteParams::background())).await.map(|_| None)
            });
        }
    }
}
