//! Leases that clients ask for, and those that the router takes for them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cistern_harness::{Client, Server, eventually};

use crate::rig::{PATIENT, Rule, Site, expect, lease, race, standalone};

/// Readers wait for as long as any test takes.
const TRANSPARENT: &[&str] = &["--transparent-leases", "--lease-wait=25s", "--threads=2"];

/// A lease is filled through another router, unless a delete has come between.
fn fills_cross_routers(first: &mut Client, second: &mut Client, prefix: &str) {
    let (filled, voided) = (format!("{prefix}filled"), format!("{prefix}voided"));
    let token = lease(first, &filled);
    assert_eq!(second.lease_get(&filled).unwrap_err().0, 1);
    eventually("the fill is stored", || (second.lease_set(&filled, token, "v") == "STORED").then_some(()));
    assert_eq!(first.lease_get(&filled).unwrap(), "v");

    let token = lease(first, &voided);
    assert_eq!(second.ask(&format!("delete {voided}")), "NOT_FOUND");
    assert_eq!((first.lease_set(&voided, token, "old"), second.get(&voided)), ("NOT_STORED".into(), None));
}

#[test]
fn leases_work_across_routers_at_a_node_and_in_the_gutter_but_not_from_one_to_the_other() {
    let mut site = Site::with_gutter(1);
    let routers = site.lone_routers::<2>();
    let [mut first, mut second] = routers.each_ref().map(|router| router.client());
    fills_cross_routers(&mut first, &mut second, "node:");
    let from_node = lease(&mut first, "k");

    site.link(&routers[0], "main/0", Rule::Cut);
    let from_gutter = lease(&mut first, "k");
    lease(&mut second, "open-here-too");
    fills_cross_routers(&mut first, &mut second, "gutter:");
    assert_eq!(second.lease_set("k", from_node, "v"), "NOT_STORED");

    site.link(&routers[0], "main/0", Rule::Open);
    site.await_paid(&routers.each_ref());
    assert_eq!(second.lease_set("k", from_gutter, "v"), "NOT_STORED");
}

/// How many of 200 stock clients read the database when all miss one key.
fn database_reads(routers: &[&Server]) -> usize {
    let reads = AtomicUsize::new(0);
    race(200, |number| {
        let mut client = routers[number % routers.len()].client();
        if client.get("hot").is_none() {
            reads.fetch_add(1, SeqCst);
            let waits = || routers.iter().map(|router| router.client().stat("total_connections")).sum::<u64>();
            eventually("the herd has arrived", || (waits() >= 200).then_some(()));
            assert_eq!(client.set("hot", "v"), "STORED");
        }
    });
    reads.into_inner()
}

#[test]
fn two_hundred_stock_clients_on_two_routers_cause_one_database_read() {
    let mut site = Site::with_gutter(1);
    site.pool("main").lease_wait_ms = Some(25_000);
    let [first, second] = site.routers();
    assert_eq!(database_reads(&[&first, &second]), 1);
}

#[test]
fn two_hundred_stock_clients_on_a_standalone_router_cause_one_database_read() {
    let (router, _nodes) = standalone::<1>(TRANSPARENT);
    assert_eq!(database_reads(&[&router]), 1);
}

#[test]
fn a_set_that_a_delete_or_a_newer_set_has_overtaken_leaves_no_old_value() {
    for node in [Server::node(&[]), Server::memcached(&[])] {
        let router = Server::standalone_router(&[node.address], &[], &[&[PATIENT], TRANSPARENT].concat());
        let (mut slow, mut writer) = (router.client(), router.client());
        for (key, overtaking) in [("deleted", "md deleted"), ("replaced", "ms replaced 3\r\nnew")] {
            assert_eq!(slow.get(key), None);
            assert!(["HD", "NF"].contains(&&*writer.ask(overtaking)));
            assert_eq!(slow.set(key, "old"), "STORED");
            assert_eq!(node.client().get(key), None);
        }
    }
}

#[test]
fn a_reader_that_waited_in_vain_misses_and_its_late_set_is_checked_too() {
    let (router, [node]) = standalone(&["--transparent-leases", "--lease-wait=20ms"]);
    let [mut holder, mut impatient, mut writer] = [(); 3].map(|()| router.client());
    assert_eq!([holder.get("k"), impatient.get("k")], [None, None]);
    assert_eq!(writer.ask("delete k"), "NOT_FOUND");
    assert_eq!((impatient.set("k", "old"), node.client().get("k")), ("STORED".into(), None));
    assert_eq!(
        (impatient.set("k", "a plain write"), node.client().get("k").unwrap()),
        ("STORED".into(), "a plain write".into())
    );
}

#[test]
fn a_holder_that_hangs_up_passes_its_lease_on() {
    let (router, [node]) = standalone(TRANSPARENT);
    let (mut holder, mut next) = (router.client(), router.client());
    assert_eq!(holder.get("k"), None);
    drop(holder);
    assert_eq!((next.get("k"), next.set("k", "v")), (None, "STORED".into()));
    assert_eq!(["lease_grants", "lease_fills"].map(|name| node.client().stat(name)), [2, 1]);
}

#[test]
fn a_counter_can_be_started_after_a_miss() {
    let (router, _nodes) = standalone::<1>(TRANSPARENT);
    let steps = [("get c", "END"), ("incr c 1", "NOT_FOUND"), ("add c 0 0 1\r\n1", "STORED"), ("incr c 1", "2")];
    expect(&mut router.client(), &steps);
}

#[test]
fn an_early_refresh_gets_the_value_from_a_replicated_pool_with_transparent_leases() {
    let mut site = Site::new();
    site.add_replicated("pool", "", 2, cistern_servermap::Strategy::WriteAllReadAny);
    site.pool("pool").lease_wait_ms = Some(250);
    let [router] = site.routers();
    expect(&mut router.client(), &[("ms k 1 T600\r\nv", "HD"), ("mg k v R900", "VA 1 W")]);
}
