//! Every type of pool, driven from the CRDs.

use std::collections::BTreeSet;

use cistern_crds::{Pool, SlotState};
use cistern_history::Config;

use crate::{MAIN, manifest, small, together};

#[test]
fn prefixes_move_between_pools_with_their_items_and_a_second_claim_is_a_condition() {
    let _cluster = together();
    let namespace = small("prefixes");
    let traffic =
        namespace.start_traffic(&Config { key_prefix: "user:".into(), ..namespace.traffic_for("west-a") }, None);
    let (mut client, _forward) = namespace.connect("west-a");
    let pool_of = |client: &mut cistern_harness::Client, key| {
        client.list(&format!("cistern route {key}"))[0].split(' ').nth(2).map(str::to_owned)
    };
    assert_eq!([client.set("user:a", "before"), client.set("user:b", "before")], ["STORED"; 2]);

    namespace.apply(&manifest(
        "Pool",
        "users",
        "type: Dedicated, cluster: west-a, prefixes: ['user:'], transparentLeases: true",
    ));
    namespace.await_ready();
    assert_eq!(
        (pool_of(&mut client, "user:a").as_deref(), client.get("user:a").as_deref()),
        (Some("pool=users"), Some("before"))
    );
    // With transparent leases, a set is not kept if another connection's delete has followed its miss.
    let (mut other, _other_forward) = namespace.connect("west-a");
    assert_eq!([client.get("user:late"), client.get("user:other")], [None, None]);
    assert_eq!(
        [other.ask("delete user:late"), client.set("user:late", "old"), client.ask("delete user:b")],
        ["NOT_FOUND", "STORED", "DELETED"]
    );
    assert_eq!(client.get("user:late"), None);

    namespace.apply(&manifest("Pool", "rival", "type: Regional, region: west, prefixes: ['user:']"));
    let message = namespace.await_reason::<Pool>("rival", "Ready", "Conflict");
    assert_eq!(message, r#"Pools users and rival both claim the prefix "user:". users keeps it."#);
    assert_eq!(namespace.await_reason::<Pool>("users", "Conflict", "SameKeysClaimed"), message);
    assert_eq!(pool_of(&mut client, "user:a").as_deref(), Some("pool=users"));

    namespace.kubectl(&["delete", "pool", "rival", "--timeout=60s"]);
    namespace.kubectl(&["delete", "pool", "users", "--timeout=60s"]);
    assert_eq!(pool_of(&mut client, "user:a"), Some(format!("pool={MAIN}")));
    assert_eq!((client.get("user:a").as_deref(), client.get("user:b")), (Some("before"), None));
    traffic.assert_flawless();
}

#[test]
fn copies_are_on_different_machines_and_a_lost_one_costs_no_item() {
    let _cluster = together();
    let namespace = small("replicated");
    let replicated =
        "type: Replicated, cluster: west-a, prefixes: ['hot:'], replication: {copies: 3, strategy: WriteAllReadAny}";
    namespace.apply(&manifest("Pool", "hot", replicated));
    namespace.await_ready();
    let slots = namespace.pool("hot").slots;
    assert_eq!(BTreeSet::from_iter(slots.iter().map(|slot| namespace.machine_of(&slot.pod))).len(), 3);

    let traffic =
        namespace.start_traffic(&Config { key_prefix: "hot:".into(), ..namespace.traffic_for("west-a") }, None);
    let (mut client, _forward) = namespace.connect("west-a");
    assert_eq!(client.set("hot:setting", "on"), "STORED");
    for strategy in ["WriteAllReadAny", "PrimaryWithWarmBackup"] {
        namespace.patch("pool/hot", &format!("replication: {{strategy: {strategy}}}"));
        let primary =
            namespace.pool("hot").slots.into_iter().min_by_key(|slot| (slot.rank, slot.number)).expect("a slot");
        namespace.kubectl(&["delete", "pod", &primary.pod, "--grace-period=1", "--wait=false"]);
        namespace.eventually("the copy is replaced", || {
            assert_eq!(client.get("hot:setting").as_deref(), Some("on"));
            namespace.slot_is("hot", primary.number as usize, SlotState::Up).filter(|slot| slot.pod != primary.pod)
        });
        namespace.await_ready();
        assert_eq!(client.get("hot:setting").as_deref(), Some("on"));
    }
    traffic.assert_flawless();
}

#[test]
fn the_sidecar_example_shares_the_clusters_cache() {
    let _cluster = together();
    let namespace = small("sidecar");
    let example =
        std::fs::read_to_string(cistern_e2e::repository().join("examples/sidecar.yaml")).expect("the example exists");
    let application = format!("{}\n      command: [cistern-traffic, idle]", namespace.cluster.tests_image);
    let example = example.replace("cistern:0.2.0", &namespace.cluster.image()).replace("my-application", &application);
    namespace.apply(
        &example
            .replace("cistern-etcd-0.cistern-etcd.", "cistern-etcd-ha-0.cistern-etcd-ha.")
            .replace("\nspec:", "\nspec:\n  terminationGracePeriodSeconds: 1"),
    );
    namespace.kubectl(&["wait", "--for=condition=Ready", "pod/application", "--timeout=90s"]);
    let sidecar = namespace.forward("pod/application", 11211);
    assert_eq!(cistern_harness::Client::connect(sidecar.address).set("key", "through the sidecar"), "STORED");
    assert_eq!(namespace.connect("west-a").0.get("key").as_deref(), Some("through the sidecar"));
}
