//! Listing a cluster's keys through the router.

use std::io::Read;

use cistern_harness::{Client, Server, Signal, eventually};
use cistern_servermap::{Handover, Phase, Strategy};

use crate::rig::{
    PATIENT, Rule, Site, cluster, counter, expect, hits, key_on, keys, lease, set_all, standalone, store,
};

const METADUMP: &str = "lru_crawler metadump all";
const INCOMPLETE: &str = "SERVER_ERROR the dump is incomplete: ";

fn sorted(mut keys: Vec<String>) -> Vec<String> {
    keys.sort();
    keys
}

/// The keys of a dump that has been asked for, in order, and the line after them.
fn read_dump(client: &mut Client) -> (Vec<String>, String) {
    let mut keys = Vec::new();
    loop {
        let line = client.line();
        match ["key=", "mg ", "ITEM "].iter().find_map(|start| line.strip_prefix(start)) {
            Some(rest) => keys.push(rest.split(' ').next().unwrap().to_owned()),
            None => return (sorted(keys), line),
        }
    }
}

fn dump(server: &Server, command: &str) -> (Vec<String>, String) {
    let mut client = server.client();
    client.send(format!("{command}\r\n"));
    read_dump(&mut client)
}

/// Each of the three commands lists these keys, which are small, and says that they are all.
#[track_caller]
fn assert_lists(router: &Server, keys: &[String]) {
    for (command, end) in [(METADUMP, "END"), ("lru_crawler mgdump all", "EN"), ("stats cachedump 1 0", "END")] {
        assert_eq!(dump(router, command), (sorted(keys.to_vec()), end.to_owned()), "{command}");
    }
}

/// Stores keys whose dump is far more than the sockets on its way can hold.
fn fill(router: &Server) -> usize {
    let (mut client, count) = (router.client(), 30_000);
    for keys in keys(&"%".repeat(240), count).chunks(1000) {
        client.send(keys.iter().map(|key| format!("set {key} 0 0 1 noreply\r\nv\r\n")).collect::<String>());
    }
    assert_eq!(client.ask("mn"), "MN");
    count
}

/// A client that has read the first key of a dump, and no more.
fn stalled(router: &Server) -> Client {
    let mut client = router.client();
    assert!(client.ask(METADUMP).starts_with("key="));
    client
}

#[test]
fn every_key_is_listed_once_and_no_lease_is_over_nodes_of_either_kind() {
    for start in [Server::node, Server::memcached] {
        let nodes = [start(&[]), start(&[])];
        let router = Server::standalone_router(&nodes.each_ref().map(|node| node.address), &[], &[PATIENT]);
        let (mut client, mut keys) = (router.client(), keys("k", 1000));
        assert_lists(&router, &[]);
        set_all(&mut client, &keys);
        assert_eq!(client.set("empty", ""), "STORED");
        keys.push("empty".into());
        assert_eq!(client.ask(&format!("delete {}", keys.remove(0))), "DELETED");
        lease(&mut client, "leased");
        assert_eq!(client.ask("mg vivified N100"), "HD W");
        // As after a resize, before the node has dropped what it gave away.
        nodes[0].client().set(&key_on("stray", 1, 2), "v");
        assert_eq!(dump(&router, METADUMP), (sorted(keys.clone()), "END".into()));
        assert_eq!(dump(&router, "lru_crawler mgdump hash"), (sorted(keys), "EN".into()));
        assert_eq!(client.list("stats cachedump 1 7").len(), 7);
        assert_eq!(client.list("stats cachedump 100 0"), [""; 0]);
    }
}

#[test]
fn cachedump_gives_one_class_with_sizes_and_expiries_and_memcacheds_errors() {
    for start in [Server::node, Server::memcached] {
        let node = start(&[]);
        let router = Server::standalone_router(&[node.address], &[], &[PATIENT]);
        let mut client = router.client();
        client.set("small", "abc");
        assert_eq!(client.ask(&format!("set large 0 600 1000\r\n{}", "v".repeat(1000))), "STORED");
        // The key is `a b`.
        assert_eq!(client.ask("ms YSBi 1 b\r\nv"), "HD");
        let lines = client.list(METADUMP);
        let line = lines.iter().find(|line| line.starts_with("key=large ")).unwrap();
        let [class, expiry] =
            ["cls=", "exp="].map(|name| line.split(' ').find_map(|it| it.strip_prefix(name)).unwrap());
        // A stock memcached shows an item only once it has cooled.
        for (class, item) in
            [(class, format!("ITEM large [1000 b; {expiry} s]")), ("1", "ITEM small [3 b; 0 s]".into())]
        {
            let command = format!("stats cachedump {class} 0");
            eventually("the class is listed", || (client.list(&command) == [item.clone()]).then_some(()));
        }
        assert_eq!(dump(&router, "lru_crawler mgdump all").0, ["YSBi", "large", "small"]);
    }
    let ((router, _nodes), memcached) = (standalone::<1>(&[]), Server::memcached(&[]));
    for words in ["", "1", "one 1", "1 -1", "1 99999999999999999999", "128 1", "0 1", "2 0"] {
        let command = format!("stats cachedump {words}");
        expect(&mut router.client(), &[(&command, &memcached.client().ask(&command)), ("mn", "MN")]);
    }
}

#[test]
fn a_key_that_looks_prefixed_is_listed_under_a_name_that_reads_it() {
    let ((router, _nodes), name) = (standalone::<1>(&[]), "/local/local//local/news/1");
    assert_eq!(router.client().set(name, "v"), "STORED");
    assert_eq!(dump(&router, METADUMP).0, [name.replace('/', "%2F")]);
    assert_eq!(["lru_crawler mgdump all", "stats cachedump 1 0"].map(|it| dump(&router, it).0), [[name]; 2]);
}

#[test]
fn cachedump_does_not_need_a_stock_memcacheds_crawler() {
    let node = Server::memcached(&["-o", "no_lru_crawler"]);
    let router = Server::standalone_router(&[node.address], &[], &[PATIENT]);
    router.client().set("k", "v");
    eventually("the key is listed", || {
        (dump(&router, "stats cachedump 1 0") == (vec!["k".into()], "END".into())).then_some(())
    });
}

#[test]
fn the_records_of_transparent_leases_on_a_stock_memcached_are_not_listed() {
    let node = Server::memcached(&[]);
    let router = Server::standalone_router(&[node.address], &[], &[PATIENT, "--transparent-leases"]);
    expect(&mut router.client(), &[("get absent filled", "END"), ("set filled 0 0 1\r\nv", "STORED")]);
    assert_eq!(node.client().stat("curr_items"), 3);
    assert_eq!(dump(&router, METADUMP), (vec!["filled".to_owned()], "END".to_owned()));
}

#[test]
fn a_replicated_pool_is_listed_from_one_copy_and_from_the_next_if_that_has_died() {
    let mut site = Site::with_gutter(1);
    site.add_replicated("copied", "c", 3, Strategy::WriteAllReadAny);
    let ([router], keys) = (site.routers(), [keys("k", 50), keys("c", 50)].concat());
    set_all(&mut router.client(), &keys);
    eventually("every copy has the keys", || {
        assert_eq!(hits(&mut router.client(), &keys), 100);
        (0..3).all(|copy| site.at(&format!("copied/{copy}")).stat("curr_items") == 50).then_some(())
    });
    assert_lists(&router, &keys);
    site.node("copied/0").server.kill();
    assert_lists(&router, &keys);
}

#[test]
fn each_key_is_listed_once_in_every_phase_of_a_resize_or_a_roll_out() {
    let mut site = Site::with_gutter(2);
    let ([router], mut all) = (site.routers(), keys("k", 300));
    set_all(&mut router.client(), &all);
    for (round, slots) in [Some(3), Some(1), None].into_iter().enumerate() {
        match slots {
            Some(slots) => site.resize("main", slots),
            None => site.roll("main", 0),
        }
        site.publish();
        assert_lists(&router, &all);
        site.advance("main");
        site.publish();
        // Some keys are now at their old owners, some at both, and some only at the new.
        assert_eq!(hits(&mut router.client(), &all[..100]), 100);
        let new = keys(&format!("new{round}-"), 50);
        set_all(&mut router.client(), &new);
        all.extend(new);
        assert_lists(&router, &all);
        assert_eq!(hits(&mut router.client(), &all), all.len());
        for _ in 0..2 {
            site.advance("main");
            site.publish();
            assert_lists(&router, &all);
        }
        site.tidy("main");
    }
}

#[test]
fn a_warming_cluster_lists_the_keys_that_it_would_find_in_its_sibling() {
    let mut site = Site::with_gutter(2);
    site.add_pool("warm", cluster("b"), &[""], 3);
    let (cold, warm, keys) = (site.router("a", &[PATIENT]), site.router("b", &[PATIENT]), keys("k", 200));
    set_all(&mut warm.client(), &keys);
    assert_lists(&cold, &[]);
    site.map.clusters[0].handover = Some(Handover { from: "b".into(), phase: Phase::Copying, prefill: None });
    site.publish();
    assert_eq!(hits(&mut cold.client(), &keys[..80]), 80);
    assert_lists(&cold, &keys);
}

#[test]
fn a_slot_that_is_owed_is_not_listed_nor_is_its_gutter_and_the_dump_says_so() {
    let mut site = Site::with_gutter(2);
    let [router] = site.lone_routers();
    let (lost, kept) = (key_on("k", 0, 2), key_on("k", 1, 2));
    set_all(&mut router.client(), &[lost.clone(), kept.clone()]);
    site.link(&router, "main/0", Rule::Cut);
    store(&mut router.client(), &lost, "in the gutter");
    for command in [METADUMP, "lru_crawler mgdump all"] {
        let mut client = router.client();
        client.send(format!("{command}\r\n"));
        let end = format!("{INCOMPLETE}slot 0 of pool main: it is out of service");
        assert_eq!((read_dump(&mut client), client.line()), ((vec![kept.clone()], end), String::new()));
    }
    assert_eq!(dump(&router, "stats cachedump 1 0"), (vec![kept], "END".into()));
    assert_eq!(counter(router.admin, "failed_dumps_total"), 3);
}

#[test]
fn a_slot_that_lodges_in_a_gutters_node_is_listed_without_the_gutters_entries() {
    let mut site = Site::with_gutter(1);
    site.add_pool("other", cluster("a"), &["other"], 1);
    let gutter = site.pool("gutter").layout.as_ref().unwrap().slots[0].clone();
    site.edit_slot("main/0", |slot| (slot.address, slot.identity) = (gutter.address.clone(), gutter.identity));
    let ([router], keys) = (site.lone_routers(), ["k".to_owned(), "0123456789abcdef-lookalike".to_owned()]);
    set_all(&mut router.client(), &keys);
    site.link(&router, "other/0", Rule::Cut);
    store(&mut router.client(), "other", "in the gutter");
    site.link(&router, "other/0", Rule::Open);
    site.await_paid(&[&router]);
    assert_eq!(site.at("gutter/0").list(METADUMP).len(), 3);
    let whole = eventually("the slot serves", || Some(dump(&router, METADUMP)).filter(|(_, end)| end == "END"));
    assert_eq!(whole.0, sorted(keys.to_vec()));
}

#[test]
fn a_node_that_is_silent_or_dies_midway_makes_the_dump_incomplete() {
    let mut nodes = [Server::node(&[]), Server::node(&[])];
    let router = Server::standalone_router(&nodes.each_ref().map(|node| node.address), &[], &[]);
    nodes[0].freeze();
    assert_eq!(dump(&router, METADUMP).1, format!("{INCOMPLETE}slot 0 of pool main: it is out of service"));

    let (router, [mut node]) = standalone::<1>(&[]);
    let count = fill(&router);
    let mut reader = stalled(&router);
    node.kill();
    let (keys, end) = read_dump(&mut reader);
    assert!(keys.len() < count - 1 && end.starts_with(INCOMPLETE), "{} keys, and then {end}", keys.len());
}

#[test]
fn slow_readers_take_little_memory_and_hold_up_no_request_or_map() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let count = fill(&router);
    let memory = router.peak_mebibytes();
    let [_first, _second, mut reader] = [(); 3].map(|()| stalled(&router));
    site.publish();
    assert_eq!(hits(&mut router.client(), &keys("absent", 10)), 0);
    assert_eq!(router.client().stat("curr_items"), count as u64);
    let (keys, end) = read_dump(&mut reader);
    assert_eq!((keys.len() + 1, &*end), (count, "END"), "a map that moves no key ends no dump");
    assert!(router.peak_mebibytes() < memory + 8);

    site.roll("main", 0);
    site.advance("main");
    let mut reader = stalled(&router);
    site.publish();
    assert_eq!(read_dump(&mut reader).1, format!("{INCOMPLETE}the keys have moved to other slots meanwhile"));
}

#[test]
fn a_fifth_dump_is_refused_until_a_reader_that_has_stalled_is_closed() {
    let node = Server::node(&[]);
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=2s"]);
    fill(&router);
    let (lone, _nodes) = standalone::<1>(&[]);
    let (count, mut slow) = (fill(&lone), stalled(&lone));
    let _readers = [(); 4].map(|()| stalled(&router));
    let mut client = router.client();
    expect(&mut client, &[(METADUMP, "BUSY currently processing crawler request"), ("mn", "MN")]);
    eventually("a place comes free", || client.ask(METADUMP).starts_with("key=").then_some(()));
    assert_eq!(read_dump(&mut slow).0.len() + 1, count, "a reader that is in no one's way may take its time");
}

#[test]
fn a_stock_memcached_is_not_asked_for_a_second_list_while_one_is_unread() {
    let node = Server::memcached(&["-t", "1"]);
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=2s"]);
    let count = fill(&router);
    let mut reader = stalled(&router);
    expect(&mut router.client(), &[(METADUMP, "BUSY currently processing crawler request"), ("ms k 1\r\nv", "HD")]);
    let (keys, end) = read_dump(&mut reader);
    assert_eq!((keys.iter().filter(|key| *key != "k").count() + 1, &*end), (count, "END"));
}

#[test]
fn a_dump_that_is_not_being_read_does_not_hold_up_a_drain() {
    let (mut router, _nodes) = standalone::<1>(&["--drain-timeout=5s"]);
    fill(&router);
    let (mut reader, mut rest) = (stalled(&router), Vec::new());
    router.signal(Signal::TERM);
    assert!(router.wait().success() && !router.log().contains("out of time to drain"));
    // The connection may have been reset.
    let _ = reader.stream.read_to_end(&mut rest);
    assert!(!rest.ends_with(b"END\r\n"));
}
