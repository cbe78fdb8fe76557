//! A cache pod.

use cistern_crds::{Pool, PoolType, Security, Slot, labels};
use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::template::{EVICTABLE, Workload, typed};
use super::{Builder, IMAGE, Labels, MEMCACHE_PORT, SECRET, labels_of};
use crate::credentials::key;
use crate::derive::pods::sizing_arguments;
use crate::model::grace;

const COMPONENT: &str = "cache-node";
/// The node's `--linger-seconds`. It is a variable, since a node of release 0.1.0 would refuse the flag.
pub const LINGER: &str = "CISTERN_LINGER_SECONDS";
const MIB: u64 = 1 << 20;

/// The labels of all the cache pods of a cluster, or of a region's own pools.
pub fn scope_selector(pool: &Pool) -> Labels {
    let scope = [(labels::CLUSTER, &pool.spec.cluster), (labels::REGION, &pool.spec.region)];
    labels_of(
        scope
            .into_iter()
            .filter_map(|(label, name)| Some((label, name.as_deref()?)))
            .chain([(labels::COMPONENT, COMPONENT)]),
    )
}

/// Changes a running pod's image.
pub fn image_patch(image: &str) -> Value {
    json!({ "metadata": { "annotations": { IMAGE: image } }, "spec": { "containers": [{ "name": COMPONENT, "image": image }] } })
}

impl Builder<'_> {
    pub fn node(&self, pool: &Pool, slot: &Slot, security: Option<&Security>) -> Pod {
        let (spec, name) = (&pool.spec, pool.name_any());
        let gutter = spec.kind == PoolType::Gutter;
        let with = |extra: &[(&str, &str)]| -> Labels {
            scope_selector(pool).into_iter().chain(labels_of(extra.iter().copied())).collect()
        };
        let (number, share) = (slot.number.to_string(), (slot.number / spec.copies()).to_string());
        let like = |extra: &[(&str, &str)]| json!({ "labelSelector": { "matchLabels": with(extra) } });
        // The pod that this one replaces is about to go, and must not drive it out of its zone.
        let other_slots = |extra: &[(&str, &str)]| {
            let mut term = like(extra);
            term["labelSelector"]["matchExpressions"] =
                json!([{ "key": labels::SLOT, "operator": "NotIn", "values": [number] }]);
            term
        };
        // The memory file and its trailer, then the table of misses and each thread's buffers. The trailer needs little
        // of its share, which leaves room for the page tables.
        let file = spec.memory.bytes() + spec.memory.bytes() / 64 + MIB;
        let limit = file
            + spec.memory.bytes() / 64
            + 40 * MIB
            + u64::from(spec.threads) * (4 * MIB + 4 * spec.max_item_size.bytes());
        let mut workload = Workload {
            component: COMPONENT,
            program: "cistern-node",
            image: &slot.image,
            arguments: [format!("--port={MEMCACHE_PORT}"), "--memory-file=/run/cache/memory".to_owned()]
                .into_iter()
                .chain(sizing_arguments(pool))
                .collect(),
            ports: vec![("memcache", MEMCACHE_PORT)],
            volumes: vec![("cache", json!({ "emptyDir": { "medium": "Memory", "sizeLimit": file.to_string() } }))],
            memory_request: limit,
            // TLS keeps buffers of its own for each connection.
            memory_limit: limit + 256 * MIB * u64::from(security.is_some_and(|it| it.node_tls_secret.is_some())),
            // Copies of the same keys matter most, then a gutter and the nodes that it stands in for, then an even spread.
            apart_from: vec![
                (100, other_slots(&[(labels::POOL, &name), (labels::SHARE, &share)])),
                (40, like(&[(labels::GUTTER, &(!gutter).to_string())])),
                (5, other_slots(&[(labels::POOL, &name)])),
            ],
        };
        workload.mount("credentials", SECRET, &[("control-token-file", key::NODE_TOKEN)]);
        if let Some(secret) = security.and_then(|security| security.node_tls_secret.as_ref()) {
            workload.mount(
                "node-tls",
                secret,
                &[("tls-cert", "tls.crt"), ("tls-key", "tls.key"), ("tls-client-ca", "ca.crt")],
            );
        } else if spec.udp {
            workload.arguments.push(format!("--udp-port={MEMCACHE_PORT}"));
        }
        let own = with(&[
            (labels::POOL, &name),
            (labels::SLOT, &number),
            (labels::SHARE, &share),
            (labels::GUTTER, &gutter.to_string()),
        ]);
        let template = self.template(&workload, &own, &spec.pod);
        let (mut metadata, mut spec) = (template.metadata.unwrap_or_default(), template.spec.unwrap_or_default());
        metadata.name = Some(slot.pod.clone());
        metadata.owner_references = Some(pool.controller_owner_ref(&()).into_iter().collect());
        metadata.annotations.get_or_insert_default().insert(IMAGE.to_owned(), slot.image.clone());
        metadata.annotations.get_or_insert_default().entry(EVICTABLE.to_owned()).or_insert_with(|| "true".to_owned());
        let linger = grace::linger(&pool.spec).as_secs();
        spec.termination_grace_period_seconds = Some((linger + grace::save_time(&pool.spec).as_secs()) as i64);
        spec.containers[0]
            .env
            .get_or_insert_default()
            .push(typed(json!({ "name": LINGER, "value": linger.to_string() })));
        Pod { metadata, spec: Some(spec), status: None }
    }
}
