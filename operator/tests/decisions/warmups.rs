use cistern_crds::{Service, WarmupPhase};
use cistern_servermap::Incarnation;

use crate::scene::Scene;

/// Cluster `a` holds items, and `b` has just been added.
fn new_cluster(settings: &str) -> Scene {
    let mut scene = Scene::small();
    scene.observed.health.values_mut().flat_map(|health| &mut health.probe).for_each(|probe| probe.items = 100);
    scene.add_cluster("b", settings);
    scene.round();
    scene
}

/// Serves `b` 1,000 reads a second, of which `own(seconds)` hit its own nodes and the rest are borrowed, and returns
/// when the warm-up ends.
fn warm(scene: &mut Scene, own: impl Fn(f64) -> f64) -> f64 {
    let mut seconds = 0.0;
    scene.until(|scene| {
        seconds += 0.25;
        if let Some(router) = scene.etcd().live.routers.get_mut(&Incarnation(1)) {
            let reads = router.reads.get_or_insert_default();
            reads.total += 250;
            reads.hits += 250;
            reads.borrowed += (250.0 * (1.0 - own(seconds))).round() as u64;
        }
        scene.warmup().phase == WarmupPhase::Complete
    })
}

#[test]
fn a_new_cluster_is_warming_in_the_first_map_that_has_it() {
    let scene = new_cluster("");
    assert_eq!(scene.map().cluster("b").unwrap().handover.as_ref().unwrap().from, "a");
    assert_eq!(new_cluster("autoWarmup: false").map().cluster("b").unwrap().handover, None);
}

#[test]
fn a_warm_up_ends_when_the_hit_rate_levels_off_however_slowly_it_rises() {
    for time_constant in [5.0, 100.0] {
        let mut scene = new_cluster("");
        let seconds = warm(&mut scene, |seconds| 1.0 - (-seconds / time_constant).exp());
        assert!(
            seconds > 4.0 * time_constant && scene.warmup().hit_percent > Some(98.0),
            "{seconds}: {:?}",
            scene.warmup()
        );
        assert_eq!(Scene::why(&scene.warmup().conditions, "Complete").0, "HitRateLevelledOff");
        scene.until(|scene| scene.cluster("b").service == Some(Service::Serving));
    }
}

#[test]
fn an_idle_cluster_and_one_that_lives_off_its_sibling_warm_until_the_deadline() {
    for idle in [true, false] {
        let mut scene = new_cluster("autoWarmup: false");
        scene.add("Warmup", "w", "cluster: b, deadline: 5m");
        let seconds = if idle {
            scene.until(|scene| scene.warmup().phase == WarmupPhase::Complete)
        } else {
            warm(&mut scene, |_| 0.2)
        };
        assert_eq!(
            (seconds.round(), Scene::why(&scene.warmup().conditions, "Complete").0),
            (300.0, "DeadlineReached".into())
        );
    }
}

#[test]
fn a_persons_warmup_takes_the_place_of_the_automatic_one_with_no_gap() {
    let mut scene = new_cluster("");
    scene.settle();
    scene.add("Warmup", "mine", "cluster: b, from: a");
    for _ in 0..20 {
        scene.round();
        assert_eq!(scene.cluster("b").service, Some(Service::Warming));
    }
    assert_eq!(
        Vec::from_iter(scene.resources.warmups.iter().map(|warmup| warmup.metadata.name.as_deref())),
        [Some("mine")]
    );
}

#[test]
fn a_source_that_cannot_be_used_gives_a_condition_and_no_copying() {
    let mut scene = Scene::small();
    scene.add("Region", "far", "");
    scene.add_cluster("b", "");
    scene.add_cluster("c", "");
    scene.resources.clusters[2].spec.region = "far".into();
    scene.settle();
    scene.add("Warmup", "w", "cluster: b");
    for (from, reason) in [("a", "SourceCold"), ("c", "SourceInAnotherRegion"), ("d", "SourceNotFound")] {
        scene.resources.warmups[0].spec.from = Some(from.into());
        scene.run(2);
        assert_eq!(
            (Scene::why(&scene.warmup().conditions, "Active").0, scene.cluster("b").service),
            (reason.into(), Some(Service::Serving))
        );
    }
}

#[test]
fn a_source_that_starts_failing_still_gets_the_cold_clusters_invalidations() {
    let mut scene = new_cluster("");
    scene.settle();
    scene.spec().fenced = vec![0, 1];
    scene.run(10);
    assert_eq!(Scene::why(&scene.warmup().conditions, "Active").0, "SourceFailing");
    assert!(scene.map().cluster("b").unwrap().handover.is_some());
}

#[test]
fn a_long_tail_of_keys_keeps_the_warm_up_going_though_the_curve_looks_flat() {
    let mut scene = new_cluster("");
    warm(&mut scene, |seconds| 1.0 - 0.2 * (-seconds / 150.0).exp());
    assert!(scene.warmup().borrowed_percent <= Some(2.0), "{:?}", scene.warmup());
}

#[test]
fn a_prefill_waits_until_every_pool_of_the_cluster_is_in_the_map() {
    let mut scene = Scene::small();
    scene.observed.health.values_mut().flat_map(|health| &mut health.probe).for_each(|probe| probe.items = 100);
    scene.add("FrontendCluster", "b", "region: r, autoWarmup: false");
    scene.add("Pool", "b-users", "type: Dedicated, cluster: b, prefixes: [u]");
    scene.add("Warmup", "w", "cluster: b, prefill: {itemsPerSecond: 10}");
    scene.run(10);
    let prefills = |scene: &mut Scene| scene.map().cluster("b").unwrap().handover.as_ref().unwrap().prefill.is_some();
    scene.add("Pool", "b-main", "type: Wildcard, cluster: b");
    scene.until(prefills);
    assert!(scene.pool("b-main").prefixes.is_some());
}
