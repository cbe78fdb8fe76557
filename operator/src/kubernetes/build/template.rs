//! What every pod has in common: one container, the `restricted` security level, and the user's settings.

use cistern_crds::PodOptions;
use k8s_openapi::api::core::v1::{PodSpec, PodTemplateSpec, WeightedPodAffinityTerm};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::api::ObjectMeta;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{ADMIN_PORT, Builder, Labels, SECRET, with_standard_labels};
use crate::credentials::key;

const USER: u32 = 65532;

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
    /// The pods that it would rather not share a machine with, and how much so.
    pub apart_from: Vec<(i32, Labels)>,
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
        let ports = workload
            .ports
            .iter()
            .chain(&[("admin", ADMIN_PORT)])
            .map(|(name, port)| json!({ "name": name, "containerPort": port }));
        let volumes = workload.volumes.iter().map(|(name, source)| {
            let mut volume = source.clone();
            volume["name"] = json!(name);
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
                "runAsNonRoot": true, "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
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

        let apart = workload.apart_from.iter().map(|(weight, labels)| {
            let term = json!({ "topologyKey": "kubernetes.io/hostname", "labelSelector": { "matchLabels": labels } });
            typed::<WeightedPodAffinityTerm>(json!({ "weight": weight, "podAffinityTerm": term }))
        });
        let mut affinity = options.affinity.clone().unwrap_or_default();
        let preferred = &mut affinity
            .pod_anti_affinity
            .get_or_insert_default()
            .preferred_during_scheduling_ignored_during_execution;
        preferred.get_or_insert_default().extend(apart);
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
