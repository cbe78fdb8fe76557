//! Leases that the router takes for clients that know nothing of them.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cistern_harness::{Client, Server, eventually, free_address};
use cistern_protocol::link::STAGED;
use cistern_servermap::Strategy;

use crate::rig::{PATIENT, Site, counter, expect, key_on, keys, race};

/// Readers wait for longer than a test's client does, so a wait that should not be there fails the test.
const LONG_WAIT: &[&str] = &["--lease-wait=100s", "--timeout=200s"];
const SHORT_WAIT: &[&str] = &["--lease-wait=2ms", PATIENT];

/// Two routers over the same two nodes.
struct Fleet {
    routers: [Server; 2],
    admin: std::net::SocketAddr,
    nodes: [Server; 2],
}

impl Fleet {
    /// One of Cistern's nodes, and one of stock memcached.
    fn both(flags: &[&str]) -> [Self; 2] {
        [Server::node, Server::memcached].map(|start| {
            let (nodes, admin) = ([start(&[]), start(&[])], free_address());
            let router = |own: &str| {
                let flags = [&["--transparent-leases", own], flags].concat();
                Server::standalone_router(&nodes.each_ref().map(|node| node.address), &[], &flags)
            };
            Self { routers: [router("--threads=2"), router(&format!("--admin={admin}"))], admin, nodes }
        })
    }

    fn clients<const N: usize>(&self) -> [Client; N] {
        std::array::from_fn(|number| self.routers[number % 2].client())
    }

    /// Plays steps such as `a set k=1 > STORED`, in which the letter is a connection, and `k` is a key of their own.
    fn play(&self, stories: &[&str]) {
        for (number, story) in stories.iter().enumerate() {
            let (mut clients, key) = (self.clients::<4>(), format!("k{number}"));
            for step in story.split(" | ") {
                let (command, expected) = step[2..].split_once(" > ").unwrap_or((&step[2..], "STORED"));
                let (client, command) =
                    (&mut clients[usize::from(step.as_bytes()[0] - b'a')], command.replace(" k", &format!(" {key}")));
                let reply = match command.split_once('=') {
                    Some((head, value)) => client.ask(&format!("{head} 0 0 {}\r\n{value}", value.len())),
                    None if command.starts_with("get ") => client.get(&key).unwrap_or("miss".into()),
                    None => client.ask(&command),
                };
                assert_eq!(reply, expected, "at {step:?} in {story:?}, on {:?}", self.nodes[0].client().ask("version"));
            }
        }
    }
}

#[test]
fn a_set_is_dropped_if_another_connections_delete_or_write_has_followed_its_miss() {
    for fleet in Fleet::both(SHORT_WAIT) {
        fleet.play(&[
            "a get k > miss | b delete k > NOT_FOUND | a set k=old | c get k > miss",
            "a get k > miss | b flush_all > OK | a set k=old | c get k > miss",
            "a get k > miss | b md k I > NF | a set k=old | c get k > miss",
            "a mg k v > EN | b delete k > NOT_FOUND | a ms k 0\r\n > HD | c get k > miss",
            "a gat 100 k > END | b delete k > NOT_FOUND | a set k=old | c get k > miss",
            // Every reader's set is checked, and not only the first's.
            "a get k > miss | b get k > miss | c delete k > NOT_FOUND | b set k=old | c get k > miss",
            "a get k > miss | b get k > miss | a set k=1 | c delete k > DELETED | b set k=old | c get k > miss",
            // The set may have been a new value, so the one before it goes too.
            "a get k > miss | b set k=1 | a set k=2 | c get k > miss",
            "a get k > miss | b add k=1 | a set k=2 | c get k > miss",
            "a get k > miss | b get k > miss | b set k=1 | c append k=1 | a set k=2 | c get k > miss",
            "a get k > miss | b set k=same | a set k=same | c get k > same",
            "a get k > miss | b set k=same | a set k 0 -1 4\r\nsame | c get k > miss",
            "a get k > miss | b ms k 1 MA N60\r\n1 > HD | a set k=2 | c get k > miss",
            // It is dropped once.
            "a get k > miss | b delete k > NOT_FOUND | a set k=old | a set k=new | c get k > new",
        ]);
    }
}

#[test]
fn fills_do_not_cancel_each_other() {
    for fleet in Fleet::both(SHORT_WAIT) {
        fleet.play(&[
            "a get k > miss | b get k > miss | a set k=1 | c get k > 1 | b set k=2 | c get k > 2",
            "a get k > miss | b get k > miss | a add k=1 | b set k=2 | c get k > 2",
            "a get k > miss | b get k > miss | a set k=1 | c add k=x > NOT_STORED | b set k=2 | c get k > 2",
            "a get k > miss | b get k > miss | a set k=1 | c touch k 100 > TOUCHED | b set k=2 | c get k > 2",
            // A write that fails is none.
            "a get k > miss | b incr k 1 > NOT_FOUND | b replace k=x > NOT_STORED | a set k=1 | c get k > 1",
            "a get k > miss | b append k=x > NOT_STORED | b prepend k=x > NOT_STORED | a set k=1 | c get k > 1",
            "a get k > miss | b delete k > NOT_FOUND | c get k > miss | a set k=old | c set k=new | d get k > new",
            "a get k > miss | b delete k > NOT_FOUND | c get k > miss | c set k=new | a set k=old | d get k > new",
        ]);
    }
}

#[test]
fn a_connections_own_request_ends_its_miss_and_an_absent_key_is_absent_to_every_command() {
    for fleet in Fleet::both(SHORT_WAIT) {
        fleet.play(&[
            "a get k > miss | a delete k > NOT_FOUND | a set k=v | b get k > v",
            "a get k > miss | a delete /local/local/ > NOT_FOUND | a flush_all > OK | a set k=v | b get k > v",
            "a get k > miss | b set k=1 | a get k > 1 | a set k=2 | b get k > 2",
            "a get k > miss | b set k=1 | a touch k 100 > TOUCHED | a set k=2 | b get k > 2",
            "a get k > miss | b set k=1 | a incr k 1 > 2 | a set k=3 | b get k > 3",
            "a get k > miss | b delete k > NOT_FOUND | a get k > miss | a set k=v | b get k > v",
            "a get k > miss | b add k=held | b delete k > DELETED | a add k=mine | b get k > mine",
            "a get k > miss | a incr k 1 > NOT_FOUND | a add k=1 | a incr k 1 > 2",
            "a get k > miss | b touch k 9 > NOT_FOUND | b mg k s > EN | b cas k 0 0 0 1\r\n > NOT_FOUND | b add k=v",
            "a get k > miss | b append k=x > NOT_STORED | b replace k=x > NOT_STORED | b delete k > NOT_FOUND",
        ]);
        let mut client = fleet.routers[0].client();
        expect(&mut client, &[("get own", "END"), ("delete /*/*/own", "NOT_FOUND"), ("ms own 1\r\nv", "HD")]);
        assert_eq!((client.get("own").as_deref(), client.get("direct")), (Some("v"), None));
        assert!(fleet.nodes.iter().all(|node| node.client().get("direct").is_none()));
    }
}

#[test]
fn with_last_set_wins_only_a_delete_drops_a_set() {
    for fleet in Fleet::both(&[SHORT_WAIT, &["--last-set-wins"]].concat()) {
        fleet.play(&[
            "a get k > miss | b set k=1 | a set k=2 | c get k > 2",
            "a get k > miss | b add k=1 | b incr k 1 > 2 | a set k=3 | c get k > 3",
            "a get k > miss | b delete k > NOT_FOUND | a set k=old | c get k > miss",
            "a get k > miss | b delete k > NOT_FOUND | b set k=1 | a set k=2 | c get k > miss",
        ]);
    }
}

#[test]
fn a_key_that_is_written_more_often_than_it_can_be_filled_settles_on_the_written_value() {
    for fleet in Fleet::both(SHORT_WAIT) {
        let round = "a get k > miss | b set k=written | a set k=late | ";
        fleet.play(&[&format!("{}a get k > written | b delete k > DELETED | {round}a get k > miss", round.repeat(5))]);
    }
}

#[test]
fn a_dropped_set_has_a_cas_value_that_matches_nothing() {
    for fleet in Fleet::both(SHORT_WAIT) {
        let [mut slow, mut other] = fleet.clients();
        assert_eq!((slow.get("k"), other.ask("delete k")), (None, "NOT_FOUND".into()));
        assert_eq!((other.get("k"), other.set("k", "new")), (None, "STORED".into()));
        let cas: u64 = slow.ask("ms k 3 c\r\nold").strip_prefix("HD c").unwrap().parse().unwrap();
        assert!(cas != 0 && slow.ask(&format!("ms k 3 C{cas}\r\nold")) == "EX");
    }
}

#[test]
fn a_fill_that_is_staged_on_a_stock_memcached_is_absent_to_every_command() {
    let [_, fleet] = Fleet::both(SHORT_WAIT);
    let cases = [
        ("append k 0 0 1\r\nv", "NOT_STORED", None),
        ("replace k 0 0 1\r\nv", "NOT_STORED", None),
        ("cas k 0 0 1 5\r\nv", "NOT_FOUND", None),
        ("incr k 1", "NOT_FOUND", None),
        ("mg k N30", "HD W", None),
        ("ms k 1 MA N60\r\nv", "HD", Some("v")),
        ("add k 0 0 1\r\nv", "STORED", Some("v")),
        ("ma k N0 J5", "HD", Some("5")),
    ];
    for (command, reply, value) in cases {
        for node in &fleet.nodes {
            assert_eq!(node.client().ask(&format!("ms k 0 F{STAGED}\r\n")), "HD");
        }
        let [mut client] = fleet.clients();
        assert_eq!((&*client.ask(command), client.get("k").as_deref()), (reply, value), "{command}");
    }
}

#[test]
fn a_flood_of_misses_takes_little_of_a_stock_memcached_and_hides_no_delete() {
    let node = Server::memcached(&["-m", "4"]);
    let router = Server::standalone_router(&[node.address], &[], &[&["--transparent-leases"], SHORT_WAIT].concat());
    let [mut slow, mut other] = [(); 2].map(|()| router.client());
    assert_eq!(slow.get("before"), None);
    for keys in keys("absent", 16_000).chunks(500) {
        assert_eq!(other.ask(&format!("get {}", keys.join(" "))), "END");
    }
    assert!(node.client().stat("curr_items") < 8200);
    // The allowance returns a record at a time, so the first of these may take one.
    let [kept, deleted] = ["kept", "deleted"].map(|name| keys(name, 20));
    assert_eq!(slow.ask(&format!("get {} {}", kept.join(" "), deleted.join(" "))), "END");
    for key in kept.iter().map(String::as_str).chain(["before"]) {
        assert_eq!((slow.set(key, "v"), other.get(key)), ("STORED".into(), Some("v".into())));
    }
    for key in &deleted {
        assert_eq!(other.ask(&format!("delete {key}")), "NOT_FOUND");
        assert_eq!((slow.set(key, "old"), other.get(key)), ("STORED".into(), None));
    }
}

#[test]
fn a_memcached_with_no_cas_values_keeps_its_fills_and_the_router_says_that_they_are_unprotected() {
    let node = Server::memcached(&["-C"]);
    let router = Server::standalone_router(&[node.address], &[], &[&["--transparent-leases"], LONG_WAIT].concat());
    let [mut first, mut second] = [(); 2].map(|()| router.client());
    assert_eq!((first.get("k"), second.get("k")), (None, None));
    assert_eq!((first.set("k", "v"), second.get("k")), ("STORED".into(), Some("v".into())));
    eventually("the router says so", || router.log().contains("runs with -C").then_some(()));
}

/// How many of 200 clients read the database when all miss one key.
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
fn two_hundred_clients_on_two_routers_cause_one_database_read() {
    let mut site = Site::with_gutter(1);
    site.pool("main").lease_wait_ms = Some(25_000);
    assert_eq!(database_reads(&site.routers::<2>().each_ref().map(|router| &**router)), 1);
    for fleet in Fleet::both(LONG_WAIT) {
        assert_eq!(database_reads(&fleet.routers.each_ref()), 1);
    }
}

#[test]
fn replies_ahead_of_a_waiting_read_are_sent_and_a_holder_that_hangs_up_passes_its_lease_on() {
    for fleet in Fleet::both(LONG_WAIT) {
        let [mut holder, mut reader] = fleet.clients();
        expect(&mut holder, &[("ms hit 1\r\nv", "HD"), ("get filled left", "END"), ("get filled", "END")]);
        expect(&mut reader, &[("mg hit v\r\nget hit filled left", "VA 1\nv\nVALUE hit 0 1\nv")]);
        assert_eq!(holder.set("filled", "f"), "STORED");
        assert_eq!([reader.line(), reader.line()], ["VALUE filled 0 1", "f"]);
        drop(holder);
        assert_eq!(reader.line(), "END");
    }
}

#[test]
fn a_request_that_has_won_a_lease_waits_for_no_other() {
    for fleet in Fleet::both(LONG_WAIT) {
        let [mut first, mut second] = fleet.clients();
        assert_eq!([first.ask("get a"), second.ask("get a b b"), first.ask("get c b")], ["END"; 3]);
    }
}

#[test]
fn a_request_of_many_batches_waits_once() {
    for fleet in Fleet::both(&["--lease-wait=1s", "--max-window=4", PATIENT]) {
        let [mut holder, mut reader] = fleet.clients();
        // The holder's leases are renewed, so that the reader finds one on every key, however late it comes to it.
        let (keys, done) = (keys("k", 40), AtomicUsize::new(0));
        let (ask, pipeline) = (format!("get {}", keys.join(" ")), keys.iter().map(|key| format!("mg {key} v q\r\n")));
        assert_eq!(holder.ask(&ask), "END");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while done.load(SeqCst) == 0 {
                    assert_eq!(holder.ask(&ask), "END");
                }
            });
            let reply = reader.ask(&(pipeline.collect::<String>() + "mn"));
            done.store(1, SeqCst);
            assert_eq!(reply, "MN");
        });
        assert!((1..=4).contains(&counter(fleet.admin, "lease_waits_total")));
    }
}

#[test]
fn a_key_that_nobody_fills_stops_costing_waits() {
    for fleet in Fleet::both(&["--lease-wait=50ms", PATIENT]) {
        let mut clients = Vec::from_iter((0..30).map(|_| fleet.routers[1].client()));
        clients.iter_mut().for_each(|client| assert_eq!(client.get("absent"), None));
        assert!(counter(fleet.admin, "lease_waits_total") <= 3);
    }
}

#[test]
fn a_set_follows_its_miss_when_a_resize_moves_the_key() {
    let mut site = Site::with_gutter(1);
    site.pool("main").lease_wait_ms = Some(2);
    let [router] = site.routers();
    let (mut slow, mut writer) = (router.client(), router.client());
    let [kept, deleted, refilled] = ["kept", "deleted", "refilled"].map(|name| key_on(name, 1, 2));
    assert_eq!(slow.ask(&format!("get {kept} {deleted} {refilled}")), "END");
    assert_eq!([&deleted, &refilled].map(|key| writer.ask(&format!("delete {key}"))), ["NOT_FOUND"; 2]);
    site.resize("main", 2);
    site.publish();
    site.advance("main");
    site.publish();
    assert_eq!((writer.get(&refilled), writer.set(&refilled, "new")), (None, "STORED".into()));
    assert_eq!([&kept, &deleted, &refilled].map(|key| slow.set(key, "slow")), ["STORED"; 3]);
    assert_eq!(
        [&kept, &deleted, &refilled].map(|key| writer.get(key)),
        [Some("slow".into()), None, Some("new".into())]
    );
}

#[test]
fn a_set_whose_node_has_restarted_since_its_miss_is_dropped() {
    for mut fleet in Fleet::both(SHORT_WAIT) {
        let [mut slow, mut other] = fleet.clients();
        assert_eq!((slow.get("k"), other.ask("delete k")), (None, "NOT_FOUND".into()));
        fleet.nodes.iter_mut().for_each(Server::restart);
        for client in [&mut slow, &mut other] {
            eventually("the node serves", || (client.set("k|#|beside", "v") == "STORED").then_some(()));
        }
        assert_eq!((slow.set("k", "old"), other.get("k")), ("STORED".into(), None));
    }
}

#[test]
fn an_early_refresh_gets_the_value_from_a_replicated_pool() {
    let mut site = Site::new();
    site.add_replicated("pool", "", 2, Strategy::WriteAllReadAny);
    site.pool("pool").lease_wait_ms = Some(250);
    let [router] = site.routers();
    expect(&mut router.client(), &[("ms k 1 T600\r\nv", "HD"), ("mg k v R900", "VA 1 W")]);
}
