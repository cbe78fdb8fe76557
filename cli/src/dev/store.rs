//! What the API server does when manifests are applied to it, and those that are no longer among them are deleted.

use cistern_crds::labels;
use cistern_operator::model::{Resources, now, slots_of};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{Resource, ResourceExt};

/// Gives `stored` the specs of `wanted`. It is called in every round, since a deletion takes several.
pub fn apply(stored: &mut Resources, wanted: &Resources) {
    // As under the operator's finalizer, a pool stays until its keys have moved to other pools.
    for pool in stored.pools.iter_mut().filter(|pool| !has(&wanted.pools, pool)) {
        pool.metadata.deletion_timestamp.get_or_insert_with(|| Time(now()));
    }
    stored.pools.retain(|pool| pool.metadata.deletion_timestamp.is_none() || !slots_of(pool).is_empty());
    stored.warmups.retain(|warmup| has(&wanted.warmups, warmup) || warmup.labels().contains_key(labels::AUTOMATIC));
    stored.regions.retain(|region| has(&wanted.regions, region));

    update(&mut stored.regions, &wanted.regions, |region| &mut region.spec);
    update(&mut stored.clusters, &wanted.clusters, |cluster| &mut cluster.spec);
    update(&mut stored.pools, &wanted.pools, |pool| &mut pool.spec);
    update(&mut stored.warmups, &wanted.warmups, |warmup| &mut warmup.spec);
}

pub fn create<K: Resource>(stored: &mut Vec<K>, mut new: K) {
    new.meta_mut().creation_timestamp = Some(Time(now()));
    stored.push(new);
    stored.sort_by_key(ResourceExt::name_any);
}

fn has<K: Resource>(all: &[K], one: &K) -> bool {
    all.iter().any(|other| other.meta().name == one.meta().name)
}

fn update<K: Resource + Clone, Spec: PartialEq>(stored: &mut Vec<K>, wanted: &[K], spec: fn(&mut K) -> &mut Spec) {
    for mut new in wanted.iter().cloned() {
        let Some(old) = stored.iter_mut().find(|old| old.meta().name == new.meta().name) else {
            create(stored, new);
            continue;
        };
        // A deletion cannot be called off. The resource is made anew once it has gone.
        if old.meta().deletion_timestamp.is_none() && spec(old) != spec(&mut new) {
            std::mem::swap(spec(old), spec(&mut new));
            *old.meta_mut().generation.get_or_insert(1) += 1;
        }
    }
}
