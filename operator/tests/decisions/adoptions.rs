use cistern_crds::AdoptionStep::{self, *};
use cistern_crds::{Adopt, AdoptPhase, Service};
use cistern_operator::derive::chores::forgivable;
use cistern_servermap::{Incarnation, Outage, Sighting, SlotId};

use crate::scene::{MAIN, Scene};

fn adopt() -> Adopt {
    Adopt {
        servers: vec!["old-0:11211".into(), "old-1:11211".into()],
        hashing: Some("dalli".into()),
        ..Adopt::default()
    }
}

fn step(scene: &Scene) -> Option<AdoptionStep> {
    scene.pool(MAIN).adoption.map(|adoption| adoption.step)
}

fn why(scene: &Scene, kind: &str) -> (String, String) {
    Scene::why(&scene.pool(MAIN).conditions, kind)
}

fn fleet(scene: &Scene) -> String {
    scene.map().pools.pop().filter(|pool| pool.fleet.is_some()).unwrap().name
}

/// Has the router report this of the first server, and that the second is healthy and has no other client.
fn see(scene: &mut Scene, first: Sighting) {
    let sightings = [(fleet(scene), [(0, first), (1, alone())].into())].into();
    scene.etcd().live.routers.get_mut(&Incarnation(0)).unwrap().sightings = sightings;
}

fn alone() -> Sighting {
    Sighting { other_clients: Some(0), ..Sighting::default() }
}

/// The steps that follow from a new phase, or from none.
fn steps(scene: &mut Scene, phase: Option<AdoptPhase>) -> Vec<AdoptionStep> {
    scene.spec().adopt = phase.map(|phase| Adopt { phase, ..adopt() });
    let mut seen = Vec::from_iter((0..80).filter_map(|_| (scene.round(), step(scene)).1));
    seen.dedup();
    seen
}

fn forwarding() -> Scene {
    let mut scene = Scene::small();
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), [Joining, Forwarding]);
    see(&mut scene, alone());
    scene
}

fn moving() -> Scene {
    let mut scene = forwarding();
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Move)), [Emptying, Announced, Moving]);
    scene
}

#[test]
fn each_way_to_move_empties_the_nodes_and_each_step_waits_for_the_routers() {
    let mut scene = moving();
    assert_eq!((why(&scene, "Adopted").0.as_str(), scene.map().version), ("CopyComplete", 3));
    let back = [Moving, Moved, ReturnAnnounced, Returning, Returned, Forwarding];
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), back);
    scene.routers_acknowledge = false;
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Move)), [Emptying, Announced]);
    scene.routers_acknowledge = true;
    assert_eq!(steps(&mut scene, None), [Announced, Moving, Moved, Released]);
    assert_eq!((scene.commands.as_slice(), scene.map().version), (&["cistern reset"; 6].map(String::from)[..], 1));
    assert!(scene.pool(MAIN).conditions.iter().all(|it| it.type_ != "Adopted" && it.type_ != "OtherClients"));
}

#[test]
fn a_new_pool_forwards_from_its_first_map_or_stays_out_of_it() {
    let mut scene = Scene::small();
    scene.add(
        "Pool",
        "new",
        "type: Dedicated, cluster: a, prefixes: [new], adopt: {servers: ['a:1', 'b:1'], hashing: guess}",
    );
    scene.run(20);
    let (reason, message) = Scene::why(&scene.pool("new").conditions, "Ready");
    assert!(reason == "BadAdoption" && message.contains("guess") && scene.map().pools.len() == 2, "{message}");
    scene.pool_mut("new").spec.adopt = Some(adopt());
    scene.until(|scene| scene.map().pools.iter().any(|pool| pool.name == "new"));
    assert_eq!(scene.pool("new").adoption.unwrap().step, Forwarding);
}

#[test]
fn removing_adopt_in_forward_copies_the_items_first() {
    let mut scene = forwarding();
    scene.routers_prefill = false;
    assert_eq!(steps(&mut scene, None), [Emptying, Announced, Moving]);
    scene.routers_prefill = true;
    assert_eq!(steps(&mut scene, None), [Moving, Moved, Released]);
}

#[test]
fn other_clients_are_warned_of_in_move_and_then_nothing_is_copied_back_over_their_deletes() {
    let (connected, written) = (Sighting { other_clients: Some(4), ..alone() }, Sighting { written: true, ..alone() });
    for (straggler, later, reasons, copies_back) in [
        (&connected, &connected, ["StillConnected"; 2], false),
        (&connected, &alone(), ["StillConnected", "OnlyRouters"], true),
        (&written, &alone(), ["Bypassed"; 2], false),
    ] {
        let mut scene = moving();
        see(&mut scene, straggler.clone());
        scene.run(2);
        assert_eq!(why(&scene, "OtherClients").0, reasons[0]);
        assert!(scene.notices.iter().any(|notice| notice.warning && notice.reason == "OtherClients"));
        see(&mut scene, later.clone());
        scene.run(2);
        assert_eq!(why(&scene, "OtherClients").0, reasons[1]);
        let steps = steps(&mut scene, Some(AdoptPhase::Forward));
        assert_eq!((steps.contains(&Returning), steps.last()), (copies_back, Some(&Forwarding)));
        assert_eq!(scene.notices.iter().any(|notice| notice.reason == "NotCopiedBack"), !copies_back);
    }
}

#[test]
fn a_write_that_came_while_no_router_looked_is_noticed_and_a_restart_is_not_taken_for_one() {
    for (count, reason) in [(7, "OnlyRouters"), (8, "Bypassed"), (0, "OnlyRouters"), (1, "Bypassed")] {
        let mut scene = moving();
        for writes in [Some(7), None, Some(count)] {
            see(&mut scene, Sighting { writes, ..alone() });
            scene.run(2);
        }
        assert_eq!(why(&scene, "OtherClients").0, reason, "{count}");
        see(&mut scene, alone());
        steps(&mut scene, Some(AdoptPhase::Forward));
        steps(&mut scene, Some(AdoptPhase::Move));
        see(&mut scene, Sighting { writes: Some(50), ..alone() });
        scene.run(2);
        assert_eq!(why(&scene, "OtherClients").0, "OnlyRouters");
    }
}

#[test]
fn clients_that_go_back_ahead_of_the_routers_prevent_the_copy_back_or_stop_it() {
    let mut scene = moving();
    scene.spec().adopt = Some(adopt());
    (0..8).for_each(|_| scene.round());
    see(&mut scene, Sighting { written: true, ..alone() });
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), [Announced, Forwarding]);

    let mut scene = moving();
    scene.routers_prefill = false;
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), [Moving, Moved, ReturnAnnounced, Returning]);
    see(&mut scene, Sighting { other_clients: Some(1), ..alone() });
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), [Returned, Forwarding]);
    assert!(scene.notices.iter().any(|notice| notice.warning && notice.message.contains("may have been put back")));
}

#[test]
fn letting_go_of_items_that_the_copy_could_not_see_is_a_loss() {
    let (misplaced, unlisted) =
        (Sighting { sampled: 100, misplaced: 67, ..alone() }, Sighting { lacks_listing: true, ..alone() });
    for (sighting, said) in [(alone(), "No copy"), (misplaced, "about 67%"), (unlisted, "old-0:11211 that were never")]
    {
        let mut scene = moving();
        see(&mut scene, sighting);
        assert_eq!(steps(&mut scene, None).last(), Some(&Released));
        assert!(why(&scene, "ItemsKept").1.contains(said), "{:?}", why(&scene, "ItemsKept"));
    }
}

#[test]
fn nothing_is_copied_back_over_the_writes_of_another_cluster() {
    let mut scene = moving();
    scene.add_cluster("b", "autoWarmup: false");
    scene.pool_mut("b-main").spec.adopt = Some(adopt());
    scene.until(|scene| scene.pool("b-main").adoption.is_some());
    scene.run(2);
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), [Announced, Forwarding]);
}

#[test]
fn removing_adopt_in_forward_lets_nothing_go_while_other_clients_are_there() {
    let mut scene = forwarding();
    see(&mut scene, Sighting { other_clients: Some(1), ..alone() });
    assert_eq!(steps(&mut scene, None), [Forwarding]);
    assert!(why(&scene, "Ready").1.contains("put it back"));
    assert_eq!(
        (steps(&mut scene, Some(AdoptPhase::Forward)), why(&scene, "Adopted").0),
        (vec![Forwarding], "Forwarding".into())
    );
}

#[test]
fn another_list_needs_a_higher_revision_and_is_never_a_clusters_own_service() {
    let mut scene = forwarding();
    let before = fleet(&scene);
    for (server, revision, reason) in
        [("new:11211", 0, "NeedsRevision"), ("a.n.svc:11211", 1, "BadAdoption"), ("a.b:11211", 1, "Forwarding")]
    {
        scene.spec().adopt = Some(Adopt { servers: vec![server.into()], revision, ..adopt() });
        scene.run(5);
        assert_eq!((why(&scene, "Adopted").0.as_str(), fleet(&scene) == before), (reason, reason != "Forwarding"));
    }
}

#[test]
fn a_copy_by_a_hashing_that_the_keys_contradict_is_not_called_complete() {
    let mut scene = moving();
    for (misplaced, reason) in [(6, "CopyComplete"), (60, "WrongHashing")] {
        see(&mut scene, Sighting { sampled: 100, misplaced, ..alone() });
        scene.run(2);
        let (found, message) = why(&scene, "Adopted");
        assert!(found == reason && message.contains(&format!("About {misplaced}% of keys")), "{message}");
    }
}

#[test]
fn a_copy_that_an_old_servers_failure_cut_short_runs_again_when_it_is_back() {
    let mut scene = forwarding();
    see(&mut scene, Sighting { error: Some("connection refused".into()), ..Sighting::default() });
    scene.adoption_copy.unread = 1;
    steps(&mut scene, Some(AdoptPhase::Move));
    assert_eq!(why(&scene, "Adopted").0, "CopyIncomplete");
    assert_eq!(why(&scene, "Degraded").1, "Old server old-0:11211 cannot be reached: connection refused.");
    scene.adoption_copy.unread = 0;
    see(&mut scene, alone());
    scene.until(|scene| why(scene, "Adopted").0 == "CopyComplete");
    assert_eq!(scene.notices.iter().filter(|notice| notice.reason == "OldServersBack").count(), 1);
}

#[test]
fn servers_that_were_let_go_are_not_adopted_again_by_a_reverted_manifest() {
    let mut scene = moving();
    steps(&mut scene, None);
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Move)), [Released]);
    assert_eq!((why(&scene, "Ready").0.as_str(), scene.commands.len()), ("AlreadyReleased", 3));
    scene.spec().adopt.as_mut().unwrap().servers[0] = "old-0.n.svc:11211".into();
    scene.run(5);
    assert_eq!(step(&scene), Some(Released));
    scene.spec().adopt.as_mut().unwrap().revision = 1;
    scene.until(|scene| step(scene) == Some(Moving));
}

#[test]
fn it_waits_for_routers_that_can_read_its_map() {
    let mut scene = Scene::small();
    scene.etcd().live.routers.values_mut().for_each(|router| router.adopts = false);
    assert_eq!(steps(&mut scene, Some(AdoptPhase::Forward)), []);
    assert!(why(&scene, "Adopted").1.contains("cannot adopt") && scene.map().version == 1);
}

#[test]
fn no_key_comes_to_an_adopting_pool_and_its_cluster_stays_in_service() {
    let mut scene = forwarding();
    scene.add("Pool", "own", "type: Dedicated, cluster: a, prefixes: [one, two]");
    scene.add_cluster("b", "autoWarmup: false");
    scene.settle();
    scene.pool_mut("own").spec.prefixes.pop();
    scene.resources.clusters[0].spec.drained = true;
    scene.run(30);
    assert!(Scene::why(&scene.pool("own").conditions, "Progressing").1.contains("a-main is adopting"));
    assert_eq!((scene.pool("own").prefixes.unwrap().len(), scene.cluster("a").service), (2, Some(Service::Serving)));
    steps(&mut scene, None);
    scene.until(|scene| {
        scene.pool("own").prefixes.unwrap().len() == 1 && scene.cluster("a").service == Some(Service::Drained)
    });
}

#[test]
fn a_dead_routers_debt_to_an_old_server_stands_until_a_router_has_emptied_it() {
    let mut scene = forwarding();
    let slot = SlotId { pool: fleet(&scene), number: 1, generation: 0 };
    scene.etcd().live.outages.insert(slot.clone(), Outage { name: 7, revision: 1 });
    scene.etcd().live.debts.insert(slot.clone(), [Incarnation(99)].into());
    scene.spec().adopt = Some(Adopt { revision: 1, ..adopt() });
    scene.run(5);
    assert_eq!((forgivable(&scene.resources, &scene.observed), fleet(&scene)), (vec![], slot.pool.clone()));
    let orphans = scene.etcd().live.orphans().collect();
    scene.etcd().live.routers.get_mut(&Incarnation(0)).unwrap().emptied = orphans;
    assert_eq!(forgivable(&scene.resources, &scene.observed), [(slot.clone(), Incarnation(99))]);
    scene.pay();
    scene.until(|scene| fleet(scene) != slot.pool);
}
