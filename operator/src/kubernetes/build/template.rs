//! What every pod has in common: one container, the `restricted` security level, and the user's settings.

use std::collections::BTreeSet;

use cistern_crds::{PodOptions, labels};
use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec, WeightedPodAffinityTerm};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ObjectMeta;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{ADMIN_PORT, Builder, Labels, SECRET, with_standard_labels};
use crate::credentials::key;
use crate::derive::pods::Mark;

const MACHINE: &str = "kubernetes.io/hostname";
/// The cluster autoscaler evicts no pod that has an `emptyDir`, or an owner that it does not know, without this.
pub const EVICTABLE: &str = "cluster-autoscaler.kubernetes.io/safe-to-evict";
pub const ANSWERED: &str = "cistern.dev/answered";

pub fn mark_patch(mark: &Mark<'_>) -> Value {
    let metadata = match mark {
        Mark::Shunned(shunned) => json!({ "labels": { labels::SHUNNED: shunned.then_some("true") } }),
        Mark::Zone(zone) => json!({ "labels": { labels::ZONE: zone } }),
        Mark::Answered => json!({ "annotations": { ANSWERED: "true" } }),
        Mark::Evictable => json!({ "annotations": { EVICTABLE: "true" } }),
    };
    json!({ "metadata": metadata })
}

/// One container's own settings.
pub struct Workload<'a> {
    /// Also the container's name.
    pub component: &'static str,
    pub program: &'static str,
    pub image: &'a str,
    pub arguments: Vec<String>,
    pub ports: Vec<(&'static str, u16)>,
    /// Each with its name. It is mounted at `/run/NAME`.
    pub volumes: Vec<(&'static str, Value)>,
    pub memory_request: u64,
    pub memory_limit: u64,
    /// The pods that it would rather not share a machine or a zone with, and how much so. Each is an affinity term with
    /// no topology.
    pub apart_from: Vec<(i32, Value)>,
}

pub fn typed<T: DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).expect("the operator's own JSON has the right shape")
}

impl Workload<'_> {
    /// Mounts some keys of a Secret, and gives each one's file to a flag.
    pub fn mount(&mut self, volume: &'static str, secret: &str, flags: &[(&str, &str)]) {
        let items: Vec<_> = flags.iter().map(|(_, key)| json!({ "key": key, "path": key })).collect();
        self.volumes
            .push((volume, json!({ "secret": { "secretName": secret, "items": items, "defaultMode": 0o440 } })));
        self.arguments.extend(flags.iter().map(|(flag, key)| format!("--{flag}=/run/{volume}/{key}")));
    }

    /// Mounts each Secret's certificates in a folder of its name, and gives the whole to the flag that is named as the
    /// volume is. A Secret or a key that is missing does not keep the pod from starting.
    pub fn mount_whole(&mut self, volume: &'static str, secrets: BTreeSet<&String>) {
        let source = |secret: &&String| {
            let items =
                ["ca.crt", "tls.crt", "tls.key"].map(|key| json!({ "key": key, "path": format!("{secret}/{key}") }));
            json!({ "secret": { "name": secret, "items": items, "optional": true } })
        };
        if !secrets.is_empty() {
            let sources = Vec::from_iter(secrets.iter().map(source));
            self.volumes.push((volume, json!({ "projected": { "sources": sources, "defaultMode": 0o440 } })));
            self.arguments.push(format!("--{volume}=/run/{volume}"));
        }
    }
}

impl Builder<'_> {
    /// Adds what it takes to reach etcd.
    pub(super) fn with_etcd<'a>(&self, mut workload: Workload<'a>) -> Workload<'a> {
        let etcd = &self.config.etcd;
        let user = self.credentials.etcd_user(self.config);
        let files = [
            ("etcd-password-file", key::ETCD_PASSWORD, user.is_some()),
            ("etcd-ca", key::ETCD_CA, etcd.etcd_ca.is_some()),
            ("etcd-cert", key::ETCD_CERT, etcd.etcd_cert.is_some()),
            ("etcd-key", key::ETCD_KEY, etcd.etcd_key.is_some()),
        ];
        let files: Vec<_> = files.into_iter().filter_map(|(flag, key, used)| used.then_some((flag, key))).collect();
        workload
            .arguments
            .extend([format!("--etcd={}", etcd.endpoints.join(",")), format!("--namespace={}", self.namespace)]);
        workload.arguments.extend(user.map(|user| format!("--etcd-user={user}")));
        if !files.is_empty() {
            workload.mount("etcd", SECRET, &files);
        }
        workload
    }

    pub(super) fn template(&self, workload: &Workload<'_>, labels: &Labels, options: &PodOptions) -> PodTemplateSpec {
        let user = self.config.run_as_user.0;
        let ports = workload
            .ports
            .iter()
            .chain(&[("admin", ADMIN_PORT)])
            .map(|(name, port)| json!({ "name": name, "containerPort": port }));
        let volumes = workload.volumes.iter().map(|(name, source)| {
            let mut volume = source.clone();
            volume["name"] = json!(name);
            // Without a known group, a Secret's files must be readable by whichever user the pod gets.
            for kind in ["secret", "projected"] {
                if user.is_none() && volume.get(kind).is_some_and(Value::is_object) {
                    volume[kind]["defaultMode"] = json!(0o444);
                }
            }
            volume
        });
        // Kubernetes would expand `$(NAME)` in a user's text.
        let arguments = workload
            .arguments
            .iter()
            .map(|argument| argument.replace('$', "$$"))
            .chain([format!("--admin=:{ADMIN_PORT}")]);
        let mut spec: PodSpec = typed(json!({
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": {
                "runAsNonRoot": true, "runAsUser": user, "runAsGroup": user, "fsGroup": user,
                "seccompProfile": { "type": "RuntimeDefault" },
            },
            "volumes": Vec::from_iter(volumes),
            "containers": [{
                "name": workload.component,
                "image": workload.image,
                "imagePullPolicy": self.config.image_pull_policy,
                "command": [workload.program],
                "args": Vec::from_iter(arguments),
                "env": [{ "name": "HOSTNAME", "valueFrom": { "fieldRef": { "fieldPath": "metadata.name" } } }],
                "ports": Vec::from_iter(ports),
                "volumeMounts": Vec::from_iter(workload.volumes.iter().map(|(name, _)| json!({ "name": name, "mountPath": format!("/run/{name}") }))),
                "readinessProbe": { "httpGet": { "path": "/readyz", "port": "admin" }, "periodSeconds": 2, "failureThreshold": 2 },
                "terminationMessagePolicy": "FallbackToLogsOnError",
                "securityContext": { "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": { "drop": ["ALL"] } },
            }],
        }));

        let mut resources = options.resources.clone().unwrap_or_default();
        let (requests, limits) = (resources.requests.get_or_insert_default(), resources.limits.get_or_insert_default());
        let mebibytes = |bytes: u64| Quantity(format!("{}Mi", bytes.div_ceil(1 << 20)));
        // Half of a pair that the user has given could contradict it.
        if !requests.contains_key("memory") && !limits.contains_key("memory") {
            requests.insert("memory".into(), mebibytes(workload.memory_request));
            limits.insert("memory".into(), mebibytes(workload.memory_limit));
        }
        if !limits.contains_key("cpu") {
            requests.entry("cpu".into()).or_insert_with(|| Quantity("50m".into()));
        }
        spec.containers[0].resources = Some(resources);

        let apart = workload.apart_from.iter().flat_map(|(weight, pods)| {
            [MACHINE, labels::ZONE].map(|topology| {
                let mut term = pods.clone();
                term["topologyKey"] = json!(topology);
                typed::<WeightedPodAffinityTerm>(json!({ "weight": weight, "podAffinityTerm": term }))
            })
        });
        let mut affinity = options.affinity.clone().unwrap_or_default();
        let away = affinity.pod_anti_affinity.get_or_insert_default();
        away.preferred_during_scheduling_ignored_during_execution.get_or_insert_default().extend(apart);
        let shunned =
            json!({ "topologyKey": MACHINE, "labelSelector": { "matchLabels": { labels::SHUNNED: "true" } } });
        away.required_during_scheduling_ignored_during_execution.get_or_insert_default().push(typed(shunned));
        spec.affinity = Some(affinity);
        spec.node_selector.clone_from(&options.node_selector);
        spec.tolerations.clone_from(&options.tolerations);
        spec.topology_spread_constraints.clone_from(&options.topology_spread_constraints);
        spec.priority_class_name.clone_from(&options.priority_class_name);
        let pull_secrets =
            || self.config.image_pull_secrets.iter().map(|name| typed(json!({ "name": name }))).collect();
        spec.image_pull_secrets = Some(options.image_pull_secrets.clone().unwrap_or_else(pull_secrets));

        let labels = options.labels.clone().into_iter().flatten().chain(with_standard_labels(labels)).collect();
        let metadata =
            ObjectMeta { labels: Some(labels), annotations: options.annotations.clone(), ..ObjectMeta::default() };
        PodTemplateSpec { metadata: Some(metadata), spec: Some(spec) }
    }
}

/// Shows a router its zone. That is a file, since the label may come after the pod has started. It is named by a
/// variable, since a router of release 0.1.0 would refuse the flag.
pub fn show_zone(spec: &mut PodSpec) {
    let item = json!({ "path": "zone", "fieldRef": { "fieldPath": format!("metadata.labels['{}']", labels::ZONE) } });
    spec.volumes.get_or_insert_default().push(typed(json!({ "name": "pod", "downwardAPI": { "items": [item] } })));
    let container = &mut spec.containers[0];
    container.volume_mounts.get_or_insert_default().push(typed(json!({ "name": "pod", "mountPath": "/run/pod" })));
    container.env.get_or_insert_default().push(typed(json!({ "name": "CISTERN_ZONE_FILE", "value": "/run/pod/zone" })));
}
