//! A namespace's resources as a tree. The dashboard draws it, and `kubectl cistern status` prints it.

use cistern_crds::{
    AdoptionStatus, AdoptionStep, Condition, CopyStatus, DatabaseStatus, FrontendCluster, HitPercent, Phase, Pool,
    PoolType, Role, Service, Slot, Warmup, WarmupStatus,
};
use kube::ResourceExt;
use serde::Serialize;

use crate::decide::find_condition;
use crate::model::{Resources, adoption_of, slots_of};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Topology<'a> {
    pub regions: Vec<RegionNode<'a>>,
    /// Pools whose cluster does not exist.
    pub unplaced_pools: Vec<PoolNode<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RegionNode<'a> {
    pub name: &'a str,
    /// `None` if resources name a Region that does not exist.
    pub role: Option<Role>,
    pub databases: Vec<DatabaseStatus>,
    pub clusters: Vec<ClusterNode<'a>>,
    pub pools: Vec<PoolNode<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterNode<'a> {
    pub name: String,
    pub readiness: Option<Readiness<'a>>,
    pub endpoint: Option<&'a str>,
    pub routers: String,
    pub service: Option<Service>,
    pub sibling: Option<&'a str>,
    pub pools: Vec<PoolNode<'a>>,
    pub warmups: Vec<WarmupNode<'a>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct PoolNode<'a> {
    pub name: String,
    #[serde(rename = "type")]
    pub kind: PoolType,
    /// Its size, prefixes and copies, in words.
    pub shape: String,
    pub readiness: Option<Readiness<'a>>,
    pub slots: &'a [Slot],
    /// The bulk copy that is under way.
    pub copy: Option<&'a CopyStatus>,
    pub hit_percent: Option<&'a HitPercent>,
    /// How far an adoption has got, and who else uses the old servers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub adoption: Vec<&'a str>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WarmupNode<'a> {
    pub name: String,
    pub from: Option<&'a str>,
    pub message: Option<&'a str>,
    pub status: Option<&'a WarmupStatus>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Readiness<'a> {
    pub ready: bool,
    pub reason: &'a str,
    pub message: &'a str,
}

fn readiness(conditions: Option<&Vec<Condition>>) -> Option<Readiness<'_>> {
    find_condition(conditions?, "Ready").map(|ready| Readiness {
        ready: ready.status == "True",
        reason: &ready.reason,
        message: &ready.message,
    })
}

impl<'a> Topology<'a> {
    pub fn of(resources: &'a Resources) -> Self {
        let defined = resources.regions.iter().filter_map(|region| region.metadata.name.as_deref());
        let named = resources.clusters.iter().map(|cluster| cluster.spec.region.as_str());
        let names = std::collections::BTreeSet::from_iter(
            defined.chain(named).chain(resources.pools.iter().filter_map(|pool| pool.spec.region.as_deref())),
        );
        let region = |name: &'a str| {
            let region = resources.region(name);
            let reported = |database: &String| {
                region?.status.as_ref()?.databases.iter().find(|status| status.name == *database).cloned()
            };
            let databases = region.iter().flat_map(|region| &region.spec.databases);
            RegionNode {
                name,
                role: region.map(|region| region.spec.role),
                databases: databases
                    .map(|spec| {
                        reported(&spec.name).unwrap_or(DatabaseStatus { name: spec.name.clone(), ..Default::default() })
                    })
                    .collect(),
                clusters: resources
                    .clusters
                    .iter()
                    .filter(|cluster| cluster.spec.region == name)
                    .map(|found| cluster(resources, found))
                    .collect(),
                pools: pools(resources.pools.iter().filter(|pool| pool.spec.region.as_deref() == Some(name))),
            }
        };
        let placed = |pool: &Pool| {
            pool.spec.region.is_some()
                || resources.clusters.iter().any(|cluster| cluster.metadata.name == pool.spec.cluster)
        };
        Self {
            regions: names.into_iter().map(region).collect(),
            unplaced_pools: pools(resources.pools.iter().filter(|pool| !placed(pool))),
        }
    }
}

fn cluster<'a>(resources: &'a Resources, cluster: &'a FrontendCluster) -> ClusterNode<'a> {
    let status = cluster.status.as_ref();
    let warmup = |warmup: &'a Warmup| {
        let status = warmup.status.as_ref();
        let message = status
            .and_then(|status| find_condition(&status.conditions, "Complete"))
            .map(|complete| complete.message.as_str());
        WarmupNode {
            name: warmup.name_any(),
            from: status.and_then(|status| status.from.as_deref()).or(warmup.spec.from.as_deref()),
            message,
            status,
        }
    };
    ClusterNode {
        name: cluster.name_any(),
        readiness: readiness(status.map(|status| &status.conditions)),
        endpoint: status.and_then(|status| status.endpoint.as_deref()),
        routers: status
            .and_then(|status| status.routers.clone())
            .unwrap_or_else(|| cluster.spec.routers.replicas.to_string()),
        service: status.and_then(|status| status.service),
        sibling: status.and_then(|status| status.sibling.as_deref()),
        pools: pools(resources.pools_of(cluster)),
        warmups: resources
            .warmups
            .iter()
            .filter(|warmup| Some(&warmup.spec.cluster) == cluster.metadata.name.as_ref())
            .map(warmup)
            .collect(),
    }
}

fn adoption_copy(pool: &Pool) -> Option<&CopyStatus> {
    let is_copying =
        |it: &&AdoptionStatus| matches!(it.step, AdoptionStep::Moving | AdoptionStep::Returning) && !it.copy_ended;
    adoption_of(pool).filter(is_copying)?.copy.as_ref()
}

/// The wildcard pool first and the gutter last.
fn pools<'a>(pools: impl Iterator<Item = &'a Pool>) -> Vec<PoolNode<'a>> {
    let node = |pool: &'a Pool| {
        let spec = &pool.spec;
        let mut shape = vec![format!("{} × {}", spec.nodes, spec.memory.0)];
        shape.extend(
            spec.replication.map(|replication| format!("{} copies, {:?}", replication.copies, replication.strategy)),
        );
        shape.extend((!spec.prefixes.is_empty()).then(|| format!("prefixes {}", spec.prefixes.join(" "))));
        let readiness = readiness(pool.status.as_ref().map(|status| &status.conditions));
        let copying = pool.status.as_ref().filter(|it| it.change.as_ref().is_some_and(|it| it.phase == Phase::Copying));
        let copy = copying.and_then(|status| status.copy.as_ref()).or(adoption_copy(pool));
        let said = |kind| Some(find_condition(&pool.status.as_ref()?.conditions, kind)?.message.as_str());
        shape.extend(spec.adopt.as_ref().map(|adopt| format!("adopting in phase {:?}", adopt.phase)));
        PoolNode {
            adoption: ["Adopted", "OtherClients"].into_iter().filter_map(said).collect(),
            copy,
            hit_percent: pool.status.as_ref().and_then(|status| status.hit_percent.as_ref()),
            name: pool.name_any(),
            kind: spec.kind,
            shape: shape.join(", "),
            readiness,
            slots: slots_of(pool),
        }
    };
    let mut nodes: Vec<_> = pools.map(node).collect();
    nodes.sort_by_key(|pool| pool.kind as u8);
    nodes
}
