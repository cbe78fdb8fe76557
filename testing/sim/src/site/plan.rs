//! The manifests that a seed starts from.

use cistern_crds::{Pool, Warmup};
use cistern_operator::model::{Resources, Timestamp};
use serde_json::{Value, json};

use crate::model::{chance, pick};

const STRATEGIES: [&str; 4] = ["WriteAnyReadAny", "WriteAllReadAny", "PrimaryWithWarmBackup", "PrimaryWithColdBackup"];

#[derive(Clone, Debug)]
pub struct Plan {
    pub siblings: bool,
    /// For each cluster.
    pub routers: usize,
    pub threads: usize,
    pub gutters: bool,
    pub errands: bool,
    pub transparent: bool,
    pub last_set_wins: bool,
    /// The strategy of the pools for `r:`, if there are any.
    pub replicated: Option<&'static str>,
    /// There is a pool for `g:`, which the clusters share.
    pub regional: bool,
    pub zones: bool,
    /// Pool `a-main` adopts old servers, which have the meta commands or not.
    pub adopts: Option<Dialect>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Meta,
    Classic,
}

fn object(name: &str, spec: Value, date: u64) -> Value {
    let created = Timestamp::from_second(date as i64 / 1000).expect("the date is in range");
    let metadata =
        json!({ "name": name, "namespace": "sim", "uid": name, "generation": 1, "creationTimestamp": created });
    json!({ "metadata": metadata, "spec": spec })
}

impl Plan {
    pub fn draw() -> Self {
        let siblings = chance(40);
        Self {
            siblings,
            routers: *pick(&[1, 2, 2, 2, 3, 3]),
            threads: *pick(&[1, 1, 2, 3]),
            gutters: chance(70),
            errands: chance(80),
            transparent: chance(30),
            last_set_wins: chance(40),
            replicated: chance(60).then(|| *pick(&STRATEGIES)),
            regional: siblings && chance(40),
            zones: chance(40),
            adopts: None,
        }
    }

    pub fn draw_zone(&self) -> Option<&'static str> {
        self.zones.then(|| *pick(&["x", "y", "z"]))
    }

    pub fn clusters(&self) -> &'static [&'static str] {
        if self.siblings { &["a", "b"] } else { &["a"] }
    }

    /// What keys start with. `d:` belongs to the wildcard pool, but for when a dedicated one has been added.
    pub fn prefixes(&self) -> Vec<&'static str> {
        ["w:", "d:"].into_iter().chain(self.replicated.map(|_| "r:")).chain(self.regional.then_some("g:")).collect()
    }

    pub fn pool(&self, name: &str, mut spec: Value, date: u64) -> Pool {
        spec["memory"] = "8Mi".into();
        spec["maxItemSize"] = "256Ki".into();
        // Roll-outs come from changes of settings.
        spec["upgrade"] = "InPlace".into();
        spec["transparentLeases"] = (self.transparent && spec["type"] != "Gutter").into();
        spec["lastSetWins"] = self.last_set_wins.into();
        serde_json::from_value(object(name, spec, date)).expect("the spec is a Pool's")
    }

    pub fn warmup(&self, cluster: &str, date: u64) -> Warmup {
        let prefill = chance(70).then(|| json!({ "itemsPerSecond": pick(&[50, 10_000]) }));
        let spec = json!({ "cluster": cluster, "prefill": prefill });
        serde_json::from_value(object(&format!("warm-{date}"), spec, date)).expect("the spec is a Warmup's")
    }

    pub fn resources(&self, date: u64) -> Resources {
        let mut resources = Resources::default();
        resources.regions.push(serde_json::from_value(object("r", json!({}), date)).expect("the spec is a Region's"));
        let mut pools = Vec::new();
        for cluster in self.clusters() {
            let routers = json!({ "replicas": self.routers, "threads": self.threads, "errands": self.errands });
            let spec = json!({ "region": "r", "routers": routers });
            resources
                .clusters
                .push(serde_json::from_value(object(cluster, spec, date)).expect("the spec is a cluster's"));
            pools.push((
                format!("{cluster}-main"),
                json!({ "type": "Wildcard", "cluster": cluster, "nodes": fastrand::u32(1..=3) }),
            ));
            let gutter = json!({ "type": "Gutter", "cluster": cluster, "nodes": fastrand::u32(1..=2), "maxTtl": "5m" });
            pools.extend(self.gutters.then(|| (format!("{cluster}-gutter"), gutter)));
            pools.extend(self.replicated.map(|strategy| {
                let replication = json!({ "copies": pick(&[2, 2, 3]), "strategy": strategy });
                let spec =
                    json!({ "type": "Replicated", "cluster": cluster, "prefixes": ["r:"], "replication": replication });
                (format!("{cluster}-copies"), spec)
            }));
        }
        if self.regional {
            pools.push(("shared".into(), json!({ "type": "Regional", "region": "r", "prefixes": ["g:"] })));
            pools.extend(
                self.gutters
                    .then(|| ("shared-gutter".into(), json!({ "type": "Gutter", "region": "r", "maxTtl": "5m" }))),
            );
        }
        pools.sort_by(|a, b| a.0.cmp(&b.0));
        resources.pools = pools.into_iter().map(|(name, spec)| self.pool(&name, spec, date)).collect();
        resources
    }
}
