use cistern_crds::{Phase, Size};
use cistern_operator::derive::map::server_map;
use cistern_operator::model::PodState;

use crate::scene::{MAIN, Scene};

fn phase(scene: &Scene) -> Option<Phase> {
    scene.pool(MAIN).change.map(|change| change.phase)
}

/// The phases that the main pool goes through until it is at rest.
fn phases(scene: &mut Scene) -> Vec<Phase> {
    let mut seen = Vec::new();
    scene.until(|scene| {
        seen.extend(phase(scene));
        !seen.is_empty() && phase(scene).is_none()
    });
    seen.dedup();
    seen
}

#[test]
fn a_resize_takes_each_step_only_after_the_routers_and_ends_with_the_old_owners_dropping() {
    let mut scene = Scene::small();
    scene.routers_acknowledge = false;
    scene.spec().nodes = 5;
    scene.run(60);
    assert_eq!(phase(&scene), Some(Phase::Announced));
    scene.routers_acknowledge = true;
    assert_eq!(phases(&mut scene), [Phase::Announced, Phase::Copying, Phase::Moved, Phase::Dropping]);
    assert_eq!(scene.commands, ["cistern retain 0 5", "cistern retain 1 5", "cistern retain 2 5"]);
}

#[test]
fn literal_keys_reach_the_map_and_the_nodes_and_outlast_their_region() {
    let mut scene = Scene::small();
    assert_eq!(server_map(&scene.resources).version, 1);
    scene.resources.regions[0].spec.literal_keys = true;
    scene.run(5);
    assert_eq!(server_map(&scene.resources).version, 1, "a running cluster's keys stay where they are");

    scene.resources.clusters.iter_mut().for_each(|cluster| cluster.status = None);
    scene.run(60);
    scene.resources.regions[0].spec.literal_keys = false;
    scene.spec().nodes = 4;
    phases(&mut scene);
    let map = server_map(&scene.resources);
    assert!(map.version == 2 && map.clusters[0].literal_keys && map.pools.iter().all(|pool| pool.literal_keys));
    assert!(scene.commands.iter().any(|command| command == "cistern retain 2 4 literal"), "{:?}", scene.commands);
}

#[test]
fn a_resize_that_is_reversed_while_copying_finishes_the_copy_before_it_turns_round() {
    let mut scene = Scene::small();
    let before = scene.pool(MAIN).slots;
    scene.routers_prefill = false;
    scene.spec().nodes = 5;
    scene.until(|scene| phase(scene) == Some(Phase::Copying));
    scene.run(5);
    scene.spec().nodes = 3;
    scene.run(5);
    assert_eq!(phase(&scene), Some(Phase::Copying), "an item that was left behind would be lost on the way back");
    scene.routers_prefill = true;
    use Phase::*;
    assert_eq!(phases(&mut scene), [Copying, Moved, Announced, Copying, Moved, Dropping]);
    assert_eq!((scene.pool(MAIN).slots, scene.observed.pods.len()), (before, 4));
}

#[test]
fn a_resize_that_is_reversed_because_a_new_node_has_failed_turns_round_at_once() {
    let mut scene = Scene::small();
    scene.routers_prefill = false;
    scene.spec().nodes = 5;
    scene.until(|scene| phase(scene) == Some(Phase::Copying));
    scene.owe(4, 0);
    scene.spec().nodes = 3;
    scene.round();
    assert_eq!(phase(&scene), Some(Phase::Moved));
}

#[test]
fn nothing_advances_while_a_ready_router_has_not_come_back_to_a_wiped_etcd() {
    let mut scene = Scene::small();
    scene.etcd().age = std::time::Duration::ZERO;
    scene.observed.ready_routers.insert("absent".into());
    scene.spec().nodes = 2;
    scene.run(5);
    assert_eq!(phase(&scene), Some(Phase::Announced));
    scene.observed.ready_routers.clear();
    scene.settle();
}

#[test]
fn a_new_prefix_is_dropped_from_the_pool_that_held_it_except_for_that_pools_longer_ones() {
    let mut scene = Scene::small();
    scene.add("Pool", "wide", "type: Dedicated, cluster: a, prefixes: ['u', 'user:vip:']");
    scene.settle();
    assert_eq!(scene.commands.iter().filter(|command| *command == "cistern drop u").count(), 3);
    scene.commands.clear();
    scene.add("Pool", "users", "type: Dedicated, cluster: a, prefixes: ['user:']");
    scene.settle();
    assert_eq!(scene.commands, ["cistern drop user: user:vip:"]);
}

#[test]
fn keys_that_move_during_an_outage_leave_no_gutter_entries_behind() {
    let mut scene = Scene::small();
    scene.owe(0, 0);
    scene.add("Pool", "users", "type: Dedicated, cluster: a, prefixes: [u]");
    scene.until(|scene| scene.pool("users").prefixes.is_some());
    assert!(scene.commands.contains(&"cistern drop 0000000000000007".to_owned()));
}

#[test]
fn only_one_pool_of_a_region_moves_keys_at_a_time() {
    let mut scene = Scene::small();
    scene.spec().nodes = 4;
    scene.pool_mut("a-gutter").spec.nodes = 2;
    scene.add("Pool", "shared", "type: Regional, region: r, prefixes: [s]");
    for _ in 0..100 {
        scene.round();
        assert!(scene.map().pools.iter().filter(|pool| pool.change.is_some()).count() <= 1);
    }
    assert_eq!(scene.map().slots().count(), 7);
}

#[test]
fn a_change_of_memory_rolls_one_slot_at_a_time_and_one_that_cannot_start_is_given_up_on_roll_back() {
    let mut scene = Scene::small();
    let (before, memory) = (scene.pool(MAIN).slots, scene.spec().memory.clone());
    scene.new_pods = PodState::Unschedulable("too big".into());
    scene.spec().memory = Size("900Gi".into());
    scene.run(60);
    assert_eq!((scene.pool(MAIN).slots.len(), scene.map().slots().filter(|(_, slot)| slot.up).count()), (4, 4));
    scene.spec().memory = memory;
    scene.settle();
    assert_eq!(scene.pool(MAIN).slots, before);

    scene.new_pods = PodState::Running;
    scene.spec().memory = Size("128Mi".into());
    scene.until(|scene| {
        assert!(scene.pool(MAIN).slots.len() <= 4);
        scene.pool(MAIN).slots.iter().all(|slot| slot.generation == 1)
    });
}

#[test]
fn turning_udp_on_rolls_the_pods_and_is_refused_in_a_region_whose_nodes_need_tls() {
    let mut scene = Scene::small();
    scene.spec().udp = true;
    scene.settle();
    assert!(scene.pool(MAIN).slots.iter().all(|slot| slot.generation == 1));
    scene.resources.regions[0].spec.security.node_tls_secret = Some("tls".into());
    scene.round();
    assert_eq!(Scene::why(&scene.pool(MAIN).conditions, "Ready").0, "UdpWithTls");
}

#[test]
fn a_slot_that_is_down_holds_up_planned_changes_unless_they_remove_it() {
    let mut scene = Scene::small();
    scene.new_pods = PodState::Unschedulable("no room".into());
    let pod = scene.slot(2).pod;
    scene.observed.pods.remove(&pod);
    scene.run(2);
    scene.new_pods = PodState::Running;
    scene.spec().nodes = 4;
    scene.pool_mut("a-gutter").spec.image = Some("v2".into());
    scene.run(60);
    assert!(
        Scene::why(&scene.pool(MAIN).conditions, "Progressing").1.contains("slot 2 of pool a-main is out of service")
    );
    assert_eq!(scene.pool("a-gutter").slots[0].image, "v1");
    scene.spec().nodes = 2;
    scene.settle();
    assert_eq!(scene.pool("a-gutter").slots[0].image, "v2");
}

#[test]
fn a_replaced_copy_ranks_last_so_that_it_is_refilled_from_the_others() {
    let mut scene = Scene::small();
    scene.add("Pool", "hot", "type: Replicated, cluster: a, prefixes: [h], replication: {copies: 2}");
    scene.settle();
    scene.observed.pods.remove(&scene.pool("hot").slots[0].pod);
    scene.settle();
    assert_eq!(Vec::from_iter(scene.pool("hot").slots.iter().map(|slot| slot.rank)), [1, 0]);
}

#[test]
fn a_slot_whose_roll_out_has_not_begun_drops_the_keys_that_it_loses() {
    let mut scene = Scene::small();
    scene.new_pods = PodState::Unschedulable("too big".into());
    scene.spec().memory = Size("900Gi".into());
    scene.run(2);
    scene.new_pods = PodState::Running;
    scene.add("Pool", "users", "type: Dedicated, cluster: a, prefixes: [u]");
    scene.until(|scene| scene.pool("users").prefixes.is_some());
    assert_eq!(scene.commands, ["cistern drop u"; 3]);
}

#[test]
fn a_shrink_does_not_delete_a_fenced_pod() {
    let mut scene = Scene::small();
    (scene.spec().fenced, scene.spec().nodes) = (vec![2], 2);
    scene.run(30);
    assert!(Scene::why(&scene.pool(MAIN).conditions, "Progressing").1.contains("slot 2 is fenced"));
    assert_eq!(scene.observed.pods.len(), 4);
}

#[test]
fn a_pool_that_is_deleted_with_its_pods_in_the_middle_of_a_resize_waits_for_none_of_them() {
    let mut scene = Scene::small();
    scene.spec().nodes = 5;
    scene.until(|scene| phase(scene) == Some(Phase::Copying));
    scene.pool_mut(MAIN).metadata.deletion_timestamp =
        serde_json::from_value(serde_json::json!(scene.observed.now)).unwrap();
    scene.observed.pods.retain(|_, pod| pod.pool.as_deref() != Some(MAIN));
    scene.until(|scene| scene.pool(MAIN).slots.is_empty());
    assert_eq!(scene.commands, [""; 0]);
}
