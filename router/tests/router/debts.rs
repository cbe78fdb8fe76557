//! Each test forces one race that debts guard against.

use std::time::{Duration, Instant};

use cistern_harness::{Signal, eventually};

use crate::rig::{Keeper, PATIENT, Router, Rule, Site, hits, http_get, key_on, keys, set_all, store};

/// Two routers, of which the first cannot reach the node and owes it the key `owed`. The node also has `kept`.
pub fn in_debt() -> (Site, Router, Router) {
    let mut site = Site::with_gutter(1);
    let [debtor, other] = site.lone_routers();
    assert_eq!([other.client().set("owed", "old"), other.client().set("kept", "warm")], ["STORED"; 2]);
    site.link(&debtor, "main/0", Rule::Cut);
    assert_eq!(debtor.client().ask("delete owed"), "NOT_FOUND");
    assert_eq!(site.debts(), [("main/0".into(), 1)], "the debt is on record before the delete is acknowledged");
    site.await_outage("main/0");
    (site, debtor, other)
}

#[test]
fn no_router_reads_a_slot_with_a_debt_and_each_invalidates_both_it_and_the_gutter() {
    let (site, debtor, other) = in_debt();
    assert_eq!(site.holders("owed"), ["main/0"]);
    assert_eq!([other.client().get("owed"), other.client().get("kept")], [None, None]);
    store(&mut debtor.client(), "kept", "in the gutter");
    assert_eq!(other.client().ask("delete kept"), "DELETED");
    assert_eq!((debtor.client().get("kept"), site.holders("kept")), (None, vec![]));
}

#[test]
fn the_slot_serves_again_warm_after_its_debt_is_replayed_and_it_has_stayed_healthy() {
    let (site, debtor, other) = in_debt();
    let healed = Instant::now();
    site.link(&debtor, "main/0", Rule::Open);
    assert_eq!(eventually("the slot serves", || other.client().get("kept")), "warm");
    assert!(healed.elapsed() >= Duration::from_millis(500));
    assert_eq!(other.client().get("owed"), None);
}

#[test]
fn each_router_clears_only_its_own_debt() {
    let (mut site, first, second) = in_debt();
    site.link(&second, "main/0", Rule::Cut);
    assert_eq!(second.client().ask("delete kept"), "NOT_FOUND");
    assert_eq!(site.debts(), [("main/0".into(), 2)]);
    site.link(&first, "main/0", Rule::Open);
    site.await_live("one debt is left", |live| live.each_debt().count() == 1);
    assert_eq!((site.holders("kept"), first.client().get("kept")), (vec!["main/0"], None));
    site.link(&second, "main/0", Rule::Open);
    site.await_paid(&[]);
    assert_eq!(site.at("main/0").stat("curr_items"), 0);
}

#[test]
fn a_debt_is_not_cleared_while_another_thread_still_owes() {
    let mut site = Site::with_gutter(1);
    let router = site.router("a", &[PATIENT, "--threads=2"]);
    let mut clients = [router.client(), router.client()];
    set_all(&mut clients[0], &keys("owed", 2));
    site.link(&router, "main/0", Rule::Cut);
    assert_eq!([clients[0].ask("delete owed0"), clients[1].ask("delete owed1")], ["NOT_FOUND"; 2]);
    site.link(&router, "main/0", Rule::HoldAt("md owed1"));
    site.node("main/0").relay.await_held(1);
    let one_paid = || site.holders("owed0").is_empty().then_some(());
    eventually("one thread has paid", one_paid);
    // Longer than that thread's probation.
    let paid = Instant::now();
    while paid.elapsed() < Duration::from_secs(1) {
        assert_eq!((site.debts().len(), clients[0].get("owed1")), (1, None));
        std::thread::sleep(Duration::from_millis(20));
    }
    site.link(&router, "main/0", Rule::Open);
    site.await_paid(&[]);
    assert_eq!(site.holders("owed1"), [""; 0]);
}

#[test]
fn a_spool_is_replayed_even_to_a_replacement() {
    let (mut site, _debtor, _other) = in_debt();
    let replacement = site.new_slot("main", 0, 0);
    assert_eq!(site.at("main/0").set("owed", "old"), "STORED");
    site.edit_slot("main/0", |slot| slot.clone_from(&replacement));
    site.publish();
    site.await_paid(&[]);
    assert_eq!(site.holders("owed"), [""; 0]);
}

#[test]
fn a_timed_out_write_in_an_old_socket_never_lands() {
    let mut site = Site::with_gutter(1);
    let router = site.router("a", &["--timeout=3s"]);
    let mut client = router.client();
    site.link(&router, "main/0", Rule::HoldAt("late value"));
    assert_eq!(client.set("k", "late value"), "STORED");
    site.await_paid(&[&router]);
    store(&mut client, "k", "new");

    site.node("main/0").relay.await_held(1);
    let sets = site.at("main/0").stat("cmd_set");
    site.link(&router, "main/0", Rule::Open);
    site.node("main/0").relay.await_held(0);
    assert_eq!(site.at("main/0").stat("cmd_set"), sets);
    assert_eq!(client.get("k").unwrap(), "new");
}

#[test]
fn a_dead_routers_debt_stands_until_the_node_has_been_emptied() {
    let (mut site, mut debtor, other) = in_debt();
    debtor.kill();
    site.await_live("its presence goes", |live| live.routers.len() == 1);
    assert_eq!((site.debts().len(), other.client().get("owed")), (1, None));
    Keeper::new().tend_until_calm(&mut site, 1);
    assert_eq!(site.holders("owed"), [""; 0]);
}

#[test]
fn a_spool_that_overflows_is_paid_by_emptying_the_node() {
    let mut site = Site::with_gutter(1);
    let router = site.router("a", &[PATIENT, "--spool-size=1k"]);
    let (mut client, keys) = (router.client(), keys("k", 100));
    set_all(&mut client, &keys);
    site.link(&router, "main/0", Rule::Cut);
    keys[1..].iter().for_each(|key| assert_eq!(client.ask(&format!("md {key}")), "NF"));
    site.link(&router, "main/0", Rule::Open);
    site.await_paid(&[]);
    assert_eq!(hits(&mut site.at("main/0"), &keys), 0);
}

#[test]
fn an_overflow_empties_the_node_that_is_owed_most_and_not_the_one_whose_key_came_last() {
    let mut site = Site::with_gutter(2);
    let router = site.router("a", &[PATIENT, "--spool-size=1k"]);
    let on = |slot, count| Vec::from_iter((0..count).map(|number| key_on(&format!("key-{number:02}-"), slot, 2)));
    let (mut client, many, few) = (router.client(), on(0, 9), on(1, 4));
    set_all(&mut client, &[&many[..], &few].concat());
    ["main/0", "main/1"].iter().for_each(|slot| site.link(&router, slot, Rule::Cut));
    many[1..].iter().chain(&few[1..]).for_each(|key| assert_eq!(client.ask(&format!("md {key}")), "NF"));
    ["main/0", "main/1"].iter().for_each(|slot| site.link(&router, slot, Rule::Open));
    site.await_paid(&[]);
    assert_eq!([hits(&mut site.at("main/0"), &many), hits(&mut site.at("main/1"), &few)], [0, 1]);
}

#[test]
fn at_sigterm_a_router_pays_its_debts_and_leaves_etcd() {
    let (mut site, mut debtor, _other) = in_debt();
    debtor.signal(Signal::TERM);
    eventually("it drains", || http_get(debtor.admin, "/readyz").ends_with("draining\n").then_some(()));
    site.link(&debtor, "main/0", Rule::Open);
    assert!(debtor.wait().success());
    site.await_live("it has left", |live| live.routers.len() == 1 && live.outages.is_empty());
    assert_eq!([site.holders("owed"), site.holders("kept")], [vec![], vec!["main/0"]]);
}
