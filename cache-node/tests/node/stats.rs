//! `stats` and the dumps.

use std::collections::BTreeSet;

use cistern_harness::Server;

use crate::table::{Table, fill, play};

#[test]
fn the_same_commands_move_the_same_counters_as_in_memcached() {
    let counted = [Server::memcached(&[]), Server::node(&[])].map(|server| {
        let mut table = Table::on(&server);
        table.play(&[
            ("set a 0 0 2 | 10 | set b 0 0 1 | v | add a 0 0 1 | v", "STORED | STORED | NOT_STORED"),
            ("gets a none", "VALUE a 0 2 $A | 10 | END"),
            ("cas a 0 0 2 $A | 20 | cas a 0 0 1 $A | v | cas none 0 0 1 1 | v", "STORED | EXISTS | NOT_FOUND"),
            ("incr a 2 | decr a 1 | incr none 1 | decr none 1", "22 | 21 | NOT_FOUND | NOT_FOUND"),
            ("touch a 0 | touch none 0 | delete b | delete none", "TOUCHED | NOT_FOUND | DELETED | NOT_FOUND"),
        ]);
        let mut stats = table.client.stats("");
        let kinds = ["cmd_get", "cmd_set", "cmd_touch", "get_", "cas_", "incr_", "decr_", "touch_", "delete_"];
        stats.retain(|name, _| {
            kinds.iter().any(|kind| name.starts_with(kind)) || name == "curr_items" || name == "total_items"
        });
        stats
    });
    assert_eq!(counted[0], counted[1]);
    assert_eq!(counted[1]["cas_badval"], "1");
}

#[test]
fn the_groups_describe_the_settings_and_the_classes_and_a_reset_keeps_the_gauges() {
    let node = Server::node(&["-m", "4", "-c", "77", "-I", "512k", "-t", "3"]);
    let mut client = node.client();
    fill(&mut client, "k", 80_000, "v");
    let (settings, slabs, items) = (client.stats("settings"), client.stats("slabs"), client.stats("items"));
    let named = ["maxbytes", "maxconns", "item_size_max", "num_threads", "udpport", "growth_factor"];
    assert_eq!(named.map(|name| &settings[name]), ["4194304", "77", "524288", "3", "0", "1.07"]);
    let (held, evicted) = (client.stat("curr_items"), client.stat("evictions"));
    assert!(held + evicted == 80_000 && evicted > 0);
    assert_eq!([&slabs["1:chunk_size"], &slabs["1:cmd_set"], &slabs["active_slabs"]], ["64", "80000", "1"]);
    let counts = [&slabs["1:used_chunks"], &items["items:1:number"], &items["items:1:evicted"]];
    assert_eq!(counts.map(|count| count.parse::<u64>().unwrap()), [held, held, evicted]);
    assert!(slabs["total_malloced"].parse::<u64>().unwrap() + client.stat("hash_bytes") <= 4 << 20);

    assert_eq!(client.ask("stats reset"), "RESET");
    assert_eq!(["cmd_set", "evictions", "curr_items"].map(|name| client.stat(name)), [0, 0, held]);
}

#[test]
fn tuning_is_refused_with_a_reason() {
    const REFUSED: &str = "CLIENT_ERROR not supported: Cistern manages slabs and eviction by itself";
    play(&[
        ("slabs reassign 1 2", REFUSED),
        ("lru mode flat", REFUSED),
        ("cache_memlimit 100", REFUSED),
        ("lru_crawler crawl all", "OK"),
        ("shutdown", "ERROR: shutdown not enabled"),
    ]);
}

#[test]
fn a_dump_lists_each_live_key_once() {
    let node = Server::node(&[]);
    let mut table = Table::on(&node);
    table.play(&[
        ("ms YSBi 1 b F7 c | v | set gone 0 0 1 | v | delete gone", "HD c$A | STORED | DELETED"),
        ("lru_crawler metadump all", "key=a%20b exp=-1 la=* cas=$A fetch=no cls=1 size=28 flags=7 | END"),
        ("lru_crawler mgdump 1", "mg YSBi b | EN"),
        ("lru_crawler metadump 2,3", "END"),
        ("lru_crawler metadump x", "BADCLASS invalid class id"),
    ]);
    fill(&mut table.client, "k", 20_000, "v");
    let lines = table.client.list("lru_crawler metadump all");
    let keys: BTreeSet<_> = lines.iter().map(|line| line.split(' ').next()).collect();
    assert_eq!((lines.len(), keys.len()), (20_001, 20_001));
}

#[test]
fn a_dump_that_no_one_reads_stalls_no_one() {
    let node = Server::node(&["-t", "1"]);
    let (mut dumper, mut other) = (node.client(), node.client());
    fill(&mut other, &"k".repeat(240), 20_000, "v");
    assert!(dumper.ask(&"lru_crawler metadump all\r\n".repeat(50)).starts_with("key="));
    (0..100).for_each(|_| assert_eq!(other.set("k", "v"), "STORED"));
}
