//! The main job.

use std::process::Command;
use std::time::Instant;

use cistern_crds::{Pool, SlotState};
use cistern_e2e::{Namespace, repository, within};
use cistern_harness::tool;

use crate::{MAIN, alone, key_in, state_at};

#[test]
fn the_example_serves_a_stock_client_and_survives_a_crash_a_deleted_pod_and_a_hang() {
    let _cluster = alone();
    let namespace = Namespace::new("failover");
    let applied = Instant::now();
    namespace.apply_example("small.yaml");
    within(30, applied, "everything is ready", || namespace.is_ready());
    namespace.kubectl(&["wait", "--for=condition=Ready", "regions,frontendclusters,pools", "--all", "--timeout=5s"]);

    let (mut client, forward) = namespace.connect("west-a");
    let mut python = Command::new(tool("cistern-python"));
    python
        .arg(repository().join("e2e/tests/kind/pymemcache_client.py"))
        .args(["127.0.0.1", &forward.address.port().to_string()]);
    assert!(python.status().expect("Python starts").success());

    let traffic = namespace.start_traffic(&namespace.traffic_for("west-a"), None);
    let keys = [0, 1, 2].map(|slot| key_in(&mut client, "key", MAIN, slot));
    let before = namespace.pool(MAIN).slots;
    let mut serves_again = |slot: usize| {
        let renewed = namespace.slot_is(MAIN, slot, SlotState::Up)?.identity != before[slot].identity;
        (renewed && state_at(&mut client, &keys[slot]) == "serving").then_some(())
    };

    within(10, namespace.signal(&before[0].pod, "kill"), "a killed node's slot serves again", || serves_again(0));
    traffic.assert_flawless();

    let deleted = Instant::now();
    namespace.kubectl(&["delete", "pod", &before[1].pod, "--wait=false"]);
    within(10, deleted, "a deleted pod's slot serves again", || serves_again(1));
    traffic.assert_flawless();

    let frozen = namespace.signal(&before[2].pod, "stop");
    within(3, frozen, "a frozen node is down in the map", || (state_at(&mut client, &keys[2]) == "down").then_some(()));
    let message = namespace.await_reason::<Pool>(MAIN, "Degraded", "SlotDown");
    assert_eq!(message, "Slot 2 is out of service: its node does not answer probes.");
    assert_eq!(client.set(&keys[2], "in the gutter"), "STORED");
    namespace.await_ready();
    assert_ne!(namespace.slot(MAIN, 2).pod, before[2].pod);
    let report = traffic.assert_flawless();
    eprintln!("{} reads, {} writes, longest staleness {} ms", report.reads, report.writes, report.longest_staleness_ms);

    let story =
        namespace.events(MAIN).into_iter().filter(|(_, note)| note.starts_with("Slot 2 ")).map(|(reason, _)| reason);
    assert_eq!(story.collect::<Vec<_>>(), ["SlotUp", "SlotDown", "PodReplaced", "SlotUp"]);
}
