//! PodDisruptionBudgets, which hold `kubectl drain` to the region's budget.

use cistern_crds::{Membership, Pool, SlotState};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::node::scope_selector;
use super::template::typed;
use super::{Builder, Child, Labels, router_selector};
use crate::derive::routers_name;
use crate::model::{Resources, slots_of};

impl Builder<'_> {
    pub fn budgets(&self, resources: &Resources) -> Vec<Child<PodDisruptionBudget>> {
        let mut budgets = Vec::new();
        for cluster in resources.active_clusters() {
            let name = cluster.name_any();
            budgets.push(self.budget(
                routers_name(cluster),
                cluster,
                router_selector(&name),
                json!({ "maxUnavailable": 1 }),
            ));
            budgets.extend(self.nodes(
                format!("{name}-nodes"),
                cluster,
                resources.pools_of(cluster).collect(),
                resources,
            ));
        }
        for region in resources.regions.iter().filter(|region| region.metadata.deletion_timestamp.is_none()) {
            let pools = resources.pools.iter().filter(|pool| pool.spec.region == region.metadata.name).collect();
            budgets.extend(self.nodes(format!("{}-regional", region.name_any()), region, pools, resources));
        }
        budgets.into_iter().map(|object| Child { object, paused: false }).collect()
    }

    /// One budget covers pools and their gutter, so a drain cannot take both. It counts the pods that must stay, since
    /// Kubernetes cannot work that out for pods with several owners.
    fn nodes(
        &self,
        name: String,
        owner: &impl Resource<DynamicType = ()>,
        pools: Vec<&Pool>,
        resources: &Resources,
    ) -> Option<PodDisruptionBudget> {
        let pool = *pools.first()?;
        let spare = resources
            .region_of(pool)
            .and_then(|name| resources.region(name))
            .map_or(1, |region| region.spec.max_unavailable);
        // A joining pod counts as soon as it is up, since Kubernetes then counts it as healthy.
        let pods = pools
            .iter()
            .flat_map(|pool| slots_of(pool))
            .filter(|slot| slot.membership != Some(Membership::Joining) || slot.state != SlotState::Starting)
            .count();
        Some(self.budget(
            name,
            owner,
            scope_selector(pool),
            json!({ "minAvailable": pods.saturating_sub(spare as usize) }),
        ))
    }

    fn budget(
        &self,
        name: String,
        owner: &impl Resource<DynamicType = ()>,
        selector: Labels,
        mut spec: Value,
    ) -> PodDisruptionBudget {
        spec["selector"] = json!({ "matchLabels": selector });
        spec["unhealthyPodEvictionPolicy"] = json!("AlwaysAllow");
        PodDisruptionBudget {
            metadata: self.metadata(name, owner, &selector, &spec),
            spec: Some(typed(spec)),
            status: None,
        }
    }
}
