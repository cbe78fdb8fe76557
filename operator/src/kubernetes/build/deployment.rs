//! The Deployments of routers and invalidators.

use cistern_crds::{Database, FrontendCluster, PodOptions, Region, labels};
use k8s_openapi::api::apps::v1::{Deployment, DeploymentSpec};
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::template::{Workload, secret_volume, typed};
use super::{Builder, Child, GUEST_PORT, Labels, MEMCACHE_PORT, labels_of, router_selector};
use crate::decide::invalidator_name;
use crate::derive::{router_tuning_arguments, routers_name};
use crate::model::Resources;

const MIB: u64 = 1 << 20;

struct Shape<'a> {
    name: String,
    selector: Labels,
    replicas: u32,
    strategy: Value,
    options: &'a PodOptions,
}

impl Builder<'_> {
    pub fn deployments(&self, resources: &Resources) -> Vec<Child<Deployment>> {
        let routers = resources.active_clusters().map(|cluster| Child { object: self.routers(cluster), paused: cluster.spec.paused });
        let regions = resources.regions.iter().filter(|region| region.metadata.deletion_timestamp.is_none());
        let databases = regions.flat_map(|region| region.spec.databases.iter().map(move |database| (region, database)));
        routers.chain(databases.map(|(region, database)| Child { object: self.invalidator(region, database), paused: false })).collect()
    }

    fn routers(&self, cluster: &FrontendCluster) -> Deployment {
        let (routers, selector) = (&cluster.spec.routers, router_selector(&cluster.name_any()));
        let mut arguments = vec![
            format!("--listen=:{MEMCACHE_PORT}"),
            format!("--guest-listen=:{GUEST_PORT}"),
            format!("--cluster={}", cluster.name_any()),
            "--drain-delay=3s".to_owned(),
        ];
        arguments.extend(router_tuning_arguments(cluster));
        let workload = Workload {
            component: "router",
            program: "cistern-router",
            image: cluster.status.as_ref().and_then(|status| status.router_image.as_deref()).unwrap_or(&self.config.image),
            arguments,
            ports: vec![("memcache", MEMCACHE_PORT), ("guests", GUEST_PORT)],
            volumes: Vec::new(),
            memory_request: 32 * MIB,
            memory_limit: (384 + 128 * u64::from(routers.threads)) * MIB,
            apart_from: vec![(100, selector.clone())],
        };
        let strategy = json!({ "type": "RollingUpdate", "rollingUpdate": { "maxUnavailable": 0, "maxSurge": "25%" } });
        self.deployment(cluster, workload, Shape { name: routers_name(cluster), selector, replicas: routers.replicas, strategy, options: &routers.pod })
    }

    fn invalidator(&self, region: &Region, database: &Database) -> Deployment {
        let host = if database.host.contains(':') { format!("[{}]", database.host) } else { database.host.clone() };
        let mut arguments = vec![
            format!("--database=mysql://{host}:{}", database.port),
            "--database-user-file=/run/database/username".to_owned(),
            "--database-password-file=/run/database/password".to_owned(),
            format!("--region={}", region.name_any()),
            format!("--name={}", database.name),
        ];
        arguments.extend(database.rules.iter().map(|rule| format!("--rule={rule}")));
        arguments.extend(database.replay.iter().flat_map(|replay| [format!("--replay-from={}", replay.from), format!("--replay-id={}", replay.id)]));
        let mut volumes = vec![("database", secret_volume(&database.credentials_secret, &["username", "password"]))];
        if let Some(secret) = &database.ca_secret {
            arguments.extend(["--database-tls".to_owned(), "--database-ca=/run/database-ca/ca.crt".to_owned()]);
            volumes.push(("database-ca", secret_volume(secret, &["ca.crt"])));
        }
        let workload = Workload {
            component: "invalidator",
            program: "cistern-invalidator",
            image: &self.config.image,
            arguments,
            ports: Vec::new(),
            volumes,
            memory_request: 32 * MIB,
            memory_limit: 1024 * MIB,
            apart_from: Vec::new(),
        };
        let selector = labels_of([(labels::COMPONENT, "invalidator"), (labels::REGION, &region.name_any()), (labels::DATABASE, &database.name)]);
        // Two at once would fight over the checkpoint.
        let strategy = json!({ "type": "Recreate" });
        let shape = Shape { name: invalidator_name(region, database), selector, replicas: 1, strategy, options: &region.spec.invalidators };
        self.deployment(region, workload, shape)
    }

    fn deployment(&self, owner: &impl Resource<DynamicType = ()>, workload: Workload<'_>, shape: Shape<'_>) -> Deployment {
        let workload = self.with_etcd(workload);
        let pulling = (&self.config.image_pull_policy, &self.config.image_pull_secrets);
        let inputs = (workload.image, &workload.arguments, &workload.volumes, shape.replicas, shape.options, pulling);
        let spec = DeploymentSpec {
            replicas: Some(shape.replicas as i32),
            selector: typed(json!({ "matchLabels": shape.selector })),
            strategy: Some(typed(shape.strategy)),
            template: self.template(&workload, &shape.selector, shape.options),
            ..DeploymentSpec::default()
        };
        Deployment { metadata: self.metadata(shape.name, owner, &shape.selector, inputs), spec: Some(spec), status: None }
    }
}
