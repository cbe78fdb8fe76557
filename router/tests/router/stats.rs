//! `stats` at the router, which describes the cache behind it.

use std::collections::BTreeMap;

use cistern_harness::{Authority, Client, Server, eventually, free_address, tool};
use cistern_servermap::Strategy;

use crate::rig::{PATIENT, Site, cluster, expect, hits, http_get, keys, race, region, set_all, standalone};

/// A node's default memory.
const LIMIT: u64 = 64 << 20;

fn figures<const N: usize>(client: &mut Client, names: [&str; N]) -> [u64; N] {
    let stats = client.stats("");
    names.map(|name| stats[name].parse().unwrap())
}

/// One figure of `stats items` or `stats slabs`, over all slab classes.
fn over_classes(stats: &BTreeMap<String, String>, figure: &str) -> u64 {
    let values = stats.iter().filter(|(name, _)| name.ends_with(&format!(":{figure}")));
    values.map(|(_, value)| value.parse::<u64>().unwrap()).sum()
}

fn binary_stats(client: &mut Client, group: &str) -> BTreeMap<String, String> {
    let mut head = [0; 24];
    (head[0], head[1], head[3], head[11]) = (0x80, 0x10, group.len() as u8, group.len() as u8);
    client.send([&head, group.as_bytes()].concat());
    let figure = || {
        let head = client.bytes(24);
        assert_eq!(head[6..8], [0, 0], "the status");
        let mut name = String::from_utf8(client.bytes(head[11].into())).unwrap();
        let value = name.split_off(head[3].into());
        (!name.is_empty()).then_some((name, value))
    };
    std::iter::from_fn(figure).collect()
}

#[test]
fn items_and_memory_are_summed_over_nodes_of_either_kind_in_text_and_binary() {
    for start in [Server::node, Server::memcached] {
        let (nodes, gutter) = ([start(&["-m", "8"]), start(&["-m", "16"])], start(&[]));
        let addresses = nodes.each_ref().map(|node| node.address);
        let router = Server::standalone_router(&addresses, &[gutter.address], &[PATIENT]);
        let (mut client, large) = (router.client(), "v".repeat(10_000));
        set_all(&mut client, &keys("k", 100));
        assert_eq!(
            figures(&mut client, ["curr_items", "limit_maxbytes", "nodes", "nodes_unanswered"]),
            [100, 24 << 20, 2, 0]
        );
        let (items, slabs) = (client.stats("items"), client.stats("slabs"));
        assert_eq!((over_classes(&items, "number"), over_classes(&slabs, "used_chunks")), (100, 100));
        assert_eq!(slabs["1:chunk_size"], nodes[0].client().stats("slabs")["1:chunk_size"]);
        assert_eq!(client.stats("settings")["maxbytes"], (24 << 20).to_string());

        let mut binary = router.client();
        assert_eq!(binary_stats(&mut binary, "")["curr_items"], "100");
        assert_eq!(over_classes(&binary_stats(&mut binary, "items"), "number"), 100);
        assert_eq!(binary_stats(&mut binary, "slabs"), slabs);
        assert_eq!(binary_stats(&mut binary, "settings"), client.stats("settings"));

        keys("large", 3000).iter().for_each(|key| drop(client.set(key, &large)));
        for name in ["curr_items", "total_items", "bytes", "evictions"] {
            let sum: u64 = nodes.iter().map(|node| node.client().stat(name)).sum();
            assert!(sum > 0 && client.stat(name) == sum, "{name}");
        }
    }
}

#[test]
fn commands_and_traffic_are_counted_as_memcached_counts_them() {
    let ((router, _nodes), memcached) = (standalone::<2>(&[]), Server::memcached(&[]));
    let counts = [&router, &memcached].map(|server| {
        let mut client = server.client();
        let table = [
            ("set n 0 0 1\r\n5", "STORED"),
            ("incr n 2", "7"),
            ("incr absent 1", "NOT_FOUND"),
            ("decr n 1", "6"),
            ("touch n 100", "TOUCHED"),
            ("touch absent 100", "NOT_FOUND"),
            ("cas n 0 0 1 999999\r\n1", "EXISTS"),
            ("cas absent 0 0 1 1\r\n1", "NOT_FOUND"),
            ("delete n", "DELETED"),
            ("delete n", "NOT_FOUND"),
            ("flush_all", "OK"),
        ];
        expect(&mut client, &table);
        let kinds = ["incr", "decr", "touch", "cas", "delete"];
        let others = ["cas_badval", "cmd_set", "cmd_touch", "cmd_flush", "bytes_read", "bytes_written"];
        let names = kinds.into_iter().flat_map(|kind| [format!("{kind}_hits"), format!("{kind}_misses")]);
        let stats = client.stats("");
        assert!(["rusage_user", "rusage_system"].iter().any(|name| stats[*name].parse::<f64>().unwrap() > 0.0));
        Vec::from_iter(names.chain(others.map(String::from)).map(|name| format!("{name} {}", stats[&name])))
    });
    assert_eq!(counts[0], counts[1]);
}

#[test]
fn a_write_shows_at_once_on_any_connection() {
    let (router, _nodes) = standalone::<2>(&["--threads=2"]);
    let (mut writer, mut reader) = (router.client(), router.client());
    for (count, key) in (1..).zip(keys("k", 20)) {
        writer.set(&key, "v");
        assert_eq!((writer.stat("curr_items"), reader.stat("curr_items")), (count, count));
    }
    writer.send("delete k0 noreply\r\n");
    assert_eq!(writer.stat("curr_items"), 19);
}

#[test]
fn many_clients_that_ask_share_one_connection_to_a_node_and_its_answers() {
    let (router, [node]) = standalone::<1>(&[]);
    let mut direct = node.client();
    router.client().set("k", "v");
    let before = figures(&mut direct, ["total_connections", "bytes_read"]);
    race(50, |_| {
        let mut client = router.client();
        (0..40).for_each(|_| assert_eq!(client.stat("curr_items"), 1));
    });
    let after = figures(&mut direct, ["total_connections", "bytes_read"]);
    assert_eq!(after[0] - before[0], 1);
    let questions = (after[1] - before[1]) / "stats\r\n".len() as u64;
    assert!(questions < 500, "2000 requests made {questions} questions");
    eventually("the idle connection is closed", || (direct.stat("curr_connections") == 2).then_some(()));
}

#[test]
fn a_node_that_is_dead_or_silent_is_left_out_and_counted_until_it_returns() {
    let mut nodes = [(); 3].map(|()| Server::node(&[]));
    let router = Server::standalone_router(&nodes.each_ref().map(|node| node.address), &[], &[]);
    let mut client = router.client();
    let mut await_missing = |missing: u64| {
        let wanted = [3, missing, (3 - missing) * LIMIT];
        let names = ["nodes", "nodes_unanswered", "limit_maxbytes"];
        eventually("the nodes are counted", || (figures(&mut client, names) == wanted).then_some(()));
    };
    await_missing(0);
    nodes[0].kill();
    nodes[1].freeze();
    await_missing(2);
    nodes[0].restart();
    nodes[1].thaw();
    await_missing(0);
}

#[test]
fn one_copy_of_each_key_counts_and_a_regional_pool_counts_in_each_cluster() {
    let mut site = Site::with_gutter(1);
    site.add_replicated("copied", "copied:", 3, Strategy::WriteAllReadAny);
    site.add_pool("shared", region("east"), &["shared:"], 2);
    site.add_pool("other", cluster("b"), &[""], 1);
    let (a, b) = (site.router("a", &[PATIENT]), site.router("b", &[PATIENT]));
    let all = [keys("k", 10), keys("copied:", 20), keys("shared:", 40)].concat();
    set_all(&mut a.client(), &all);
    (0..3).for_each(|_| assert_eq!(hits(&mut a.client(), &all), 70));
    let names = ["curr_items", "nodes", "nodes_unanswered", "limit_maxbytes"];
    assert_eq!(figures(&mut a.client(), names), [70, 4, 0, 4 * LIMIT]);
    assert_eq!(figures(&mut b.client(), names), [40, 3, 0, 3 * LIMIT]);
    site.edit_slot("main/0", |slot| slot.up = false);
    site.publish();
    assert_eq!(figures(&mut a.client(), names), [60, 4, 1, 3 * LIMIT]);
}

#[test]
fn in_a_resize_the_nodes_that_are_read_count() {
    let mut site = Site::with_gutter(3);
    let [router] = site.routers();
    for (slots, counts) in [(2, [3, 3, 2, 2]), (3, [2, 3, 3, 3])] {
        site.resize("main", slots);
        for (step, count) in counts.into_iter().enumerate() {
            if step > 0 {
                site.advance("main");
            }
            site.publish();
            assert_eq!(router.client().stat("nodes"), count);
        }
    }
}

#[test]
fn nodes_are_asked_and_listed_over_mutual_tls() {
    let credentials = Authority::generate().issue("DNS:cistern-node");
    let flags = [["tls-cert", "tls-key", "tls-client-ca"], ["node-cert", "node-key", "node-ca"]];
    let flags = flags.map(|names| credentials.flags(&names));
    let [serving, dialling] = flags.each_ref().map(|flags| Vec::from_iter(flags.iter().map(String::as_str)));
    let node = Server::node(&serving);
    let router = Server::standalone_router(&[node.address], &[], &[&[PATIENT], &dialling[..]].concat());
    let mut client = router.client();
    set_all(&mut client, &keys("k", 1000));
    assert_eq!((client.stat("curr_items"), client.list("lru_crawler metadump all").len()), (1000, 1000));
}

#[test]
fn memcacheds_exporter_scrapes_the_router_without_complaint() {
    let ((router, _nodes), address) = (standalone::<2>(&[]), free_address());
    let mut client = router.client();
    set_all(&mut client, &keys("k", 10));
    client.get("k0");
    let arguments = [format!("--memcached.address={}", router.address), format!("--web.listen-address={address}")];
    let patient = arguments.into_iter().chain(["--memcached.timeout=30s".into()]);
    let exporter = Server::start(address, tool("memcached_exporter"), patient);
    let page = http_get(address, "/metrics");
    for (name, value) in [
        ("up", 1),
        ("current_items", 10),
        ("items_total", 10),
        ("limit_bytes", 2 * LIMIT),
        ("items_evicted_total", 0),
        ("slab_current_items{slab=\"1\"}", 10),
        ("commands_total{command=\"get\",status=\"hit\"}", 1),
        ("commands_total{command=\"set\",status=\"hit\"}", 10),
    ] {
        let shown = page.lines().find_map(|line| line.strip_prefix(&format!("memcached_{name} "))?.parse().ok());
        assert_eq!(shown, Some(value as f64), "{name}");
    }
    assert!(!exporter.log().contains("level=ERROR"));
}
