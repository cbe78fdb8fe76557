//! The `cistern` commands.

use cistern_harness::{Client, Server, Signal, eventually};
use cistern_servermap::hash::slot_of;

use crate::table::{PATIENT, Table, fill, play};

const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";

fn link(node: &Server, owner: u64, sequence: u64) -> Option<Client> {
    let mut client = node.client();
    client.ask(&format!("cistern hello 1 {owner} {sequence}")).starts_with("CISTERN 1 ").then_some(client)
}

/// Whether the node has closed the connection. It may have reset it, if input was waiting.
fn is_closed(client: &mut Client) -> bool {
    !matches!(std::io::Read::read(&mut client.stream, &mut [0]), Ok(1)) && client.stream.buffer().is_empty()
}

#[test]
fn a_hello_closes_its_owners_older_link_before_a_write_on_it_can_run() {
    let node = Server::node(&[]);
    let (mut old, mut stranger) = (link(&node, 7, 1).unwrap(), link(&node, 8, 1).unwrap());
    old.send("ms k 4\r\nla");
    let mut new = link(&node, 7, 2).unwrap();
    // The write fails or is ignored, as the close overtakes it or not.
    let _ = std::io::Write::write_all(old.stream.get_mut(), b"te\r\n");
    assert!(is_closed(&mut old));
    eventually("the old link is gone", || (new.stat("curr_connections") == 2).then_some(()));
    assert!(link(&node, 7, 1).is_none() && link(&node, 7, 2).is_none());
    assert_eq!([new.ask("mg k v"), stranger.ask("mn")], ["EN", "MN"]);
    assert_eq!(new.stat("router_links"), 2);
}

#[test]
fn a_link_that_was_given_up_while_the_node_was_frozen_wins_no_lease() {
    let mut node = Server::node(PATIENT);
    let (mut old, mut client) = (link(&node, 7, 1).unwrap(), node.client());
    node.freeze();
    old.send("mg a c Y\r\nmg b c N30\r\n");
    drop(old);
    node.thaw();
    eventually("the link is gone", || (client.stat("router_links") == 0).then_some(()));
    assert_eq!(["a", "b"].map(|key| client.ask(&format!("mg {key} N30"))), ["HD W"; 2]);
}

#[test]
fn the_link_flags_need_a_hello() {
    play(&[
        ("mg k y | mg k Y", "CLIENT_ERROR invalid flag | CLIENT_ERROR invalid flag"),
        ("cistern hello 9 1 1 words of a later version", "CISTERN 3 $I $T"),
        ("cistern hello 1 1 2", "ERROR"),
        ("mg k c Y", "HD c$A W"),
        ("mg k y | ms k 1 Y C7 | x", "EN | NS"),
        ("ms k 1 Y C$A | v | mg k v y", "HD | VA 1 | v"),
        ("md k H900 | ms k 1 ME | v", "HD | NS"),
        ("mg k v Y", "VA 1 X W | v"),
        ("ma n N0", "HD W"),
    ]);
}

#[test]
fn a_reset_closes_every_link_drops_every_item_and_keeps_the_identity() {
    let node = Server::node(PATIENT);
    let mut router = link(&node, 1, 1).unwrap();
    Table::on(&node).play(&[
        ("cistern probe", "PROBE $I 0 0 0"),
        ("set k 0 0 1 | v | set gone 0 0 1 | v | delete gone | mg k", "STORED | STORED | DELETED | HD"),
        ("cistern probe", "PROBE $I 1 1 2"),
        ("cistern reset", "OK"),
        ("cistern probe", "PROBE $I 0 1 4"),
        ("lease-get gone", "LVALUE gone $A 0 0 |  | END"),
    ]);
    assert!(is_closed(&mut router));
}

#[test]
fn retain_keeps_exactly_the_slots_keys() {
    let node = Server::node(&[]);
    let mut client = node.client();
    fill(&mut client, "k", 3000, "v");
    assert_eq!(client.ask("cistern retain 1 3"), "OK");
    for key in (0..3000).map(|number| format!("k{number}")) {
        assert_eq!(client.get(&key).is_some(), slot_of(key.as_bytes(), 3) == 1, "{key}");
    }
}

#[test]
fn drop_removes_every_record_under_a_prefix_but_for_its_exceptions() {
    let node = Server::node(PATIENT);
    let mut table = Table::on(&node);
    ["user:", "user:a:", "user:b:", "use"].into_iter().for_each(|prefix| fill(&mut table.client, prefix, 3000, "v"));
    table.play(&[
        ("delete user:1 900 | lease-get user:new", "DELETED | LVALUE user:new $A 0 0 |  | END"),
        ("cistern drop user: user:a:  user:b:2", "OK"),
        ("mg user:2 | mg user:a:2 | mg user:b:1 | mg user:b:2 | mg use2", "EN | HD | EN | HD | HD"),
        ("lease-set user:new $A 0 0 1 | v", "NOT_STORED"),
        ("lease-get user:1", "LVALUE user:1 $B 0 0 |  | END"),
    ]);
    assert_eq!(table.client.stat("curr_items"), 3000 + 1111 + 3000);
}

#[test]
fn a_malformed_control_command_is_refused() {
    let commands = ["", "nonsense", "drop", "retain 3 3", "retain 0 0", "retain 1", "reset now", "hello 1 x 1"];
    play(&commands.map(|words| format!("cistern {words}")).each_ref().map(|line| (line.as_str(), BAD_FORMAT)));
}

#[test]
fn the_age_starts_again_when_the_node_is_emptied() {
    let node = Server::node(&[]);
    for command in ["cistern reset", "flush_all"] {
        let age = || node.client().ask("cistern age").strip_prefix("AGE ").unwrap().parse::<u128>().unwrap();
        cistern_harness::eventually("it is half a second old", || age().checked_sub(500));
        let began = std::time::Instant::now();
        assert_eq!(node.client().ask(command), "OK");
        assert!(age() <= began.elapsed().as_millis() + 100);
    }
}

/// A link of version 2, and the node's clock.
fn stamped_link(node: &Server, owner: u64) -> (Client, u64) {
    let mut client = node.client();
    let greeting = client.ask(&format!("cistern hello 2 {owner} 1"));
    (client, greeting.rsplit(' ').next().unwrap().parse().unwrap())
}

#[test]
fn a_request_on_a_map_below_the_floor_or_past_its_time_is_not_run() {
    let node = Server::node(&[]);
    let ((mut behind, clock), (mut ahead, _), mut unstamped) =
        (stamped_link(&node, 1), stamped_link(&node, 2), link(&node, 3, 1).unwrap());
    let later = clock + 600_000;
    let write_under = |client: &mut Client, stamp: String| {
        let receipt = client.ask(&format!("cistern stamp {stamp}"));
        [receipt.splitn(3, ' ').nth(2).unwrap().to_owned(), client.ask("ms k 1\r\nv"), client.ask("flush_all")]
    };
    let (outdated, late) =
        ("SERVER_ERROR this router's server map is out of date", "SERVER_ERROR the request's deadline has passed");
    assert_eq!(write_under(&mut behind, format!("4 4 77 10 {later}")), ["77 10", "HD", "OK"]);
    assert_eq!(write_under(&mut ahead, format!("6 5 77 12 {later}")), ["77 12", "HD", "OK"]);
    assert_eq!([behind.ask("md k"), unstamped.ask("md k")], [outdated, "NF"]);
    assert_eq!(write_under(&mut behind, format!("4 4 0 10 {later}")), ["77 12", outdated, outdated]);
    assert_eq!(write_under(&mut behind, format!("5 4 77 11 {}", clock - 1)), ["77 12", late, late]);
    // Epochs may start again with another etcd.
    assert_eq!(write_under(&mut behind, format!("2 1 88 3 {later}")), ["88 3", "HD", "OK"]);
    // The first that the node hears of one may be a ping, which names no map.
    assert_eq!(write_under(&mut ahead, format!("9 9 88 4 {later}")), ["88 4", "HD", "OK"]);
    assert!(behind.ask(&format!("cistern stamp {} 1 99 1 {later}", u64::MAX)).ends_with(" 99 1"));
    assert_eq!(write_under(&mut behind, format!("2 1 99 1 {later}")), ["99 1", "HD", "OK"]);
    assert_eq!(unstamped.stat("cmd_set"), 5);
}

#[test]
fn one_router_can_fence_anothers_link_but_not_a_later_one() {
    let node = Server::node(&[]);
    let (mut stuck, (mut peer, _)) = (link(&node, 7, 5).unwrap(), stamped_link(&node, 8));
    assert_eq!(
        [peer.ask("cistern fence 7 4"), stuck.ask("mn"), node.client().ask("cistern fence 7 5")],
        ["OK", "MN", "ERROR"]
    );
    assert_eq!(peer.ask("cistern fence 7 5"), "OK");
    assert!(is_closed(&mut stuck));
}

#[test]
fn a_node_that_lingers_serves_after_sigterm_until_it_is_let_go_or_its_time_is_up() {
    let mut node = Server::node(&["--linger-seconds=600"]);
    let mut client = node.client();
    assert_eq!(client.ask("cistern leave"), "NOT_STOPPING");
    node.signal(Signal::TERM);
    eventually("it lingers", || node.log().contains("told to stop").then_some(()));
    assert_eq!([client.set("key", "value"), client.ask("cistern leave")], ["STORED", "OK"]);
    assert!(node.wait().success());
    assert!(Server::node(&["--linger-seconds=1"]).terminate().success());
}
