//! Two clusters in a region: warm-up, draining and outages.

use std::time::{Duration, Instant};

use cistern_crds::{FrontendCluster, Warmup, WarmupPhase};
use cistern_e2e::Namespace;
use cistern_harness::Client;
use cistern_history::Config;
use kube::ResourceExt;

use crate::{manifest, small, together};

const ITEMS: usize = 2000;

fn store_items(client: &mut Client) {
    client.send(String::from_iter((0..ITEMS).map(|number| format!("set item:{number} 7 600 5 noreply\r\nvalue\r\n"))));
    assert_eq!(client.ask("mn"), "MN");
}

fn misses(client: &mut Client) -> usize {
    ITEMS
        - client.list(&format!("get{}", String::from_iter((0..ITEMS).map(|number| format!(" item:{number}"))))).len()
            / 2
}

fn cluster(name: &str, settings: &str) -> String {
    manifest("FrontendCluster", name, &format!("region: west, routers: {{replicas: 1}}, {settings}"))
        + &manifest("Pool", &format!("{name}-main"), &format!("type: Wildcard, cluster: {name}, nodes: 2"))
}

#[test]
fn the_second_example_warms_from_the_first_and_shares_its_regional_pool() {
    let _cluster = together();
    let namespace = small("warmup");
    let (mut warm, _forward) = namespace.connect("west-a");
    store_items(&mut warm);
    namespace.apply_example("second-cluster.yaml");
    namespace.await_ready();
    namespace.await_reason::<Warmup>("west-b", "Active", "Warming");
    let names = || Vec::from_iter(namespace.list::<Warmup>("").iter().map(ResourceExt::name_any));
    namespace.eventually("the person's Warmup is the only one", || (names() == ["west-b"]).then_some(()));

    // With no warm-up, each of these misses would be a read of the database.
    let (mut cold, _forward) = namespace.connect("west-b");
    let missed = misses(&mut cold);
    eprintln!("the new cluster missed {missed} of {ITEMS} first reads");
    assert!(missed * 10 <= ITEMS);
    assert!(
        cold.ask("mg item:1 f t")
            .strip_prefix("HD f7 t")
            .is_some_and(|ttl| (400..=600).contains(&ttl.parse().unwrap_or(0)))
    );
    assert_eq!([cold.ask("add item:2 0 0 1\r\nx"), cold.ask("delete item:2")], ["NOT_STORED", "DELETED"]);
    assert_eq!([warm.get("item:2"), cold.get("item:2")], [None, None]);
    assert_eq!(warm.set("album:1", "shared"), "STORED");
    assert!(cold.list("cistern route album:1")[0].contains("pool=west-shared"));

    // Those reads fill one window, and an idle cluster adds none.
    assert_eq!(
        namespace.get::<Warmup>("west-b").and_then(|warmup| warmup.status).map(|status| status.phase),
        Some(WarmupPhase::Warming)
    );
    let traffic = namespace.start_traffic(
        &Config { keys: 100, set_share: 0.0, write_share: 0.01, ..namespace.traffic_for("west-b") },
        None,
    );
    let _source = namespace.start_traffic(&Config { clients: 1, ..namespace.traffic_for("west-a") }, None);
    namespace.kubectl(&["wait", "--for=condition=Complete", "warmup/west-b", "--timeout=180s"]);
    namespace.await_reason::<Warmup>("west-b", "Complete", "HitRateLevelledOff");
    let status = namespace.get::<Warmup>("west-b").and_then(|warmup| warmup.status).expect("a status");
    assert!(status.hit_percent > Some(90.0) && status.source_hit_percent.is_some(), "{status:?}");
    namespace.await_reason::<FrontendCluster>("west-b", "InService", "OwnPools");
    traffic.assert_flawless();

    assert_eq!((misses(&mut cold), cold.get("album:1").as_deref()), (1, Some("shared")));
    assert_eq!([warm.ask("delete /west/*/item:3"), warm.ask("delete item:4")], ["DELETED"; 2]);
    assert_eq!([warm.get("item:3"), cold.get("item:3")], [None, None]);
    namespace.eventually("a plain delete reaches the sibling", || cold.get("item:4").is_none().then_some(()));
}

#[test]
fn without_a_warm_up_every_first_read_misses_and_a_prefill_copies_with_no_reads_at_all() {
    let _cluster = together();
    let namespace = small("prefill");
    store_items(&mut namespace.connect("west-a").0);
    namespace.apply(&cluster("west-b", "autoWarmup: false"));
    namespace.await_ready();
    let (mut cold, _forward) = namespace.connect("west-b");
    assert_eq!((misses(&mut cold), namespace.list::<Warmup>("").len()), (ITEMS, 0));

    namespace.apply(&manifest("Warmup", "fill", "cluster: west-b, prefill: {itemsPerSecond: 2000}"));
    namespace
        .eventually("the prefill ends", || namespace.get::<Warmup>("fill")?.status.filter(|status| status.prefilled));
    namespace.patch("warmup/fill", "stop: true");
    namespace.await_reason::<Warmup>("fill", "Complete", "Stopped");
    namespace.eventually("the routers stop copying", || (cold.list("cistern route item:1").len() == 1).then_some(()));
    assert_eq!(misses(&mut cold), 0);
}

/// Ends the automatic warm-up that the cluster must have.
fn finish_warm_up(namespace: &Namespace, cluster: &str) {
    let open = |warmup: &Warmup| {
        warmup.spec.cluster == cluster
            && warmup.status.as_ref().is_some_and(|status| status.phase == WarmupPhase::Warming)
    };
    let warmup = namespace.eventually("a warm-up has started by itself", || {
        namespace.list::<Warmup>("cistern.dev/automatic").into_iter().find(open)
    });
    namespace.patch(&format!("warmup/{}", warmup.name_any()), "stop: true");
    namespace.await_reason::<FrontendCluster>(cluster, "InService", "OwnPools");
}

#[test]
fn a_drained_or_failed_cluster_leads_to_its_sibling_and_comes_back_emptied_through_a_warm_up() {
    let _cluster = together();
    let namespace = small("drain");
    store_items(&mut namespace.connect("west-a").0);
    // A new cluster warms only if the last probes of a sibling found items.
    let stored = Instant::now();
    namespace.eventually("the nodes have been probed again", || (stored.elapsed().as_secs() >= 2).then_some(()));
    namespace.apply(&(cluster("west-b", "") + &manifest("Pool", "west-b-gutter", "type: Gutter, cluster: west-b")));
    namespace.await_ready();
    finish_warm_up(&namespace, "west-b");
    assert_eq!(namespace.connect("west-b").0.set("missed", "old"), "STORED");
    // The sibling has this key, and must not show it once it takes the cluster's clients.
    namespace.connect("west-b").0.ask("delete item:0");
    let config = Config { timeout: Duration::from_secs(5), ..namespace.traffic_for("west-b") };
    let traffic = namespace.start_traffic(&config, None);

    namespace.patch("frontendcluster/west-b", "drained: true");
    namespace.await_reason::<FrontendCluster>("west-b", "InService", "Drained");
    namespace.patch("frontendcluster/west-b", "routers: {replicas: 0}");
    namespace.kubectl(&[
        "wait",
        "--for=delete",
        "pods",
        "--selector=cistern.dev/cluster=west-b,app.kubernetes.io/component=router",
        "--timeout=60s",
    ]);
    traffic.assert_flawless();
    let (mut guest, _forward) = namespace.connect("west-b");
    assert_eq!((misses(&mut guest), guest.get("item:0")), (1, None));
    namespace.patch("frontendcluster/west-b", "drained: false, routers: {replicas: 1}");
    finish_warm_up(&namespace, "west-b");
    assert_eq!(namespace.connect("west-b").0.get("missed"), None);
    traffic.assert_flawless();

    // The first drain left this run's keys in the sibling, which has had none of their plain sets since.
    drop(traffic);
    let traffic = namespace.start_traffic(&namespace.traffic_for("west-b"), None);
    namespace.patch("pool/west-b-main", "fenced: [0, 1]");
    assert!(namespace.await_reason::<FrontendCluster>("west-b", "InService", "Outage").contains("leads to west-a"));
    traffic.assert_flawless();
    namespace.patch("pool/west-b-main", "fenced: []");
    finish_warm_up(&namespace, "west-b");
    traffic.assert_flawless();
}
