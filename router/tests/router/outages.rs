//! Routers that lose etcd, their nodes, or time.

use std::time::{Duration, Instant};

use cistern_harness::{Server, eventually, free_address};
use cistern_servermap::Live;
use cistern_servermap::timing::LEASE_TTL;

use crate::debts::in_debt;
use crate::rig::{PATIENT, Relay, Router, Rule, Site, expect, hits, http_get, key_on, set_all, store};

fn await_loss_of_etcd(router: &Router) {
    let lost = || http_get(router.admin, "/metrics").contains("cistern_router_etcd_up 0").then_some(());
    eventually("the router misses etcd", lost);
}

#[test]
fn with_etcd_down_routers_serve_from_their_last_map_and_acknowledge_no_missed_write() {
    let mut site = Site::with_gutter(3);
    let [router] = site.routers();
    let (mut client, lost, kept) = (router.client(), key_on("k", 0, 3), key_on("k", 1, 3));
    site.etcd.kill();
    await_loss_of_etcd(&router);
    assert_eq!([client.set(&lost, "v"), client.set(&kept, "v")], ["STORED"; 2]);

    site.link(&router, "main/0", Rule::Cut);
    let unrecorded = "SERVER_ERROR the key's cache node is down and etcd did not record the debt";
    expect(&mut client, &[(&format!("delete {lost}"), unrecorded), (&format!("mg {kept}"), "HD")]);
    assert_eq!(client.ask(&format!("delete {lost} noreply\r\nmn")), "");
}

#[test]
fn with_a_long_deadline_a_missed_write_outwaits_a_slow_election() {
    let mut site = Site::with_gutter(3);
    let [router] = site.routers();
    let (mut client, key) = (router.client(), key_on("k", 0, 3));
    site.etcd.freeze();
    site.link(&router, "main/0", Rule::Cut);
    client.send(format!("delete {key}\r\n"));
    // With the default deadline, the router has given up by now.
    std::thread::sleep(std::time::Duration::from_millis(5200));
    site.etcd.thaw();
    assert_eq!(client.line(), "NOT_FOUND");
}

#[test]
fn a_router_leaves_an_etcd_member_that_falls_silent() {
    let mut site = Site::with_gutter(1);
    let second = Relay::to(site.etcd.address);
    let router = site.router("a", &[PATIENT, &format!("--etcd=http://{}", second.address)]);
    for member in [&router.etcd, &second] {
        member.set(None, Rule::Silent);
        site.publish();
        eventually("it has the map", || (router.client().stat("map_epoch") == site.map.epoch).then_some(()));
        member.heal();
    }
}

/// A leader and a follower of etcd, and the relay through which the follower reaches the leader.
fn two_members() -> (Server, Server, Relay) {
    let (first, second) = (free_address(), free_address());
    let relay = Relay::to(first);
    let all = format!("--initial-cluster=leader=http://{},follower=http://{second}", relay.address);
    let member = |name: &str, listens, advertises, election: &[&str]| {
        let own = [
            format!("--name={name}"),
            format!("--listen-peer-urls=http://{listens}"),
            format!("--initial-advertise-peer-urls=http://{advertises}"),
        ];
        Server::etcd(&[&own.each_ref().map(String::as_str)[..], &[&all], election].concat())
    };
    let leader = member("leader", first, relay.address, &["--election-timeout=2000"]);
    let never_stands = ["--election-timeout=30000", "--initial-election-tick-advance=false"];
    (leader, member("follower", second, second, &never_stands), relay)
}

#[test]
fn a_member_of_etcd_that_holds_every_renewal_costs_no_write_and_no_presence() {
    let (mut site, (_leader, follower, forwarding)) = (Site::with_gutter(3), two_members());
    forwarding.set(None, Rule::HoldAt("/leases"));
    site.move_to(follower);
    let [router] = site.routers();
    let (mut client, key, began) = (router.client(), key_on("k", 0, 3), Instant::now());
    site.link(&router, "main/0", Rule::Cut);
    while began.elapsed() < LEASE_TTL + Duration::from_secs(1) {
        assert_eq!(client.ask(&format!("delete {key}")), "NOT_FOUND");
        assert_eq!(site.live().routers.len(), 1);
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(forwarding.held() > 0);
}

#[test]
fn a_router_that_reaches_neither_etcd_nor_most_nodes_serves_only_misses_and_errors() {
    let mut site = Site::with_gutter(3);
    let [router] = site.routers();
    let (mut client, key) = (router.client(), key_on("k", 0, 3));
    assert_eq!(client.set(&key, "v"), "STORED");
    router.etcd.set(None, Rule::Silent);
    ["main/1", "main/2", "gutter/0"].iter().for_each(|slot| site.link(&router, slot, Rule::Silent));
    // The promise is in time: whatever the router has noticed, a read that starts a second later must miss.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(client.get(&key), None);
    assert_eq!(client.set(&key, "w"), "SERVER_ERROR this router reaches neither etcd nor most of its cache nodes");
    eventually("it is unready", || http_get(router.admin, "/readyz").starts_with("HTTP/1.0 503").then_some(()));

    router.etcd.heal();
    assert_eq!(eventually("it serves again", || client.get(&key)), "v");
}

#[test]
fn a_write_waits_out_the_loss_of_an_etcd_member_together_with_half_of_the_nodes() {
    let mut site = Site::with_gutter(3);
    let [router] = site.routers();
    let (mut client, key) = (router.client(), key_on("k", 1, 3));
    assert_eq!(client.set(&key, "old"), "STORED");
    router.etcd.set(None, Rule::Silent);
    ["main/1", "main/2"].iter().for_each(|slot| site.link(&router, slot, Rule::Cut));
    eventually("it is unready", || http_get(router.admin, "/readyz").starts_with("HTTP/1.0 503").then_some(()));
    client.send(format!("set {key} 0 0 3\r\nnew\r\n"));
    router.etcd.heal();
    assert_eq!(client.ask("mn"), "STORED");
}

#[test]
fn a_router_that_was_frozen_reads_nothing_until_etcd_has_answered() {
    let mut site = Site::with_gutter(1);
    let [writer, mut sleeper] = site.lone_routers();
    let mut client = sleeper.client();
    assert_eq!(client.set("k", "old"), "STORED");
    sleeper.freeze();
    let frozen = Instant::now();
    site.link(&writer, "main/0", Rule::Cut);
    assert_eq!(writer.client().ask("delete k"), "NOT_FOUND");
    eventually("a second passes", || (frozen.elapsed() > Duration::from_secs(1)).then_some(()));

    // Its nodes answer at once, and etcd is slow.
    sleeper.etcd.set(None, Rule::Silent);
    client.send("mg k v\r\n");
    sleeper.thaw();
    let thawed = Instant::now();
    eventually("its nodes have had time to answer", || (thawed.elapsed() > Duration::from_millis(400)).then_some(()));
    sleeper.etcd.heal();
    assert_eq!(client.line(), "EN");
}

#[test]
fn a_delete_that_slept_through_a_resize_reaches_the_new_owner_before_it_is_acknowledged() {
    let mut site = Site::with_gutter(1);
    let [reader, mut sleeper] = site.routers();
    let (mut client, key) = (sleeper.client(), [key_on("k", 1, 2)]);
    set_all(&mut client, &key);
    site.link(&sleeper, "main/0", Rule::HoldAt("md "));
    client.send(format!("md {}\r\n", key[0]));
    site.node("main/0").relay.await_held(1);
    sleeper.freeze();

    site.resize("main", 2);
    site.publish();
    site.advance("main");
    site.publish();
    assert_eq!(hits(&mut reader.client(), &key), 1);
    site.finish_change("main");
    site.link(&sleeper, "main/0", Rule::Open);
    sleeper.thaw();
    let answer = eventually("the delete is acknowledged", || {
        let answer = client.line();
        answer
            .starts_with("SERVER_ERROR")
            .then(|| client.send(format!("md {}\r\n", key[0])))
            .map_or(Some(answer), |()| None)
    });
    assert_eq!(hits(&mut reader.client(), &key), 0, "after {answer}");
}

#[test]
fn a_router_with_no_etcd_cannot_acknowledge_a_delete_that_a_resize_has_left_behind() {
    let mut site = Site::with_gutter(1);
    let [reader, behind] = site.routers();
    let (mut client, key) = (behind.client(), [key_on("k", 1, 2)]);
    set_all(&mut client, &key);
    behind.etcd.set(None, Rule::Cut);
    site.resize("main", 2);
    site.publish();
    site.advance("main");
    site.publish();
    assert_eq!(hits(&mut reader.client(), &key), 1);
    site.finish_change("main");
    assert!(client.ask(&format!("delete {}", key[0])).starts_with("SERVER_ERROR"));
    assert!(http_get(behind.admin, "/readyz").starts_with("HTTP/1.0 503"));

    behind.etcd.heal();
    eventually("it deletes again", || (client.ask(&format!("delete {}", key[0])) == "DELETED").then_some(()));
    assert_eq!(hits(&mut reader.client(), &key), 0);
}

#[test]
fn a_router_with_all_its_nodes_and_no_etcd_hears_of_a_debt_from_them_and_stops() {
    let mut site = Site::with_gutter(3);
    let [debtor, deaf] = site.lone_routers();
    let (mut client, key) = (deaf.client(), key_on("k", 0, 3));
    deaf.etcd.set(None, Rule::Cut);
    await_loss_of_etcd(&deaf);
    store(&mut client, &key, "old");
    site.link(&debtor, "main/0", Rule::Cut);
    assert_eq!(debtor.client().ask(&format!("delete {key}")), "NOT_FOUND");
    eventually("it stops", || http_get(deaf.admin, "/readyz").starts_with("HTTP/1.0 503").then_some(()));
    assert_eq!((client.get(&key), site.holders(&key)), (None, vec!["main/0"]));
}

#[test]
fn after_a_wipe_routers_record_even_a_dead_routers_debt_again_under_a_new_name() {
    let (mut site, mut debtor, other) = in_debt();
    let name = |live: Live| live.outages.into_values().next().unwrap().name;
    let before = name(site.live());
    debtor.kill();
    site.etcd.wipe();
    await_loss_of_etcd(&other);
    assert_eq!(other.client().get("owed"), None);
    site.etcd.restart();
    let after = site.await_live("the debt is back", |live| live.each_debt().count() == 1);
    assert_ne!(name(after), before);
    assert_eq!((other.client().get("owed"), other.client().stat("map_epoch")), (None, site.map.epoch));
}
