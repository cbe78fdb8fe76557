//! Stock memcached servers at the head of a pool's chain, when things fail. The CLI's tests go through the phases.

use std::time::Duration;

use cistern_harness::{Server, eventually};
use cistern_servermap::Phase::{Announced, Copying, Moved, Source};

use crate::rig::{NO_ERRANDS, OLD, PATIENT, Relay, Rule, Site, cluster, expect, store};

const FIRST: &str = "old_fleet/0";

fn adopting(flags: &[&str]) -> Site {
    let mut site = Site::with_gutter(2);
    site.adopt([(); 2].map(|()| Server::memcached(flags)));
    site
}

#[test]
fn an_old_server_that_is_cut_off_costs_only_its_keys_and_returns_with_no_old_value() {
    for phases in [&[][..], &[Announced, Copying]] {
        let mut site = adopting(&[]);
        let [deleted, kept, elsewhere] =
            [("deleted", 0), ("kept", 0), ("elsewhere", 1)].map(|(key, at)| site.key_on_old(key, at));
        let [one, other] = site.routers();
        [&deleted, &kept, &elsewhere].iter().for_each(|key| store(&mut one.client(), key, "old"));
        site.step_adoption(false, phases);

        site.node(FIRST).relay.set(None, Rule::Cut);
        assert_eq!(one.client().ask(&format!("delete {deleted}")), "NOT_FOUND");
        site.await_outage(FIRST);
        assert_eq!(other.client().get(&elsewhere).as_deref(), Some("old"));
        store(&mut other.client(), &site.key_on_old("new", 0), "served meanwhile");
        site.await_sighting(0, "a router reports the server", |it| it.error.is_some());

        site.node(FIRST).relay.heal();
        site.await_paid(&[&one, &other]);
        assert_eq!((site.at(FIRST).get(&deleted), other.client().get(&deleted)), (None, None));
        assert_eq!(other.client().get(&kept).as_deref(), Some("old"));
    }
}

#[test]
fn a_router_that_alone_cannot_reach_an_old_server_deletes_through_its_peer() {
    let mut site = adopting(&[]);
    let ([deleted, kept], [cut, peer, _]) = (["deleted", "kept"].map(|key| site.key_on_old(key, 0)), site.routers());
    [&deleted, &kept].iter().for_each(|key| store(&mut cut.client(), key, "old"));
    site.link(&cut, FIRST, Rule::Cut);
    cut.client().ask(&format!("delete {deleted}"));
    eventually("the peer has delivered it", || site.at(FIRST).get(&deleted).is_none().then_some(()));
    eventually("the server serves the peer", || peer.client().get(&kept));
}

#[test]
fn a_distant_server_or_proxy_is_used_though_connecting_to_it_takes_several_time_outs() {
    let behind = Server::memcached(&[]);
    for server in [Server::memcached(&[]), Server::twemproxy(&[behind.address], &[])] {
        let mut site = Site::with_gutter(1);
        site.adopt([server, Server::memcached(&[])]);
        let key = site.key_on_old("far", 0);
        store(&mut site.at(FIRST), &key, "value");
        site.node(FIRST).relay.set(None, Rule::Distant(Duration::from_millis(300)));
        let router = site.router("a", &[NO_ERRANDS]);
        eventually("the router reads it", || router.client().get(&key));
    }
}

#[test]
fn a_connection_that_is_slow_to_open_does_not_hold_up_a_fresh_attempt() {
    let mut site = adopting(&[]);
    site.node(FIRST).relay.set(None, Rule::Deaf);
    let (router, mut server) = (site.router("a", &[NO_ERRANDS, "--threads=1"]), site.at(FIRST));
    assert_eq!(router.client().get(&site.key_on_old("stuck", 0)), None);
    // One is this test's, and one is that with which the router watches the server.
    eventually("the link has three attempts open", || (server.stat("curr_connections") >= 5).then_some(()));
}

/// Sets a key and then deletes it, while the returned relay holds the set up. The site's own relay is in front of that,
/// and stands for a mesh's proxy, which closes both ways when either side does.
fn hold_a_set_past_its_delete() -> (Site, crate::rig::Router, Relay, String) {
    let (mut site, mut server) = (Site::with_gutter(2), Server::memcached(&[]));
    let delay = Relay::to(server.address);
    server.address = delay.address;
    site.adopt([server, Server::memcached(&[])]);
    let (key, router) = (site.key_on_old("late", 0), site.router("a", &[NO_ERRANDS]));
    delay.set(None, Rule::HoldAt("straggler"));
    assert_eq!(router.client().set(&key, "straggler"), "STORED");
    assert_eq!(router.client().ask(&format!("delete {key}")), "NOT_FOUND");
    store(&mut router.client(), &site.key_on_old("other", 0), "value");
    site.await_paid(&[&router]);
    (site, router, delay, key)
}

#[test]
fn a_set_that_reaches_an_old_server_after_a_later_delete_is_undone() {
    let (site, _router, delay, key) = hold_a_set_past_its_delete();
    let sets = site.at(FIRST).stat("cmd_set");
    delay.heal();
    eventually("the set lands", || (site.at(FIRST).stat("cmd_set") > sets).then_some(()));
    eventually("it is removed", || site.at(FIRST).get(&key).is_none().then_some(()));
}

/// Breaks the connection that has the set, and waits for the router's two deletes: one at once, and one a second later.
fn lose_the_answer(site: &Site, delay: &Relay) {
    let earlier = site.at(FIRST).stat("delete_misses");
    delay.hang_up_on_held();
    eventually("both deletes have come", || (site.at(FIRST).stat("delete_misses") == earlier + 2).then_some(()));
}

#[test]
fn a_set_that_lands_long_after_its_connection_broke_is_found_and_undone() {
    let (site, _router, delay, key) = hold_a_set_past_its_delete();
    lose_the_answer(&site, &delay);
    let sets = site.at(FIRST).stat("cmd_set");
    delay.heal();
    eventually("the set lands", || (site.at(FIRST).stat("cmd_set") > sets).then_some(()));
    eventually("it is removed", || site.at(FIRST).get(&key).is_none().then_some(()));
}

#[test]
fn the_search_for_a_lost_set_leaves_a_newer_value_alone() {
    let (site, router, delay, key) = hold_a_set_past_its_delete();
    lose_the_answer(&site, &delay);
    store(&mut router.client(), &key, "newer");
    let hits = site.at(FIRST).stat("get_hits");
    eventually("the router has looked twice", || (site.at(FIRST).stat("get_hits") >= hits + 2).then_some(()));
    assert_eq!(router.client().get(&key).as_deref(), Some("newer"));
}

/// Returns the key that a router owed the first server when it died, and the router that is left.
fn die_in_debt(site: &mut Site) -> (String, crate::rig::Router) {
    let (key, [mut debtor, heir]) = (site.key_on_old("owed", 0), site.lone_routers());
    store(&mut debtor.client(), &key, "old");
    site.link(&debtor, FIRST, Rule::Cut);
    debtor.client().ask(&format!("delete {key}"));
    site.await_outage(FIRST);
    debtor.kill();
    site.await_live("the debt has lost its router", |live| live.orphans().count() == 1);
    (key, heir)
}

fn await_emptied(site: &mut Site) {
    site.await_live("a router says that the debt is paid", |live| {
        live.orphans().all(|orphan| live.routers.values().any(|router| router.emptied.contains(&orphan)))
    });
}

#[test]
fn a_dead_routers_debt_empties_that_old_server_and_no_other() {
    let mut site = adopting(&[]);
    site.at("old_fleet/1").set("elsewhere", "kept");
    let (key, _heir) = die_in_debt(&mut site);
    await_emptied(&mut site);
    assert_eq!((site.at(FIRST).get(&key), site.at("old_fleet/1").get("elsewhere")), (None, Some("kept".into())));
}

#[test]
fn an_old_server_that_refuses_to_be_emptied_stays_unread_until_it_restarts() {
    let mut site = adopting(&["-F"]);
    let (key, heir) = die_in_debt(&mut site);
    site.await_sighting(0, "a router reports the setting", |it| it.lacks_flush);
    assert_eq!((site.at(FIRST).get(&key).as_deref(), heir.client().get(&key)), (Some("old"), None));
    assert!(site.live().routers.values().all(|router| router.emptied.is_empty()));
    // A restart shows only in an uptime that is a second or two less than the debt's age.
    let uptime = site.at(FIRST).stat("uptime");
    eventually("time passes", || (site.at(FIRST).stat("uptime") > uptime + 5).then_some(()));
    site.node(FIRST).server.restart();
    await_emptied(&mut site);
}

#[test]
fn other_clients_are_counted_apart_from_every_routers_connections() {
    let mut site = adopting(&[]);
    let routers = [(); 3].map(|()| site.router("a", &[PATIENT, "--threads=2"]));
    let key = site.key_on_old("key", 0);
    let sighting =
        |site: &mut Site| site.live().routers.values().find_map(|it| it.sightings.get(OLD)?.get(&0).cloned());
    routers.iter().flat_map(|router| [router.client(), router.client()]).for_each(|mut it| store(&mut it, &key, "v"));
    site.await_sighting(0, "there is no other client", |it| it.other_clients == Some(0) && it.arrivals == 0);
    let others = [site.at(FIRST), site.at(FIRST)];
    site.await_sighting(0, "there are two", |it| it.other_clients == Some(2));
    drop(others);
    eventually("connections that come and go are counted apart", || {
        site.at(FIRST).ask("version");
        sighting(&mut site).filter(|it| it.other_clients == Some(0) && it.arrivals > 0).map(drop)
    });

    site.step_adoption(false, &[Announced, Copying]);
    site.await_sighting(0, "they have gone", |it| it.other_clients == Some(0) && !it.written);
    let counts = |site: &mut Site| ["cmd_set", "delete_hits", "delete_misses"].map(|name| site.at(FIRST).stat(name));
    let before = counts(&mut site);
    expect(&mut routers[0].client(), &[(&format!("delete {key}"), "DELETED"), (&format!("md {key} I"), "NF")]);
    assert_eq!((counts(&mut site), site.at(FIRST).get(&key)), (before, None));
    let writes = Some(before.iter().sum());
    site.await_sighting(0, "its writes are counted", |it| it.writes == writes && !it.written);
    site.at(FIRST).ask("delete straggler");
    site.await_sighting(0, "one delete by a brief client is noticed", |it| it.writes == writes && it.written);

    drop(routers);
    let _successor = site.router("a", &[PATIENT]);
    eventually("the next router's count shows it too", || {
        let routers = site.live().routers;
        routers
            .values()
            .find(|it| it.sightings.get(OLD).is_some_and(|it| it.get(&0).is_some_and(|it| it.writes > writes)))
            .map(drop)
    });
}

#[test]
fn a_copy_that_has_read_an_old_value_is_voided_by_a_delete_in_either_direction() {
    for (returning, destinations) in [(false, ["main/0", "main/1"]), (true, [FIRST, "old_fleet/1"])] {
        let mut site = adopting(&[]);
        let [copier, writer] = site.routers();
        if returning {
            site.step_adoption(false, &[Announced, Copying, Moved]);
        }
        store(&mut writer.client(), "key", "overtaken");
        site.step_adoption(returning, &[Announced, Copying]);
        destinations.iter().for_each(|slot| site.link(&copier, slot, Rule::HoldAt("overtaken")));
        let mut reader = copier.client();
        reader.send("get key\r\n");
        eventually("the fill is held", || destinations.iter().find(|slot| site.nodes[**slot].relay.held() > 0));
        writer.client().ask("delete key");
        destinations.iter().for_each(|slot| site.node(slot).relay.heal());
        assert_eq!((reader.line().as_str(), site.holders("key")), ("END", vec![]));
    }
}

#[test]
fn a_copys_lease_on_an_old_server_is_no_item_to_a_write() {
    let mut site = adopting(&[]);
    let ([router], key) = (site.routers(), site.key_on_old("key", 0));
    site.step_adoption(false, &[Announced, Copying, Moved]);
    site.step_adoption(true, &[Announced, Copying]);
    let table = [
        ("delete KEY", "NOT_FOUND", None),
        ("incr KEY 1", "NOT_FOUND", None),
        ("append KEY 0 0 1\r\nv", "NOT_STORED", None),
        ("replace KEY 0 0 1\r\nv", "NOT_STORED", None),
        ("cas KEY 0 0 1 999999\r\nv", "NOT_FOUND", None),
        ("add KEY 0 0 1\r\nv", "STORED", Some("v")),
        ("ma KEY N0 J7", "HD", Some("7")),
    ];
    for (request, reply, value) in table {
        site.at(FIRST).ask(&format!("delete {key}"));
        assert_eq!(site.at(FIRST).ask(&format!("mg {key} N60")), "HD W");
        assert_eq!(router.client().ask(&request.replace("KEY", &key)), reply, "in reply to {request:?}");
        assert_eq!(router.client().get(&key).as_deref(), value, "after {request:?}");
    }
}

#[test]
fn a_fill_that_a_node_would_have_dropped_is_dropped_after_going_back() {
    let mut site = Site::with_gutter(1);
    site.pool("main").lease_wait_ms = Some(70);
    site.adopt([Server::memcached(&[])]);
    let [router] = site.routers();
    site.step_adoption(false, &[Announced, Copying]);
    let mut reader = router.client();
    assert_eq!((reader.get("key"), router.client().ask("delete key").as_str()), (None, "NOT_FOUND"));
    site.step_adoption(false, &[Announced, Source]);
    assert_eq!((reader.set("key", "old").as_str(), reader.get("key")), ("STORED", None));
    assert_eq!((reader.set("key", "new").as_str(), reader.get("key").as_deref()), ("STORED", Some("new")));
}

#[test]
fn forwarding_leaves_nothing_of_cisterns_on_a_shared_server() {
    let mut site = Site::with_gutter(1);
    site.pool("main").lease_wait_ms = Some(70);
    site.adopt([Server::memcached(&[])]);
    let [router] = site.routers();
    let requests = [
        ("get absent", "END"),
        ("delete held 30", "NOT_FOUND"),
        ("get filled", "END"),
        ("set filled 0 0 1\r\nv", "STORED"),
    ];
    expect(&mut router.client(), &requests);
    assert_eq!((site.at(FIRST).stat("total_items"), site.holders("filled")), (1, vec![FIRST]));
}

#[test]
fn two_clusters_that_adopt_one_server_send_it_a_delete_once() {
    let mut site = Site::with_gutter(1);
    site.adopt([Server::memcached(&[])]);
    let (mut twin, mut adoption) = (site.pool(OLD).clone(), site.pool("main").adoption.clone().unwrap());
    (twin.name, twin.scope, adoption.fleet) = ("old_twin".into(), cluster("b"), "old_twin".into());
    site.map.pools.push(twin);
    site.add_pool("other", cluster("b"), &[""], 1).adoption = Some(adoption);
    let [mut router] = site.routers();
    expect(&mut router.client(), &[("add lock 0 0 1\r\nv", "STORED"), ("delete lock", "DELETED")]);
    assert!(router.terminate().success());
    assert_eq!(["delete_hits", "delete_misses"].map(|name| site.at(FIRST).stat(name)), [1, 0]);
}
