//! Posts notices as Events, off the path of the rounds.

use cistern_crds::GROUP;
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::timed;
use crate::config::Config;
use crate::model::Notice;

/// Notices beyond this many waiting are only logged.
const QUEUE: usize = 1024;
/// The API server's limit on a note, in bytes.
const MAX_NOTE: usize = 1024;

pub struct Events {
    queue: mpsc::Sender<Event>,
    instance: String,
}

impl Events {
    /// Also returns the task that posts them. Each is an Event of its own: kube's recorder would merge two that differ
    /// only in their notes.
    pub fn new(client: &Client, config: &Config) -> (Self, impl Future<Output = ()> + use<>) {
        let (queue, mut waiting) = mpsc::channel::<Event>(QUEUE);
        let client = client.clone();
        let post = async move {
            while let Some(event) = waiting.recv().await {
                let events = Api::namespaced(client.clone(), event.metadata.namespace.as_deref().unwrap_or_default());
                if let Err(error) = timed(events.create(&PostParams::default(), &event)).await {
                    warn!(%error, "cannot post an Event");
                }
            }
        };
        (Self { queue, instance: config.name.clone() }, post)
    }

    pub fn tell(&self, namespace: &str, uid: Option<String>, notice: &Notice) {
        info!(namespace, kind = notice.kind, name = notice.name, reason = notice.reason, "{}", notice.message);
        let reference = |api_version: String, kind: &str, name: &String, uid| ObjectReference {
            api_version: Some(api_version),
            kind: Some(kind.to_owned()),
            namespace: Some(namespace.to_owned()),
            name: Some(name.clone()),
            uid,
            ..ObjectReference::default()
        };
        let event = Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{}-", notice.name)),
                namespace: Some(namespace.to_owned()),
                ..ObjectMeta::default()
            },
            regarding: Some(reference(format!("{GROUP}/v1alpha1"), notice.kind, &notice.name, uid)),
            related: notice.pod.as_ref().map(|pod| reference("v1".into(), "Pod", pod, None)),
            type_: Some(if notice.warning { "Warning" } else { "Normal" }.into()),
            reason: Some(notice.reason.into()),
            action: Some("Reconcile".into()),
            note: Some(notice.message[..notice.message.floor_char_boundary(MAX_NOTE)].to_owned()),
            event_time: Some(notice.at.clone()),
            reporting_controller: Some(format!("{GROUP}/operator")),
            reporting_instance: Some(self.instance.clone()),
            ..Event::default()
        };
        if self.queue.try_send(event).is_err() {
            warn!("too many Events are waiting; dropped one");
        }
    }
}
