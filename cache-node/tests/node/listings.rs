//! `stats detail` and `stats cachedump`.

use std::collections::BTreeSet;

use cistern_harness::{Client, Server, eventually};

use crate::spellings::both;
use crate::switches::packet;
use crate::table::{Table, fill, unix_time};

fn prefixes(client: &mut Client) -> BTreeSet<String> {
    client.list("stats detail dump").into_iter().collect()
}

#[test]
fn the_same_commands_are_counted_by_prefix_as_in_memcached() {
    let oversized = format!("set big:1 0 0 2000000 | {}", "v".repeat(2_000_000));
    let [theirs, ours] = both("-m 64").map(|server| {
        let mut table = Table::on(&server);
        table.play(&[
            ("get early:1 | stats detail dump | stats detail on", "END | END | OK"),
            ("set a:1:x 0 0 1 | 1 | add a:1:x 0 0 1 | 1 | cas b:1 0 0 1 1 | 1", "STORED | NOT_STORED | NOT_FOUND"),
            ("get a:1:x a:2 none :empty | gat 9 c:1", "VALUE a:1:x 0 1 | 1 | END | END"),
            ("delete d:1 | incr e:1 1 | touch f:1 1", "NOT_FOUND | NOT_FOUND | NOT_FOUND"),
            ("mg g:1 v | ms g:1 1 | v | md g:1", "EN | HD | HD"),
            (&oversized, "SERVER_ERROR object too large for cache"),
            ("stats detail off | get late:1", "OK | END"),
            ("stats detail", "CLIENT_ERROR usage: stats detail on|off|dump"),
            ("stats detail up", "CLIENT_ERROR usage: stats detail on|off|dump"),
        ]);
        let counted = prefixes(&mut table.client);
        table.play(&[("stats reset | stats detail dump", "RESET | END")]);
        counted
    });
    assert_eq!(ours, theirs);
    assert!(ours.contains("PREFIX a get 2 hit 1 set 2 del 0"));
}

#[test]
fn a_delimiter_turns_the_counts_on_and_the_binary_protocol_reads_them() {
    let [theirs, ours] = both("-D /").map(|server| {
        let mut client = server.client();
        let mut ask = |opcode, key, replies| {
            client.send(packet(opcode, key));
            let reply = |_| {
                let header = client.bytes(24);
                (header[7], String::from_utf8(client.bytes(header[11].into())).unwrap())
            };
            (0..replies).map(reply).collect::<Vec<_>>()
        };
        let steps = [(0, "a:b/1", 1), (4, "a:b/1", 1), (16, "detail off", 1), (0, "c/1", 1), (16, "detail up", 1)];
        [steps.map(|(opcode, key, replies)| ask(opcode, key, replies)).concat(), ask(16, "detail dump", 2)]
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours[1][0].1, "detailedPREFIX a:b get 1 hit 0 set 0 del 1\r\nEND\r\n");
}

#[test]
fn a_routers_requests_are_counted_by_prefix() {
    let node = Server::node(&["-D", ":"]);
    let router = Server::standalone_router(&[node.address], &[], &[]);
    let mut client = router.client();
    eventually("the router reaches the node", || (client.set("ready", "v") == "STORED").then_some(()));
    assert_eq!(client.set("a:1", "v"), "STORED");
    assert_eq!([client.get("a:1").is_some(), client.get("a:2").is_some()], [true, false]);
    assert_eq!(node.client().list("stats detail dump"), ["PREFIX a get 2 hit 1 set 1 del 0"]);
}

#[test]
fn prefixes_past_the_limit_are_counted_as_overflows() {
    let node = Server::node(&["-D", ":"]);
    let mut client = node.client();
    client.send((0..10_050).map(|number| format!("delete {number:0>200}:k noreply\r\n")).collect::<String>());
    let listed = client.list("stats detail dump");
    assert_eq!((listed.len(), prefixes(&mut client).len()), (10_000, 10_000));
    assert_eq!(client.stat("detail_overflows"), 50);
}

#[test]
fn a_cachedump_lists_a_class_as_memcached_does() {
    let expiry = unix_time() + 5000;
    for server in both("-m 64") {
        let mut table = Table::on(&server);
        table.play(&[
            (&format!("set timed 7 {expiry} 2 | ab | set é 0 0 0 |  | ms YSBi 1 b | v"), "STORED | STORED | HD"),
            (&format!("set gone 0 0 1 | v | delete gone | set long 0 0 500 | {:500}", ""), "STORED | DELETED | STORED"),
            ("stats cachedump 0 0 | stats cachedump 63 0", "END | END"),
            ("stats cachedump 64 0", "CLIENT_ERROR Illegal slab id"),
            ("stats cachedump 1", "CLIENT_ERROR bad command line"),
            ("stats cachedump x 1", "CLIENT_ERROR bad command line format"),
            ("stats cachedump 1 -1", "CLIENT_ERROR bad command line format"),
        ]);
        // memcached lists an item only once a background thread has moved it.
        let mut listed =
            eventually("both are listed", || Some(table.client.list("stats cachedump 1 0")).filter(|it| it.len() > 1));
        listed.sort();
        assert_eq!(listed, [format!("ITEM timed [2 b; {expiry} s]"), "ITEM é [0 b; 0 s]".to_owned()]);
        assert_eq!(table.client.list("stats cachedump 1 1").len(), 1);
    }
}

#[test]
fn a_cachedump_stops_at_two_mebibytes() {
    let node = Server::node(&[]);
    let mut client = node.client();
    fill(&mut client, &"k".repeat(200), 20_000, "v");
    let fullest = client.stats("items").into_iter().filter(|(name, _)| name.ends_with(":number"));
    let (name, _) = fullest.max_by_key(|(_, count)| count.parse::<u32>().unwrap()).unwrap();
    let class = name.split(':').nth(1).unwrap();
    let bytes: usize = client.list(&format!("stats cachedump {class} 0")).iter().map(|line| line.len() + 2).sum();
    assert!(((2 << 20) - 300..=(2 << 20) - 5).contains(&bytes), "{bytes}");
    assert_eq!(client.list(&format!("stats cachedump {class} 3000")).len(), 3000);
}
