//! Whole Kubernetes nodes that freeze or are drained. These need the project's own kind cluster.

use cistern_crds::{Slot, SlotState};
use cistern_e2e::{FrozenMachine, Namespace, SYSTEM, within};
use cistern_history::Config;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use crate::{MAIN, alone, key_in, small, state_at};

const POOLS: [&str; 2] = [MAIN, "west-a-gutter"];

fn slots_on(namespace: &Namespace, machine: &str) -> Vec<(&'static str, Slot)> {
    let slots = POOLS.into_iter().flat_map(|pool| namespace.pool(pool).slots.into_iter().map(move |slot| (pool, slot)));
    slots.filter(|(_, slot)| namespace.machine_of(&slot.pod) == machine).collect()
}

/// The machines of the operator's leader and of etcd's.
fn leaders() -> Vec<String> {
    let system = Namespace::existing(SYSTEM);
    let leads = |pod: &String| {
        let metrics =
            system.kubectl(&["get", &format!("--raw=/api/v1/namespaces/{SYSTEM}/pods/{pod}:2379/proxy/metrics")]);
        metrics.lines().any(|line| line == "etcd_server_is_leader 1")
    };
    let etcd = system
        .pods("app.kubernetes.io/component=etcd")
        .iter()
        .map(ResourceExt::name_any)
        .filter(leads)
        .collect::<Vec<_>>();
    etcd.iter().chain([&system.cluster.leader()]).map(|pod| system.machine_of(pod)).collect()
}

fn freeze(purpose: &str, choose: impl Fn(&[String]) -> String, seconds_to_notice: u64) {
    let namespace = small(purpose);
    if seconds_to_notice > 3 {
        // etcd's leader may be on that machine too, and a write outlasts an election only with a longer deadline.
        namespace.patch("frontendcluster/west-a", "routers: {deadline: 8s}");
        let is_rolled = |pod: &Pod| serde_json::to_string(&pod.spec).is_ok_and(|spec| spec.contains("--deadline=8s"));
        let routers = || namespace.pods("app.kubernetes.io/component=router");
        namespace.eventually("the routers have been rolled", || routers().iter().all(is_rolled).then_some(()));
        namespace.await_ready();
    }
    let machine = choose(&leaders());
    let lost = slots_on(&namespace, &machine);
    assert!(!lost.is_empty(), "{machine} has no cache pod");
    let elsewhere = |pod: &Pod| pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref()) != Some(&machine);
    let survivors: Vec<_> =
        namespace.pods("app.kubernetes.io/component=router").into_iter().filter(elsewhere).collect();
    let routers =
        survivors.iter().filter_map(|pod| Some(format!("{}:11211", pod.status.as_ref()?.pod_ip.as_ref()?))).collect();
    let router = survivors[0].name_any();
    let traffic = namespace
        .start_traffic(&Config { routers, ..namespace.traffic_for("west-a") }, Some(&namespace.machine_of(&router)));
    let forward = namespace.forward(&format!("pod/{router}"), 11211);
    let mut client = cistern_harness::Client::connect(forward.address);
    let keys: Vec<_> = lost
        .iter()
        .filter(|(pool, _)| *pool == MAIN)
        .map(|(_, slot)| key_in(&mut client, "key", MAIN, slot.number as usize))
        .collect();

    let frozen = FrozenMachine::new(&machine);
    within(
        seconds_to_notice,
        frozen.since,
        &format!("{} slots of a frozen machine are down in the map", lost.len()),
        || {
            let marked = lost
                .iter()
                .all(|(pool, slot)| namespace.slot_is(pool, slot.number as usize, SlotState::Down).is_some());
            (marked && keys.iter().all(|key| state_at(&mut client, key) == "down")).then_some(())
        },
    );
    within(30, frozen.since, "they serve from new pods", || {
        let replaced = lost.iter().all(|(pool, old)| {
            namespace.slot_is(pool, old.number as usize, SlotState::Up).is_some_and(|new| new.pod != old.pod)
        });
        (replaced && keys.iter().all(|key| state_at(&mut client, key) == "serving")).then_some(())
    });
    traffic.assert_flawless();
    drop(frozen);
    namespace.await_ready();
    traffic.assert_flawless();
    await_control_plane();
}

fn await_control_plane() {
    Namespace::existing(SYSTEM).kubectl(&["wait", "--for=condition=Ready", "pods", "--all", "--timeout=120s"]);
}

#[test]
fn a_frozen_machine_with_no_leader_on_it_is_noticed_within_three_seconds() {
    let _cluster = alone();
    let workers = cistern_e2e::Cluster::get().workers();
    freeze(
        "frozen",
        |leaders| workers.iter().find(|worker| !leaders.contains(worker)).expect("a third worker").clone(),
        3,
    );
}

#[test]
fn a_frozen_machine_with_the_leader_on_it_is_noticed_within_fifteen_seconds() {
    let _cluster = alone();
    freeze("frozen-leader", |leaders| leaders.last().expect("a leader").clone(), 15);
}

#[test]
fn draining_a_machine_takes_one_cache_pod_at_a_time_and_costs_no_errors() {
    struct Uncordon(String);
    impl Drop for Uncordon {
        fn drop(&mut self) {
            cistern_e2e::Cluster::get().kubectl(&["uncordon", &self.0]);
        }
    }
    let _cluster = alone();
    let namespace = small("evicted");
    let mut workers = namespace.cluster.workers();
    workers.sort_by_key(|worker| slots_on(&namespace, worker).len());
    let machine = Uncordon(workers.pop().expect("a worker"));
    let traffic = namespace.start_traffic(&namespace.traffic_for("west-a"), Some(&workers[0]));

    let ours = "--pod-selector=app.kubernetes.io/managed-by=cistern-operator";
    assert!(slots_on(&namespace, &machine.0).len() > 1);
    let output = namespace
        .cluster
        .command(cistern_harness::tool("kubectl"))
        .args(["drain", &machine.0, ours, "--delete-emptydir-data", "--timeout=120s"])
        .output();
    let output = output.expect("kubectl runs");
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.contains("disruption budget"), "{complaints}");
    namespace.await_ready();
    assert!(slots_on(&namespace, &machine.0).is_empty());
    traffic.assert_flawless();
}
