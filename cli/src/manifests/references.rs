//! Finds what the operator would say is missing or in conflict, by letting it decide.

use cistern_crds::{Condition, PoolType};
use cistern_operator::decide::{decide, find_condition};
use cistern_operator::model::{Observed, Resources};
use kube::ResourceExt;

use super::Flaw;

/// Each fault, with the kind and the name of the resource that has it.
pub fn check(resources: &Resources) -> Vec<(&'static str, String, Flaw)> {
    // Clusters become active in one round, and their pools are judged in the next.
    let decided = (0..2).fold(resources.clone(), |resources, _| decide(&resources, &Observed::default()).resources);
    let mut faults = Vec::new();
    let mut note =
        |kind, name, conditions: Option<&Vec<Condition>>, watched, field: &dyn Fn(&str) -> Option<&'static str>| {
            let condition = conditions.and_then(|conditions| find_condition(conditions, watched));
            if let Some((field, condition)) =
                condition.and_then(|condition| Some((field(&condition.reason)?, condition)))
            {
                let message = condition
                    .message
                    .replace("does not exist in this namespace", "is not in these files")
                    .replace(" Misses are plain misses.", "");
                faults.push((kind, name, (field.to_owned(), message)));
            }
        };
    for region in &decided.regions {
        note(
            "Region",
            region.name_any(),
            region.status.as_ref().map(|status| &status.conditions),
            "Ready",
            &|reason| (reason == "BadRule").then_some("spec.databases"),
        );
    }
    for cluster in &decided.clusters {
        note(
            "FrontendCluster",
            cluster.name_any(),
            cluster.status.as_ref().map(|status| &status.conditions),
            "Ready",
            &|reason| match reason {
                "RegionNotFound" => Some("spec.region"),
                "NoWildcardPool" => Some("metadata.name"),
                _ => None,
            },
        );
    }
    for pool in &decided.pools {
        note("Pool", pool.name_any(), pool.status.as_ref().map(|status| &status.conditions), "Ready", &|reason| {
            match reason {
                "ClusterNotFound" => Some("spec.cluster"),
                "RegionNotFound" if pool.spec.region.is_some() => Some("spec.region"),
                "Conflict" if matches!(pool.spec.kind, PoolType::Wildcard | PoolType::Gutter) => Some("spec.type"),
                "Conflict" => Some("spec.prefixes"),
                "UdpWithTls" => Some("spec.udp"),
                _ => None,
            }
        });
    }
    for warmup in &decided.warmups {
        note(
            "Warmup",
            warmup.name_any(),
            warmup.status.as_ref().map(|status| &status.conditions),
            "Active",
            &|reason| match reason {
                "ClusterNotFound" => Some("spec.cluster"),
                "SourceNotFound" | "SourceInAnotherRegion" if warmup.spec.from.is_some() => Some("spec.from"),
                _ => None,
            },
        );
    }
    faults
}
