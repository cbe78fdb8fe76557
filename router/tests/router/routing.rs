//! Pools, prefixes and maps.

use cistern_harness::{Server, eventually, free_address};
use cistern_servermap::FORMAT_VERSION;

use crate::rig::{
    NO_ERRANDS, PATIENT, Rule, Site, cluster, expect, hits, http_get, keys, lease, region, set_all, standalone, store,
};

/// A wildcard pool for each cluster, named after it.
fn three_clusters() -> Site {
    let mut site = Site::new();
    for name in ["a", "b", "c"] {
        site.add_pool(name, cluster(name), &[""], 1);
    }
    site
}

#[test]
fn the_longest_prefix_wins_and_a_key_with_no_pool_misses() {
    let mut site = Site::new();
    site.add_pool("users", cluster("a"), &["user:", "account:"], 1);
    site.add_pool("photos", region("east"), &["user:photo:"], 1);
    let [router] = site.routers();
    let mut client = router.client();
    expect(&mut client, &[("get other", "END"), ("ms other 1\r\nv", "SERVER_ERROR no pool serves this key")]);

    site.add_pool("main", cluster("a"), &[""], 1);
    site.publish();
    let homes = [("user:1", "users/0"), ("account:", "users/0"), ("user:photo:1", "photos/0"), ("user", "main/0")];
    for (key, slot) in homes {
        assert_eq!(client.set(key, "v"), "STORED");
        assert_eq!(site.holders(key), [slot]);
    }
}

#[test]
fn routing_prefixes_reach_one_cluster_and_deletes_can_be_broadcast() {
    let mut site = three_clusters();
    let [router] = site.routers();
    let mut client = router.client();
    let cases: [(_, &[_]); 4] =
        [("/east/a/k", &["b/0", "c/0"]), ("/west/c/k", &["a/0", "b/0"]), ("/east/*/k", &["c/0"]), ("/*/*/k", &[])];
    for (key, left) in cases {
        assert_eq!(["k", "/east/b/k", "/west/c/k"].map(|key| client.set(key, "v")), ["STORED"; 3]);
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
        assert_eq!(site.holders("k"), left, "after deleting {key}");
    }
    let unknown = "SERVER_ERROR the routing prefix names no known region and cluster";
    expect(
        &mut client,
        &[
            ("delete /*/*/k", "NOT_FOUND"),
            ("delete /*/north/k", unknown),
            ("get /east/c/k other", unknown),
            ("ms /*/*/k 1\r\nv", "CLIENT_ERROR only a plain delete can be broadcast"),
            ("delete /east/*/held 100", "NOT_FOUND"),
            ("add /east/b/held 0 0 1\r\nv", "NOT_STORED"),
        ],
    );
    assert_eq!(client.list("cistern route /*/*/k").len(), 3);
}

#[test]
fn a_path_is_an_ordinary_key_unless_it_starts_with_a_region() {
    let mut site = three_clusters();
    let [router] = site.routers();
    let (mut client, sibling) = (router.client(), site.router("b", &[PATIENT]));
    for key in ["/api/v1/users", "/north/*/k", "/a/east/k", "/east/a", "/east/a/", "//east/a/k", "/"] {
        assert_eq!([client.set(key, key), sibling.client().set(key, key)], ["STORED"; 2]);
        assert_eq!((client.get(key).as_deref(), site.holders(key)), (Some(key), vec!["a/0", "b/0"]));
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
        eventually("the sibling has the delete", || site.holders(key).is_empty().then_some(()));
    }
}

#[test]
fn literal_keys_have_no_prefix_and_no_hash_stop() {
    let (router, nodes) = standalone::<2>(&["--literal-keys"]);
    let (mut client, related) = (router.client(), keys("user|#|", 40));
    let paths = ["k", "/local/local/k", "/local/other/k", "/*/*/k"].map(String::from);
    for keys in [&paths[..], &related] {
        set_all(&mut client, keys);
        assert_eq!(hits(&mut client, keys), keys.len());
    }
    for (slot, node) in nodes.iter().enumerate() {
        assert_eq!(node.client().ask(&format!("cistern retain {slot} 2 literal")), "OK");
        assert!((5..35).contains(&hits(&mut node.client(), &related)));
    }
    assert_eq!(hits(&mut client, &related), related.len());
}

#[test]
fn a_broadcast_delete_is_owed_to_another_clusters_node_that_misses_it() {
    let mut site = three_clusters();
    let (here, there) = (site.router("a", &[PATIENT, NO_ERRANDS]), site.router("b", &[PATIENT]));
    assert_eq!(there.client().set("k", "old"), "STORED");
    site.link(&here, "b/0", Rule::Cut);
    assert_eq!(here.client().ask("delete /*/*/k"), "NOT_FOUND");
    site.await_outage("b/0");
    assert_eq!(there.client().get("k"), None);
}

#[test]
fn a_regional_pool_is_shared_and_so_are_its_debts_and_its_gutter() {
    let mut site = three_clusters();
    site.add_pool("shared", region("east"), &["shared:"], 1);
    site.add_gutter("own-gutter", cluster("a"), 1);
    site.add_gutter("east-gutter", region("east"), 1);
    let [a, b, c] = ["a", "b", "c"].map(|cluster| site.router(cluster, &[PATIENT, NO_ERRANDS]));
    assert_eq!(a.client().set("shared:k", "old"), "STORED");
    assert_eq!([&b, &c].map(|router| router.client().get("shared:k")), [Some("old".into()), None]);

    site.link(&a, "shared/0", Rule::Cut);
    store(&mut a.client(), "shared:k", "new");
    assert_eq!(eventually("the sibling reads the gutter", || b.client().get("shared:k")), "new");
    assert_eq!(["own-gutter/0", "east-gutter/0"].map(|slot| site.at(slot).stat("curr_items")), [0, 1]);
}

#[test]
fn flush_all_empties_the_cluster_and_is_owed_to_a_node_that_misses_it() {
    let mut site = three_clusters();
    site.add_pool("users", cluster("a"), &["user:"], 1);
    let [router] = site.routers();
    let mut client = router.client();
    assert_eq!(["k", "user:1", "/east/b/k"].map(|key| client.set(key, "v")), ["STORED"; 3]);
    site.link(&router, "users/0", Rule::Cut);
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!((site.holders("k"), client.get("user:1")), (vec!["b/0"], None));
    site.link(&router, "users/0", Rule::Open);
    site.await_paid(&[&router]);
    assert_eq!(site.holders("user:1"), [""; 0]);
}

#[test]
fn a_flush_of_prefixes_takes_their_keys_and_leases_and_empties_what_it_cannot_search() {
    let mut site = three_clusters();
    site.add_pool("users", cluster("a"), &["user:"], 1);
    site.add_gutter("gutter", cluster("a"), 1);
    let [router] = site.routers();
    let mut client = router.client();
    assert_eq!(["feed:1", "post:1", "kept", "user:1", "/east/b/feed:1"].map(|key| client.set(key, "v")), ["STORED"; 5]);
    let token = lease(&mut client, "feed:2");
    assert_eq!(client.ask("cistern flush . feed: post:"), "OK");
    assert_eq!(
        ["feed:1", "post:1", "kept", "user:1"].map(|key| site.holders(key).join(" ")),
        ["b/0", "", "a/0", "users/0"]
    );
    assert_eq!(client.ask(&format!("lease-set feed:2 {token} 0 0 1\r\nv")), "NOT_STORED");
    assert_eq!((client.ask("cistern flush b feed:"), site.holders("feed:1").len()), ("OK".to_owned(), 0));
    assert!(client.ask("cistern flush c feed:").contains("ERROR"), "c is in another region");

    site.link(&router, "users/0", Rule::Cut);
    store(&mut client, "user:2", "in the gutter");
    assert_eq!((client.ask("cistern flush a user:"), client.get("user:2")), ("OK".to_owned(), None));
    site.link(&router, "users/0", Rule::Open);
    site.await_paid(&[&router]);
    assert_eq!(["user:1", "kept"].map(|key| site.holders(key).len()), [0, 1]);
}

#[test]
fn a_new_map_drops_no_connection_to_a_client_or_a_node() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let mut client = router.client();
    assert_eq!(client.set("k", "v"), "STORED");
    // A new link would never open.
    site.link(&router, "main/0", Rule::HoldAt("cistern hello"));
    for _ in 0..3 {
        site.pool("gutter").gutter_ttl = site.pool("gutter").gutter_ttl.map(|ttl| ttl + 1);
        site.publish();
        assert_eq!((client.get("k").unwrap(), client.stat("map_epoch")), ("v".into(), site.map.epoch));
    }
}

#[test]
fn a_map_from_a_later_version_is_not_used_or_acknowledged() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let epoch = site.map.epoch;
    site.map.version = FORMAT_VERSION + 1;
    assert!(site.try_publish());
    let complaint = format!("format version {}", site.map.version);
    eventually("the router says so", || router.log().contains(&complaint).then_some(()));
    assert_eq!((router.client().set("k", "v"), router.client().stat("map_epoch")), ("STORED".into(), epoch));
}

#[test]
fn a_node_with_other_contents_than_the_map_names_is_not_used() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    site.node("main/0").server.restart();
    assert_eq!(site.at("main/0").set("k", "a stranger's"), "STORED");
    assert_eq!(router.client().get("k"), None);
    assert!(!router.client().list("cistern route k")[0].contains("state=serving"));

    let identity = site.node("main/0").identity();
    site.edit_slot("main/0", |slot| slot.identity = Some(identity));
    site.publish();
    assert_eq!(eventually("the slot serves", || router.client().get("k")), "a stranger's");
}

#[test]
fn a_router_is_unready_until_the_map_has_a_pool_for_it() {
    let (mut site, admin) = (Site::new(), free_address());
    let flags = format!("--etcd={} --namespace=test --cluster=a --admin={admin}", site.etcd.url());
    let _router = Server::router(&flags.split(' ').collect::<Vec<_>>());
    site.await_live("the router joins", |live| !live.routers.is_empty());
    assert!(http_get(admin, "/readyz").ends_with("no server map has come from etcd\n"));
    site.publish();
    assert!(http_get(admin, "/readyz").ends_with("the server map has no pool for cluster a\n"));
    site.add_pool("main", cluster("a"), &[""], 1);
    site.publish();
    assert!(http_get(admin, "/readyz").starts_with("HTTP/1.0 200"));
}
