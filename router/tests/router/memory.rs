//! Memory and descriptors, in sum over many clients.

use std::io::{Read, Write};

use cistern_harness::{Client, Server, binary, eventually, free_address};

use crate::rig::{PATIENT, standalone};

const LARGE: usize = 1_000_000;

#[test]
fn idle_clients_keep_nothing_of_the_values_that_they_have_moved() {
    let (router, _nodes) = standalone::<1>(&["--buffer-size=16m"]);
    let value = "x".repeat(150_000);
    let visit = |mut client: Client| {
        assert!(client.set("k", &value) == "STORED" && client.get("k").is_some());
        client
    };
    let _idle: Vec<_> = (0..500).map(|_| visit(router.client())).collect();
    assert!(router.peak_mebibytes() < 48, "the router took {} MiB", router.peak_mebibytes());
}

#[test]
fn clients_that_stall_in_either_direction_are_shed_and_others_still_move_large_values() {
    for stall in ["get k k k k k k k k\r\n".to_owned(), format!("set k 0 0 {LARGE}\r\n{}", "x".repeat(60_000))] {
        let (router, _nodes) = standalone::<1>(&["--buffer-size=32m"]);
        let (mut client, value) = (router.client(), "x".repeat(LARGE));
        assert_eq!(client.set("k", &value), "STORED");
        let mut stalled: Vec<_> = (0..70).map(|_| router.client()).collect();
        stalled.iter_mut().for_each(|client| client.send(&stall));
        eventually("a large value is stored", || (client.set("other", &value) == "STORED").then_some(()));
        assert!(client.get("other") == Some(value));
        eventually("one is closed", || router.client().stat("shed_connections").checked_sub(1));
        assert!(router.peak_mebibytes() < 72, "the router took {} MiB", router.peak_mebibytes());
    }
}

#[test]
fn a_value_that_gets_no_memory_in_time_is_refused_with_its_cause_and_takes_the_old_one_with_it() {
    let node = Server::node(&[]);
    let router =
        Server::standalone_router(&[node.address], &[], &["--buffer-size=8m", "--timeout=400ms", "--deadline=800ms"]);
    let (mut client, value) = (router.client(), "x".repeat(LARGE));
    let mut stalled = Vec::new();
    eventually("the memory runs out", || {
        assert_eq!(node.client().set("k", "old"), "STORED");
        stalled.extend((0..4).map(|_| router.client()));
        stalled.iter_mut().rev().take(4).for_each(|client| client.send(format!("set other 0 0 {LARGE}\r\n")));
        (client.set("k", &value) == "SERVER_ERROR out of memory storing object").then_some(())
    });
    assert_eq!((client.ask("mn").as_str(), node.client().get("k")), ("MN", None));
}

#[test]
fn clients_cannot_take_the_descriptors_that_links_need() {
    let (mut node, address) = (Server::node(&[]), free_address());
    let command = format!("ulimit -n 128 && exec \"$0\" --listen={address} --nodes={} {PATIENT}", node.address);
    let router = Server::start(
        address,
        "/bin/sh".into(),
        ["-c".into(), command, binary("cistern-router").display().to_string()],
    );
    let mut client = router.client();
    assert_eq!(client.set("k", "v"), "STORED");
    node.kill();
    assert_eq!(client.get("k"), None);
    let mut crowd: Vec<_> = (0..150).map(|_| router.client()).collect();
    assert_eq!(crowd[149].line(), "ERROR Too many open connections");
    node.restart();
    eventually("the link opens again", || (client.set("k", "v") == "STORED").then_some(()));
}

#[test]
fn a_rolled_router_runs_what_comes_after_it_has_closed_its_side_and_then_resets() {
    let (mut router, [node]) = standalone(&[]);
    let mut client = router.client();
    client.send("set gone 0 0 1 noreply\r\nv\r\nset quiet 0 0 1 noreply\r\n1\r\nset asked 0 0 1 noreply\r\n1\r\n");
    assert_eq!(client.ask("mn"), "MN");
    router.signal(cistern_harness::Signal::TERM);
    assert_eq!(client.stream.read(&mut [0]).unwrap(), 0);
    client.send("delete gone noreply\r\nincr asked 1\r\nincr quiet 1 noreply\r\n");
    assert!(router.wait().success());
    // The increment that could not be answered has not run, so its client may send it again.
    assert_eq!(
        ["gone", "quiet", "asked"].map(|key| node.client().get(key)),
        [None, Some("2".into()), Some("1".into())]
    );
    assert!(client.stream.get_mut().write_all(b"delete lost noreply\r\n").is_err());
}

#[test]
fn a_client_that_goes_with_replies_unread_still_has_its_deletes_run_and_its_sets_only_invalidate() {
    let (router, [node]) = standalone(&[]);
    for (key, length) in [("large", LARGE), ("deleted", 1), ("set", 1)] {
        assert_eq!(node.client().set(key, &"x".repeat(length)), "STORED");
    }
    let mut client = router.client();
    client.send("get large\r\n".repeat(100) + "set set 0 0 1\r\nv\r\ndelete deleted noreply\r\n");
    assert_eq!(client.line(), format!("VALUE large 0 {LARGE}"));
    drop(client);
    eventually("the delete runs", || node.client().get("deleted").is_none().then_some(()));
    assert_eq!(node.client().get("set"), None);
}

#[test]
fn a_client_that_uploads_steadily_is_not_shed_while_others_wait_for_memory() {
    let node = Server::node(&[]);
    let router = Server::standalone_router(&[node.address], &[], &["--buffer-size=8m", PATIENT]);
    let upload = |mut client: Client| {
        client.send(format!("set k 0 0 {LARGE}\r\n"));
        for _ in 0..10 {
            client.send("x".repeat(LARGE / 10));
            std::thread::sleep(std::time::Duration::from_millis(150));
        }
        assert_eq!(client.ask(""), "STORED");
    };
    std::thread::scope(|scope| (0..5).for_each(|_| drop(scope.spawn(|| upload(router.client())))));
}
