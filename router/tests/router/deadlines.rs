//! Nodes that are slow, requests that run out of time, and clients that leave.

use cistern_harness::{Server, eventually};

use crate::rig::{Relay, Rule, Site, counter, key_on, race};

#[test]
fn a_write_that_cannot_be_secured_fails_at_its_deadline_and_does_not_wait_for_etcd() {
    let mut site = Site::with_gutter(3);
    let router = site.router("a", &["--timeout=100ms", "--deadline=300ms"]);
    let (mut client, key) = (router.client(), key_on("k", 0, 3));
    router.etcd.set(None, Rule::Silent);
    site.link(&router, "main/0", Rule::Cut);
    // Each would otherwise wait out an election, and together they would outlast the client's patience.
    client.send(format!("delete {key}\r\n").repeat(3));
    assert!(client.line().starts_with("SERVER_ERROR"));
    router.etcd.heal();
    assert!([client.line(), client.line()].iter().all(|line| line.starts_with("SERVER_ERROR")));
}

#[test]
fn a_node_that_answers_but_cannot_keep_up_fails_over_and_its_neighbour_does_not() {
    let (slow, quick, gutter, admin) =
        (Server::node(&[]), Server::node(&[]), Server::node(&[]), cistern_harness::free_address());
    let relay = Relay::to(slow.address);
    let router =
        Server::standalone_router(&[relay.address, quick.address], &[gutter.address], &[&format!("--admin={admin}")]);
    let (heavy, light) = (key_on("k", 0, 2), key_on("k", 1, 2));
    assert_eq!([slow.client().set(&heavy, &"x".repeat(50_000)), quick.client().set(&light, "v")], ["STORED"; 2]);
    relay.set(None, Rule::Narrow(500_000));
    let hits = race(60, |_| router.client().get(&heavy).is_some());
    assert!(hits.contains(&false) && counter(admin, "slow_links_total") >= 1);
    eventually("the neighbour serves", || router.client().get(&light));
}

#[test]
fn a_value_that_takes_longer_than_the_time_out_to_travel_is_not_silence() {
    for node in [Server::node(&[]), Server::memcached(&[])] {
        let relay = Relay::to(node.address);
        let router = Server::standalone_router(&[relay.address], &[], &["--timeout=1s", "--deadline=1m"]);
        let (mut client, value) = (router.client(), "x".repeat(1_000_000));
        relay.set(None, Rule::Narrow(700_000));
        assert_eq!(client.set("k", &value), "STORED");
        assert!(client.get("k") == Some(value));
    }
}

#[test]
fn a_set_whose_client_gave_up_while_the_router_was_waiting_is_not_stored() {
    let mut site = Site::with_gutter(1);
    let [mut router] = site.routers();
    let mut client = router.client();
    assert_eq!(client.set("k", "old"), "STORED");
    router.etcd.set(None, Rule::Silent);
    router.freeze();
    client.send("set k 0 0 4\r\nlate\r\n");
    drop(client);
    site.await_live("its presence goes", |live| live.routers.is_empty());
    router.thaw();
    router.etcd.heal();
    eventually("the set is dropped", || (counter(router.admin, "abandoned_total") == 1).then_some(()));
    assert_ne!(site.at("main/0").get("k").as_deref(), Some("late"));
}
