//! A router that cannot reach a node that its peers can.

use cistern_harness::{Client, eventually};

use crate::rig::{PATIENT, Router, Rule, Site, cluster, expect, hits, http_get, keys, set_all, store};

fn await_readiness(router: &Router, words: &str) {
    eventually("the router's readiness changes", || http_get(router.admin, "/readyz").contains(words).then_some(()));
}

#[test]
fn its_invalidations_go_through_a_peer_and_it_turns_unready_until_the_link_is_back() {
    let mut site = Site::with_gutter(1);
    let [bad, good] = site.routers();
    let (mut client, kept) = (bad.client(), keys("kept", 20));
    set_all(&mut good.client(), &[&kept[..], &keys("gone", 2)].concat());
    assert_eq!(good.client().set("count", "1"), "STORED");
    site.link(&bad, "main/0", Rule::Cut);
    await_readiness(&bad, "other routers reach the node of slot main/0.0");
    let refused = "SERVER_ERROR this router cannot reach the key's cache node, though others can";
    expect(&mut client, &[("delete gone0", "NOT_FOUND"), ("ms gone1 1\r\nv", "HD"), ("incr count 1", refused)]);
    assert_eq!([site.holders("gone0"), site.holders("gone1")], [[""; 0]; 2]);
    assert_eq!((hits(&mut good.client(), &kept), site.debts(), &*good.client().ask("incr count 1")), (20, vec![], "2"));
    await_readiness(&good, "200 OK");

    site.link(&bad, "main/0", Rule::Open);
    await_readiness(&bad, "200 OK");
    eventually("it reads again", || client.get("kept0"));
}

#[test]
fn a_router_that_reaches_no_node_turns_unready_with_no_client_asking() {
    let mut site = Site::with_gutter(2);
    let [bad, _good] = site.routers();
    site.nodes.keys().for_each(|slot| site.link(&bad, slot, Rule::Cut));
    await_readiness(&bad, "other routers reach");
}

#[test]
fn a_node_that_most_routers_cannot_reach_is_the_fault_and_they_stay_ready() {
    let mut site = Site::with_gutter(1);
    let routers = site.routers::<3>();
    routers[..2].iter().for_each(|router| site.link(router, "main/0", Rule::Cut));
    store(&mut routers[0].client(), "k", "in the gutter");
    assert_eq!((site.holders("k"), routers[1].client().get("k").as_deref()), (vec![], Some("in the gutter")));
    routers.iter().for_each(|router| await_readiness(router, "200 OK"));
}

#[test]
fn a_peer_closes_the_link_that_a_timed_out_write_is_stuck_in() {
    let mut site = Site::with_gutter(1);
    let [bad, _good] = [(); 2].map(|()| site.router("a", &["--timeout=2s", "--deadline=1m"]));
    let mut client = bad.client();
    assert_eq!(client.set("k", "first"), "STORED");
    site.link(&bad, "main/0", Rule::Silent);
    assert_eq!(client.set("k", "late"), "STORED");
    let sets = site.at("main/0").stat("cmd_set");
    site.link(&bad, "main/0", Rule::HoldAt("cistern hello"));
    release(&mut site, &bad);
    assert_eq!((site.at("main/0").stat("cmd_set"), site.holders("k")), (sets, vec![]));
}

/// Waits until the relay has passed on what it held, other than the router's attempts to connect again.
fn release(site: &mut Site, router: &Router) {
    let connections = site.at("main/0").stat("total_connections");
    let mut node = site.at("main/0");
    eventually("the router has tried again", || (node.stat("total_connections") > connections + 1).then_some(()));
    site.link(router, "main/0", Rule::Open);
    site.node("main/0").relay.await_held(0);
}

/// Sends writes that mean more than their keys, to a router that cannot deliver them itself.
fn miss_writes(site: &Site, router: &Router) {
    let mut client = router.client();
    set_all(&mut client, &["held", "stale", "touched"].map(String::from));
    site.link(router, "main/0", Rule::Cut);
    for write in ["delete held 600", "md stale I", "touch touched 5000"] {
        assert!(!client.ask(write).contains("ERROR"), "{write}");
    }
}

fn assert_repaid(node: &mut Client) {
    expect(node, &[("add held 0 0 1\r\nv", "NOT_STORED"), ("mg stale v", "VA 5 X W\nstale")]);
    let ttl = node.ask("mg touched t");
    assert!(ttl.strip_prefix("HD t").is_some_and(|ttl| (4900..=5000).contains(&ttl.parse().unwrap())), "{ttl}");
}

#[test]
fn a_hold_off_a_stale_mark_and_a_touch_keep_their_meaning_in_an_errand_and_in_a_debt() {
    let mut site = Site::with_gutter(1);
    let [router, mut peer] = site.routers();
    miss_writes(&site, &router);
    eventually("a peer has delivered", || (site.at("main/0").ask("mg touched t") != "HD t-1").then_some(()));
    assert_repaid(&mut site.at("main/0"));

    assert!(peer.terminate().success());
    site.link(&router, "main/0", Rule::Open);
    assert_eq!(site.at("main/0").ask("flush_all"), "OK");
    store(&mut router.client(), "serving", "v");
    eventually("the slot serves", || router.client().list("cistern route k")[0].contains("serving").then_some(()));
    miss_writes(&site, &router);
    site.link(&router, "main/0", Rule::Open);
    site.await_paid(&[&router]);
    assert_repaid(&mut site.at("main/0"));
}

#[test]
fn with_no_gutter_refused_writes_start_no_new_debt_and_take_no_lock_away() {
    let mut site = Site::new();
    site.add_pool("main", cluster("a"), &[""], 1);
    let router = site.router("a", &[PATIENT, "--threads=3"]);
    let mut clients = [(); 3].map(|()| router.client());
    assert_eq!(clients[0].set("lock", "held"), "STORED");
    site.link(&router, "main/0", Rule::Cut);
    clients.iter_mut().for_each(|client| assert_eq!(client.ask("delete k"), "NOT_FOUND"));
    assert_eq!(clients[0].ask("add lock 0 0 4\r\nmine"), crate::rig::NO_NODE);
    site.link(&router, "main/0", Rule::Open);
    let mut stored =
        || clients.iter_mut().filter_map(|client| (client.set("k", "v") == "STORED").then_some(())).count();
    eventually("every thread stores under steady writes", || (stored() == 3).then_some(()));
    assert_eq!(clients[0].get("lock").as_deref(), Some("held"));
}

#[test]
fn routers_vouch_for_a_node_that_the_operator_doubts_for_as_long_as_it_answers_them() {
    let mut site = Site::with_gutter(1);
    let _routers = site.routers::<2>();
    let slot = site.map.slots().next().unwrap().0;
    site.records.with(async |mirror| mirror.doubt(&[slot.clone()].into()).await).unwrap();
    site.await_live("both vouch", |live| live.routers.values().all(|router| router.vouches.contains(&slot)));
    site.node("main/0").server.kill();
    site.await_live("neither does", |live| live.routers.values().all(|router| router.vouches.is_empty()));
}
