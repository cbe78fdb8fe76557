//! Large requests, and clients and nodes that misbehave.

use std::io::Write;
use std::time::Duration;

use cistern_harness::eventually;

use crate::rig::{Site, cluster, hits, key_on, keys, lease, set_all, standalone, store};

const LARGE: usize = 500_000;

#[test]
fn a_multi_get_of_twenty_thousand_keys_comes_back_whole_and_in_order() {
    let (router, _nodes) = standalone::<3>(&[]);
    let (mut client, keys) = (router.client(), keys("k", 20_000));
    keys.chunks(1000).for_each(|keys| set_all(&mut client, keys));
    let lines = client.list(&format!("get {}", keys.join(" ")));
    assert!(lines.iter().skip(1).step_by(2).eq(&keys));
}

#[test]
fn a_reply_far_larger_than_the_router_is_streamed() {
    let (router, _nodes) = standalone::<1>(&[]);
    let (mut client, value) = (router.client(), "x".repeat(LARGE));
    assert_eq!(client.set("large", &value), "STORED");
    client.send(format!("get{}\r\n", " large".repeat(300)));
    for _ in 0..300 {
        assert_eq!(client.line(), format!("VALUE large 0 {LARGE}"));
        assert!(client.bytes(LARGE + 2).starts_with(value.as_bytes()));
    }
    assert_eq!(client.line(), "END");
    assert!(router.peak_mebibytes() < 64, "150 MB of values took {} MiB", router.peak_mebibytes());
}

#[test]
fn a_greedy_client_that_never_reads_is_stopped_and_holds_up_no_one() {
    let (router, _nodes) = standalone::<1>(&[]);
    let (mut greedy, mut modest) = (router.client(), router.client());
    assert_eq!([greedy.set("large", &"x".repeat(LARGE)), modest.set("small", "v")], ["STORED"; 2]);
    let (stream, requests) = (greedy.stream.get_mut(), "get large\r\n".repeat(100_000));
    stream.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    eventually("the router stops reading", || stream.write_all(requests.as_bytes()).err());
    assert_eq!(modest.get("small").unwrap(), "v");
    assert!(router.peak_mebibytes() < 64, "the router took {} MiB", router.peak_mebibytes());
}

#[test]
fn a_slow_node_holds_up_only_the_requests_that_need_it() {
    let (router, mut nodes) = standalone::<2>(&[]);
    let (slow, quick) = (key_on("k", 0, 2), [key_on("k", 1, 2)]);
    let (mut waiting, mut other) = (router.client(), router.client());
    assert_eq!(waiting.set(&slow, "v"), "STORED");
    nodes[0].freeze();
    waiting.send(format!("mg {slow}\r\n"));
    set_all(&mut other, &quick);
    assert_eq!(hits(&mut other, &quick), 1);
    nodes[0].thaw();
    assert_eq!(waiting.line(), "HD");
}

#[test]
fn connections_over_the_limit_are_told_so() {
    let (router, _nodes) = standalone::<1>(&["--max-connections=1"]);
    let admitted = || {
        let mut client = router.client();
        client.stream.get_mut().write_all(b"mn\r\n").ok()?;
        std::io::BufRead::fill_buf(&mut client.stream).ok()?.starts_with(b"MN").then_some(client)
    };
    let first = eventually("a client is admitted", admitted);
    assert_eq!(router.client().line(), "ERROR Too many open connections");
    drop(first);
    eventually("its place is free", admitted);
}

#[test]
fn an_oversized_set_fails_and_removes_the_old_value() {
    let (router, _nodes) = standalone::<1>(&["-I", "1k"]);
    let mut client = router.client();
    assert_eq!(client.set("k", "old"), "STORED");
    assert_eq!(client.set("k", &"x".repeat(2000)), "SERVER_ERROR object too large for cache");
    assert_eq!(client.get("k"), None);
}

#[test]
fn stale_values_are_streamed_too_and_still_come_with_their_leases() {
    let (router, _nodes) = standalone::<1>(&[]);
    let (mut client, value, keys) = (router.client(), "x".repeat(LARGE), keys("k", 64));
    for key in &keys {
        assert_eq!([client.set(key, &value), client.ask(&format!("md {key} I"))], ["STORED", "HD"]);
    }
    let before = router.peak_mebibytes();
    client.send(String::from_iter(keys.iter().map(|key| format!("mg {key} v\r\n"))));
    for _ in &keys {
        assert_eq!(client.line(), format!("VA {LARGE} X W"));
        assert!(client.bytes(LARGE + 2).starts_with(value.as_bytes()));
    }
    assert!(router.peak_mebibytes() < before + 24, "32 MB of values took {} MiB", router.peak_mebibytes() - before);
}

#[test]
fn each_pool_has_its_own_item_limit_and_only_an_oversized_set_removes_the_old_value() {
    let mut site = Site::with_gutter(1);
    site.add_pool("small", cluster("a"), &["small:"], 1).item_limit = 1024;
    let [router] = site.routers();
    let (mut client, large, refused) = (router.client(), "x".repeat(2000), "SERVER_ERROR object too large for cache");
    assert_eq!([client.set("k", &large), client.set("small:k", "old")], ["STORED"; 2]);
    assert_eq!(client.ask(&format!("append small:k 0 0 2000\r\n{large}")), refused);
    assert_eq!(client.get("small:k").as_deref(), Some("old"));
    assert_eq!((client.set("small:k", &large).as_str(), client.get("small:k")), (refused, None));
}

#[test]
fn an_item_that_fits_its_pool_and_not_the_gutter_is_no_error() {
    let mut site = Site::with_gutter(1);
    let [router] = site.routers();
    let (mut client, largest) = (router.client(), "x".repeat((1 << 20) - 60));
    assert_eq!(client.set("k", &largest), "STORED");
    site.node("main/0").server.kill();
    store(&mut client, "k", "old");
    assert_eq!((client.set("k", &largest), client.get("k")), ("STORED".into(), None));
    let token = lease(&mut client, "k");
    assert_eq!(client.lease_set("k", token, &largest), "NOT_STORED");
}
