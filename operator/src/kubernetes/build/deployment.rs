//! The Deployments of routers and invalidators.

use cistern_crds::{Database, FrontendCluster, PodOptions, Region, Security, labels};
use k8s_openapi::api::apps::v1::{Deployment, DeploymentSpec};
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::template::{Workload, show_zone, typed};
use super::{Builder, Child, GUEST_PORT, Labels, MEMCACHE_PORT, labels_of, router_selector};
use crate::config::USUAL_USER;
use crate::decide::bad_rule;
use crate::derive::{invalidator_name, invalidators, router_tuning_arguments, routers_name};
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
        let routers = resources.active_clusters().map(|cluster| {
            let security = resources.region(&cluster.spec.region).map(|region| region.spec.security.clone());
            Child {
                paused: cluster.spec.paused || security.is_none(),
                object: self.routers(cluster, &security.unwrap_or_default(), resources),
            }
        });
        let regions = resources.regions.iter().filter(|region| region.metadata.deletion_timestamp.is_none());
        let databases = regions.flat_map(|region| region.spec.databases.iter().map(move |database| (region, database)));
        let mut wanted: Vec<_> = routers
            .chain(databases.map(|(region, database)| Child {
                object: self.invalidator(region, database, self.proven_image(resources, region)),
                // Its pod would be replaced by one that cannot start.
                paused: bad_rule(database).is_some(),
            }))
            .collect();
        // A removed database's invalidator is left as it is, until it has dropped its replication slot.
        for region in &resources.regions {
            for owner in invalidators::reported(region).iter().filter(|database| database.slot.is_some()) {
                let name = Some(invalidator_name(region, &owner.name));
                if wanted.iter().all(|child| child.object.metadata.name != name) {
                    let metadata = ObjectMeta { name, ..ObjectMeta::default() };
                    wanted.push(Child { object: Deployment { metadata, ..Deployment::default() }, paused: true });
                }
            }
        }
        wanted
    }

    fn routers(&self, cluster: &FrontendCluster, security: &Security, resources: &Resources) -> Deployment {
        let (routers, selector) = (&cluster.spec.routers, router_selector(&cluster.name_any()));
        let mut arguments = vec![
            format!("--listen=:{MEMCACHE_PORT}"),
            format!("--guest-listen=:{GUEST_PORT}"),
            format!("--cluster={}", cluster.name_any()),
            "--drain-delay=3s".to_owned(),
        ];
        arguments.extend(router_tuning_arguments(cluster));
        let mut workload = Workload {
            component: "router",
            program: "cistern-router",
            image: cluster
                .status
                .as_ref()
                .and_then(|status| status.router_image.as_deref())
                .unwrap_or(&self.config.image),
            arguments,
            ports: vec![("memcache", MEMCACHE_PORT), ("guests", GUEST_PORT)],
            volumes: Vec::new(),
            memory_request: 32 * MIB,
            // The buffers, each thread's spool, and what the most connections take with and without TLS.
            memory_limit: (384
                + 128 * u64::from(routers.threads)
                + 512 * u64::from(security.client_tls_secret.is_some()))
                * MIB,
            // In a roll-out the new routers spread among themselves, since the old ones are about to go.
            apart_from: vec![(
                100,
                json!({ "labelSelector": { "matchLabels": selector }, "matchLabelKeys": ["pod-template-hash"] }),
            )],
        };
        if let Some(secret) = &security.client_tls_secret {
            workload.mount("tls", secret, &[("tls-cert", "tls.crt"), ("tls-key", "tls.key")]);
        }
        if let Some(secret) = &security.password_secret {
            workload.mount("password", secret, &[("password-file", "password")]);
        }
        if let Some(secret) = &security.node_tls_secret {
            workload.mount(
                "node-tls",
                secret,
                &[("node-cert", "tls.crt"), ("node-key", "tls.key"), ("node-ca", "ca.crt")],
            );
        }
        // A delete also goes to the old servers of the region's other clusters.
        workload.mount_whole("adopt-secrets", resources.adoption_secrets(&cluster.spec.region));
        let strategy = json!({ "type": "RollingUpdate", "rollingUpdate": { "maxUnavailable": 0, "maxSurge": "25%" } });
        self.deployment(
            cluster,
            workload,
            Shape {
                name: routers_name(cluster),
                selector,
                replicas: routers.replicas,
                strategy,
                options: &routers.pod,
            },
        )
    }

    /// The chart's image, once it has reached the region's routers. A bad one then never stops an invalidator.
    fn proven_image<'a>(&'a self, resources: &'a Resources, region: &Region) -> &'a str {
        let mut followers = resources
            .active_clusters()
            .filter(|cluster| cluster.spec.region == region.name_any() && cluster.spec.image.is_none());
        followers.find_map(|cluster| cluster.status.as_ref()?.router_image.as_deref()).unwrap_or(&self.config.image)
    }

    fn invalidator(&self, region: &Region, database: &Database, image: &str) -> Deployment {
        let mut workload = Workload {
            component: "invalidator",
            program: "cistern-invalidator",
            image,
            arguments: invalidators::arguments(region, database),
            ports: Vec::new(),
            volumes: Vec::new(),
            memory_request: 32 * MIB,
            memory_limit: 1024 * MIB,
            apart_from: Vec::new(),
        };
        workload.mount(
            "database",
            &database.credentials_secret,
            &[("database-user-file", "username"), ("database-password-file", "password")],
        );
        if let Some(secret) = &database.ca_secret {
            workload.arguments.push("--database-tls".to_owned());
            workload.mount("database-ca", secret, &[("database-ca", "ca.crt")]);
        }
        if let Some(secret) = &region.spec.security.client_tls_secret {
            workload.mount("tls", secret, &[("router-ca", "ca.crt")]);
        }
        if let Some(secret) = &region.spec.security.password_secret {
            workload.mount("password", secret, &[("router-password-file", "password")]);
        }
        let selector = labels_of([
            (labels::COMPONENT, "invalidator"),
            (labels::REGION, &region.name_any()),
            (labels::DATABASE, &database.name),
        ]);
        // With the operator down, Kubernetes would leave it on a dead machine for five minutes.
        let mut options = region.spec.invalidators.clone();
        let impatient = |taint| {
            typed(
                json!({ "key": format!("node.kubernetes.io/{taint}"), "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 5 }),
            )
        };
        options.tolerations.get_or_insert_default().extend(["unreachable", "not-ready"].map(impatient));
        // Two at once would fight over the checkpoint.
        let strategy = json!({ "type": "Recreate" });
        let shape = Shape {
            name: invalidator_name(region, &database.name),
            selector,
            replicas: 1,
            strategy,
            options: &options,
        };
        self.deployment(region, workload, shape)
    }

    fn deployment(
        &self,
        owner: &impl Resource<DynamicType = ()>,
        workload: Workload<'_>,
        shape: Shape<'_>,
    ) -> Deployment {
        let workload = self.with_etcd(workload);
        let pulling = (&self.config.image_pull_policy, &self.config.image_pull_secrets);
        let inputs = (workload.image, &workload.arguments, &workload.volumes, shape.replicas, shape.options, pulling);
        let mut template = self.template(&workload, &shape.selector, shape.options);
        template.spec.iter_mut().filter(|_| workload.component == "router").for_each(show_zone);
        let spec = DeploymentSpec {
            replicas: Some(shape.replicas as i32),
            selector: typed(json!({ "matchLabels": shape.selector })),
            strategy: Some(typed(shape.strategy)),
            template,
            ..DeploymentSpec::default()
        };
        // The usual user is left out, so that the hashes which release 0.1.0 stored still hold.
        let metadata = match self.config.run_as_user.0 {
            Some(USUAL_USER) => self.metadata(shape.name, owner, &shape.selector, inputs),
            user => self.metadata(shape.name, owner, &shape.selector, (inputs, user)),
        };
        Deployment { metadata, spec: Some(spec), status: None }
    }
}
