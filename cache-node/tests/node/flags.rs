//! The command line.

use std::collections::BTreeSet;
use std::fs;

use cistern_harness::{Client, Process, Server, binary, eventually, free_address};

use crate::udp::node_with_udp;

/// Runs a node that must refuse to start, and returns what it said.
pub fn refusal(arguments: &[&str]) -> String {
    cistern_harness::refusal_of("cistern-node", arguments)
}

/// How many TCP listeners and UDP sockets a serving node has.
fn serving_sockets(node: &Server) -> [usize; 2] {
    assert_eq!(node.client().ask("mn"), "MN");
    sockets(node)
}

pub fn sockets(node: &Process) -> [usize; 2] {
    let files = fs::read_dir(format!("/proc/{}/fd", node.id())).unwrap();
    let open: BTreeSet<_> = files.filter_map(|file| fs::read_link(file.ok()?.path()).ok()).collect();
    // The kernel's tables can repeat a line, or skip one, while other sockets come and go.
    [("tcp", "0A"), ("udp", "07")].map(|(table, state)| {
        let read = |suffix| fs::read_to_string(format!("/proc/net/{table}{suffix}")).unwrap_or_default();
        let text = ["", "6", "", ""].map(read).concat();
        let rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let inodes = rows.filter(|row| row[3] == state).map(|row| format!("socket:[{}]", row[9]).into());
        inodes.collect::<BTreeSet<_>>().intersection(&open).count()
    })
}

#[test]
fn no_port_is_opened_unless_asked_for() {
    assert_eq!(serving_sockets(&Server::node(&[])), [1, 0]);
    assert_eq!(serving_sockets(&Server::node(&["--admin", &free_address().to_string()])), [2, 0]);
    assert_eq!(serving_sockets(&node_with_udp()), [1, 2], "a UDP socket for each thread");
}

#[test]
fn the_node_listens_on_every_address_given() {
    let [first, second, third] = [(); 3].map(|()| free_address());
    let list = format!("{second},{third}");
    let node = Server::node(&["-l", &first.to_string(), "-l", &list]);
    assert_eq!(node.client().set("k", "v"), "STORED");
    for address in [first, second, third] {
        assert_eq!(Client::connect(address).get("k").as_deref(), Some("v"));
    }
}

#[test]
fn root_becomes_the_user_given_and_anyone_else_stays_as_they_are() {
    let user = |process: &str| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status.lines().find_map(|line| line.strip_prefix("Uid:")?.split_whitespace().nth(1)?.parse::<u32>().ok())
    };
    let node = Server::node(&["-u", "nobody"]);
    assert_eq!(node.client().ask("mn"), "MN");
    assert_eq!(user(&node.id().to_string()), user("self").map(|own| if own == 0 { 65534 } else { own }));
}

#[test]
fn verbose_logs_connections_and_never_keys_or_values() {
    let mut node = Server::node(&["-vv"]);
    node.client().set("private-key", "private-value");
    eventually("the connection is logged", || node.log().contains("accepted a connection").then_some(()));
    assert!(node.terminate().success() && !node.log().contains("private"));
}

#[test]
fn a_bad_flag_is_refused_with_its_cause() {
    let running = Server::node(&[]);
    let taken = running.address.to_string();
    for (arguments, cause) in [
        (&["-m", "0"][..], "--memory-limit"),
        (&["-m", "-1"], "--memory-limit"),
        (&["-m", "1"], "raise -m or lower -I"),
        (&["-I", "100"], "from 1k to 1g"),
        (&["-I", "1MiB"], "the unit must be k, m or g"),
        (&["-t", "0"], "--threads"),
        (&["-c", "0"], "--conn-limit"),
        (&["-p", "70000"], "--port"),
        (&["-U", "70000"], "--udp-port"),
        (&["-l", "127.0.0.1:x"], "-l 127.0.0.1:x is not an address"),
        (&["-l", "proto[text]:127.0.0.1"], "auto, ascii or binary"),
        (&["-l", &taken], &format!("cannot listen on {taken}")),
        (&["-e", "/no/such/folder/file"], "cannot use the memory file /no/such/folder/file"),
        (&["--admin", "9150"], "HOST:PORT"),
        (&["--lease-seconds", "0"], "--lease-seconds"),
    ] {
        let said = refusal(&[&["-l", &free_address().to_string()], arguments].concat());
        assert!(said.contains(cause), "{arguments:?} gave {said}");
    }
    assert!(refusal(&["-l", "127.0.0.1", "-p", "0"]).contains("nothing to listen on"));
    assert!(refusal(&["-l", "", "-p", "0"]).contains("-l names no address"));
}

#[test]
fn the_spellings_that_only_cistern_takes_are_kept() {
    let settings = Server::node(&["-m=2048", "-I=1g", "-c=9"]).client().stats("settings");
    assert_eq!(
        ["maxbytes", "item_size_max", "maxconns"].map(|name| &settings[name]),
        ["2147483648", "1073741824", "9"]
    );
}

#[test]
fn an_ipv6_wildcard_leaves_the_same_port_free_for_ipv4() {
    let address = free_address();
    let (hosts, port) = (format!("{},::", address.ip()), address.port().to_string());
    let node = Server::start(address, binary("cistern-node"), ["-l", &hosts, "-p", &port]);
    assert_eq!(serving_sockets(&node), [2, 0]);
    assert_eq!(Client::connect((std::net::Ipv6Addr::LOCALHOST, address.port()).into()).ask("mn"), "MN");
}
