//! The gutter.

use std::time::{Duration, Instant};

use cistern_harness::eventually;

use crate::rig::{NO_NODE, Rule, Site, expect, key_on, lease, store};

#[test]
fn a_dead_nodes_keys_go_to_the_gutter_with_no_error_and_never_to_a_neighbour() {
    let mut site = Site::with_gutter(2);
    let [router] = site.routers();
    let (mut client, key) = (router.client(), key_on(&"long".repeat(60), 0, 2));
    assert_eq!(client.set(&key, "old"), "STORED");
    site.node("main/0").server.kill();
    assert_eq!(client.get(&key), None);
    store(&mut client, &key, "1");
    expect(&mut client, &[(&format!("incr {key} 1"), "2"), (&format!("touch {key} 9999"), "TOUCHED")]);
    let ttl: u32 = client.ask(&format!("mg {key} t")).strip_prefix("HD t").unwrap().parse().unwrap();
    assert!((200..=300).contains(&ttl), "the TTL is {ttl}");
    expect(&mut client, &[(&format!("delete {key} 100"), "DELETED"), (&format!("add {key} 0 0 1\r\nx"), "NOT_STORED")]);
    assert_eq!((site.at("main/1").stat("total_items"), client.stat("errors")), (0, 0));
}

#[test]
fn a_silent_node_costs_one_time_out_and_then_none() {
    let mut site = Site::with_gutter(1);
    let router = site.router("a", &["--timeout=1s"]);
    let mut client = router.client();
    site.node("main/0").server.freeze();
    // With a time-out each, these would outlast the client's patience.
    client.send("mg k\r\nmd k\r\n".repeat(100) + "mn\r\n");
    let started = Instant::now();
    assert_eq!(std::iter::repeat_with(|| client.line()).take_while(|line| line == "EN" || line == "NF").count(), 200);
    assert!(started.elapsed() < Duration::from_secs(30));
}

#[test]
fn a_slot_that_the_map_has_down_is_invalidated_but_not_read() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let mut client = router.client();
    assert_eq!([client.set("changed", "old"), client.set("kept", "warm")], ["STORED"; 2]);
    site.edit_slot("main/0", |slot| slot.up = false);
    site.publish();
    assert_eq!(client.get("kept"), None);
    store(&mut client, "changed", "new");
    site.edit_slot("main/0", |slot| slot.up = true);
    site.publish();
    site.await_paid(&[&router]);
    assert_eq!([client.get("changed"), client.get("kept")], [None, Some("warm".into())]);
}

#[test]
fn the_gutter_opens_only_when_every_router_knows_or_a_second_has_passed() {
    let mut site = Site::with_gutter(1);
    let [router, mut laggard] = site.routers();
    laggard.freeze();
    site.link(&router, "main/0", Rule::Cut);
    let started = Instant::now();
    lease(&mut router.client(), "k");
    assert!(started.elapsed() >= Duration::from_secs(1));
}

#[test]
fn one_outages_entries_are_not_seen_in_the_next() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let mut client = router.client();
    site.link(&router, "main/0", Rule::Cut);
    store(&mut client, "k", "old");
    site.link(&router, "main/0", Rule::Open);
    site.await_paid(&[&router]);
    assert_eq!(client.ask("delete k"), "NOT_FOUND");

    site.link(&router, "main/0", Rule::Cut);
    store(&mut client, "other", "v");
    assert_eq!((client.get("k"), site.at("gutter/0").stat("curr_items")), (None, 2));
}

#[test]
fn a_gutter_slot_is_owed_the_deletes_that_it_misses() {
    let mut site = Site::with_gutter(1);
    let [first, second] = site.lone_routers();
    site.node("main/0").server.kill();
    ["deleted", "kept"].iter().for_each(|key| store(&mut second.client(), key, "old"));
    site.link(&first, "gutter/0", Rule::Cut);
    assert_eq!(first.client().ask("delete deleted"), "NOT_FOUND");
    site.await_outage("gutter/0");
    assert_eq!((second.client().get("deleted"), second.client().set("k", "v")), (None, NO_NODE.into()));

    site.link(&first, "gutter/0", Rule::Open);
    eventually("the gutter serves again", || second.client().get("kept"));
    assert_eq!(second.client().get("deleted"), None);
}
