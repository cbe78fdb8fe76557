//! Deletes in the region's other clusters.

use cistern_harness::eventually;

use crate::rig::{PATIENT, Rule, Site, cluster, expect};

fn two_clusters() -> Site {
    let mut site = Site::new();
    for name in ["a", "b"] {
        site.add_pool(name, cluster(name), &[""], 1);
    }
    site
}

#[test]
fn every_kind_of_delete_goes_on_and_a_set_or_an_addressed_delete_does_not() {
    let mut site = two_clusters();
    let [router] = site.routers();
    let keys = ["set", "addressed", "plain", "quiet", "stale", "held"];
    keys.iter().for_each(|key| assert_eq!(site.at("b/0").set(key, "old"), "STORED"));
    let table =
        [("ms set 1\r\nv", "HD"), ("md /east/a/addressed", "NF"), ("delete plain", "NOT_FOUND"), ("md stale I", "NF")];
    expect(&mut router.client(), &[&table[..], &[("delete quiet noreply\r\ndelete held 600", "NOT_FOUND")]].concat());
    let left = || Vec::from_iter(keys.into_iter().filter(|key| site.at("b/0").get(key).is_some()));
    eventually("the deletes arrive", || (left() == ["set", "addressed"]).then_some(()));
    expect(&mut site.at("b/0"), &[("add held 0 0 1\r\nv", "NOT_STORED"), ("mg stale v", "VA 3 X W\nold")]);
}

#[test]
fn a_region_can_keep_deletes_in_their_cluster() {
    let mut site = two_clusters();
    site.map.clusters[0].local_deletes = true;
    let [mut router] = site.routers();
    assert_eq!([site.at("b/0").set("k", "old"), router.client().ask("delete k")], ["STORED", "NOT_FOUND"]);
    assert!(router.terminate().success());
    assert_eq!(site.holders("k"), ["b/0"]);
}

#[test]
fn a_frozen_sibling_holds_up_no_delete_and_shows_no_old_value_when_it_returns() {
    let mut site = two_clusters();
    let (here, there) = (site.router("a", &[PATIENT]), site.router("b", &[PATIENT]));
    assert_eq!([there.client().set("k", "old"), there.client().set("kept", "warm")], ["STORED"; 2]);
    site.node("b/0").relay.set(None, Rule::Silent);
    // Waiting for the sibling at each would outlast the test.
    let mut client = here.client();
    (0..500).for_each(|_| assert_eq!(client.ask("delete k"), "NOT_FOUND"));
    site.await_outage("b/0");
    site.node("b/0").relay.heal();
    eventually("the sibling serves again", || there.client().get("kept"));
    assert_eq!(there.client().get("k"), None);
}

#[test]
fn deletes_that_outrun_their_errands_put_the_siblings_slot_out_of_service_until_it_has_had_them() {
    let mut site = two_clusters();
    let (here, there) = (site.router("a", &[PATIENT]), site.router("b", &[PATIENT]));
    assert_eq!([there.client().set("last", "old"), there.client().set("kept", "warm")], ["STORED"; 2]);
    site.link(&here, "b/0", Rule::Cut);
    let flood: String = (0..6000).map(|number| format!("delete {number:0100} noreply\r\n")).collect();
    assert_eq!(here.client().ask(&(flood + "delete last")), "NOT_FOUND");
    site.await_outage("b/0");
    eventually("the sibling serves again", || site.debts().is_empty().then(|| there.client().get("kept"))?);
    assert_eq!(there.client().get("last"), None);
}
