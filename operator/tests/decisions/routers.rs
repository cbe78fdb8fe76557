use std::sync::Arc;
use std::time::Duration;

use cistern_operator::derive::deployed;
use cistern_operator::derive::pods::{Mark, PodStep};
use cistern_operator::model::{Health, PodState, PodView, RollCall};

use crate::scene::Scene;

const SILENT: Health = Health { probe: None, answering_since: None, failures: 2, refused: false, recent: None };

/// Router `silent` fails its probes, and is in etcd. Router `well` answers.
fn one_silent() -> Scene {
    let mut scene = Scene::small();
    let (deployment, state) = (Some("a-router".to_owned()), PodState::Running);
    let pod = Arc::new(PodView { deployment, state, router: true, ready: true, answered: true, ..PodView::default() });
    scene.observed.deployed = [("silent".into(), pod.clone()), ("well".into(), pod)].into();
    scene.observed.deployed_health = [("silent".into(), SILENT), ("well".into(), Health::default())].into();
    scene.etcd().live.routers.values_mut().for_each(|router| router.name = "silent".into());
    scene
}

fn silent(scene: &mut Scene) -> &mut PodView {
    Arc::make_mut(scene.observed.deployed.get_mut("silent").unwrap())
}

#[test]
fn a_silent_router_marks_its_machine_and_is_then_deleted() {
    let mut scene = one_silent();
    assert_eq!(deployed::steps(&scene.observed), [PodStep::Mark { pod: "silent", mark: Mark::Shunned(true) }]);
    silent(&mut scene).shunned = true;
    assert!(matches!(deployed::steps(&scene.observed)[..], [PodStep::Delete { pod: "silent", grace: Some(_) }]));
}

#[test]
fn a_router_that_answers_the_roll_call_is_kept() {
    let (mut scene, mut roll_call) = (one_silent(), RollCall::default());
    let mut is_kept = |scene: &mut Scene, millis| {
        let observed = &mut scene.observed;
        observed.now += Duration::from_millis(millis);
        observed.vouched = roll_call.vouched(&observed.deployed_health, observed.etcd.as_ref(), observed.now);
        deployed::steps(observed).is_empty()
    };
    assert_eq!([0, 5000, 400, 400].map(|millis| is_kept(&mut scene, millis)), [true, true, true, false]);
    scene.etcd().live.routers.values_mut().for_each(|router| router.epoch += 1);
    assert!(is_kept(&mut scene, 0));
    assert_eq!(roll_call.epoch(), scene.etcd().map.as_ref().unwrap().epoch + 1);
}

#[test]
fn routers_are_kept_when_the_fault_may_be_the_operators_or_a_policys() {
    let never_reached = |scene: &mut Scene| silent(scene).answered = false;
    let nothing_answers = |scene: &mut Scene| {
        scene
            .observed
            .health
            .values_mut()
            .chain(scene.observed.deployed_health.values_mut())
            .for_each(|it| *it = SILENT)
    };
    let no_witness = |scene: &mut Scene| {
        scene.etcd().current = false;
        scene.observed.deployed_health.insert("well".into(), SILENT);
    };
    let only_its_own_machine = |scene: &mut Scene| {
        scene.etcd().current = false;
        scene.observed.health.values_mut().for_each(|health| *health = SILENT);
    };
    for doubt in [never_reached, nothing_answers, no_witness, only_its_own_machine] {
        let mut scene = one_silent();
        doubt(&mut scene);
        assert_eq!(deployed::steps(&scene.observed), []);
    }
}
