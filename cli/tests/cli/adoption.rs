//! An adoption's phases in `cistern dev`, from stock memcached.

use std::process::Command;
use std::time::Duration;

use cistern_harness::{Client, Server, eventually, tool};
use cistern_history::{Config, Workload};

use crate::fleet::{self, addresses, adopt, assert_has, fill};
use crate::rehearsal::Rehearsal;

pub const FORWARD: [&str; 2] = ["phase: Move", "phase: Forward"];
pub const MOVE: [&str; 2] = ["phase: Forward", "phase: Move"];

/// A busy machine is never taken for a failed server with these routers.
pub fn manifests(servers: &[String], pool: &str, adopt: &str) -> String {
    let resource = |kind, name, spec: &str| {
        format!(
            "---\n{{apiVersion: cistern.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n"
        )
    };
    let adopt = format!("adopt: {{phase: Forward, servers: {servers:?}, {adopt}}}");
    resource("Region", "r", "")
        + &resource("FrontendCluster", "a", "region: r, routers: {timeout: 10s}")
        + &resource("Pool", "main", &format!("type: Wildcard, cluster: a, nodes: 2, {pool} {adopt}"))
        + &resource("Pool", "gutter", "type: Gutter, cluster: a")
}

pub fn go(dev: &mut Rehearsal, [old, new]: [&str; 2], line: &str) -> String {
    dev.replace(old, new);
    dev.await_line(line)
}

pub fn let_go(dev: &mut Rehearsal) {
    let manifests = std::fs::read_to_string(dev.file()).unwrap();
    let start = manifests.find("adopt: {").unwrap();
    dev.replace(&manifests[start..=start + manifests[start..].find('}').unwrap()], "");
    dev.await_line("can be turned off");
}

pub fn hits(client: &mut Client, count: usize) -> usize {
    (0..count).filter(|number| client.get(&format!("user:{number}")).is_some()).count()
}

/// What a pod that has not moved gets from a call of pymemcache.
fn unmoved(servers: &[String], call: &str) -> String {
    let script =
        format!("from pymemcache import HashClient\nprint(HashClient({servers:?}, default_noreply=False).{call})");
    let output = Command::new(tool("cistern-python")).args(["-c", &script]).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

#[test]
fn the_printed_manifests_forward_to_the_servers_that_the_old_clients_choose() {
    let fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 600);
    let dev = Rehearsal::start(&adopt(&servers, &[]).unwrap().manifests, &[]);
    let mut moved = dev.client();
    assert_eq!(hits(&mut moved, 600), 600);
    assert_eq!((moved.set("new", "v"), moved.ask("delete user:1")), ("STORED".into(), "DELETED".into()));
    assert_eq!(unmoved(&servers, "get_many(['new', 'user:1'])"), "{'new': b'v'}");
    assert_eq!((unmoved(&servers, "delete('user:2')"), moved.get("user:2")), ("True".into(), None));
    assert_eq!(moved.stat("curr_items"), 599);
}

#[test]
fn items_keep_their_flags_ttls_and_cas_values_there_and_back_and_no_old_value_returns() {
    let mut fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 2000);
    let mut dev = Rehearsal::start(&manifests(&servers, "", "hashing: pymemcache"), &[]);
    let mut client = dev.client();
    let store = |client: &mut Client, key| client.ask(&format!("ms {key} 1 F77 T5000 c\r\nv")).replace("HD", "HD f77");
    let check = |client: &mut Client, key, stored: &str| {
        let ttl: u32 = client.ask(&format!("mg {key} t"))["HD t".len()..].parse().unwrap();
        assert!(client.ask(&format!("mg {key} f c")) == stored && (4700..=5001).contains(&ttl), "{key} has {ttl} s");
    };
    let before = store(&mut client, "before");
    ["overwritten", "deleted", "deleted-later", "bypassed"].iter().for_each(|key| drop(client.set(key, "old")));

    assert_has(&go(&mut dev, MOVE, "The copy is complete"), &["with 2005 items"]);
    check(&mut client, "before", &before);
    let during = store(&mut client, "during");
    assert_eq!((client.set("overwritten", "new"), client.ask("delete deleted")), ("STORED".into(), "DELETED".into()));

    go(&mut dev, FORWARD, "new items are being copied back");
    dev.await_line("Requests go to the old servers");
    check(&mut client, "during", &during);
    assert_eq!(unmoved(&servers, "get_many(['overwritten', 'deleted'])"), "{'overwritten': b'new'}");
    assert_eq!(
        (client.ask("delete deleted-later"), unmoved(&servers, "delete('bypassed')")),
        ("DELETED".into(), "True".into())
    );

    go(&mut dev, MOVE, "The copy is complete");
    let_go(&mut dev);
    fleet.iter_mut().for_each(|server| server.kill());
    assert_eq!(["deleted", "deleted-later", "bypassed"].map(|key| client.get(key)), [None, None, None]);
    assert_eq!((hits(&mut client, 2000), client.get("overwritten").as_deref()), (2000, Some("new")));
}

#[test]
fn under_traffic_and_a_resize_no_phase_gives_an_error_an_old_value_or_a_lost_count() {
    let fleet = fleet::start(3, &[]);
    let mut dev = Rehearsal::start(&manifests(&addresses(&fleet), "", "hashing: dalli"), &[]);
    let routers = vec![dev.address.to_string()];
    let workload =
        Workload::start(Config { routers, tally_share: 0.2, allowed_staleness: Duration::ZERO, ..Config::default() });
    let run = || {
        let goal = workload.report().reads + 1000;
        eventually("traffic flows", || (workload.report().reads >= goal).then_some(()));
    };
    for nodes in [["nodes: 2", "nodes: 3"], ["nodes: 3", "nodes: 2"]] {
        run();
        go(&mut dev, MOVE, "The copy is complete");
        run();
        dev.replace(nodes[0], nodes[1]);
        go(&mut dev, FORWARD, "Requests go to the old servers");
    }
    let_go(&mut dev);
    run();
    let report = workload.stop();
    assert_eq!((report.errors, report.violations, report.anomalies), (0, 0, 0), "{report:#?}\n{}", dev.log());
}

#[test]
fn a_server_that_is_down_in_each_phase_costs_only_its_keys_and_is_copied_when_it_returns() {
    let mut fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 900);
    let lost = fleet[0].client().stat("curr_items") as usize;
    let mut dev = Rehearsal::start(&manifests(&servers, "", "hashing: pymemcache"), &[]);
    let mut client = dev.client();
    let mut is_unharmed = || {
        (0..30).for_each(|number| assert_eq!(client.set(&format!("new:{number}"), "v"), "STORED"));
        assert_eq!(hits(&mut client, 900), 900 - lost);
    };
    fleet[0].kill();
    assert_has(&dev.await_line("cannot be reached"), &[&servers[0], "refused"]);
    is_unharmed();
    go(&mut dev, MOVE, "The nodes serve");
    is_unharmed();
    fleet[0].restart();
    dev.await_line("The copy is complete");
    fleet[1].restart();
    is_unharmed();
}

#[test]
fn a_client_that_stays_behind_is_warned_of_and_its_delete_is_not_undone_by_going_back() {
    let old = Server::memcached(&[]);
    let mut straggler = old.client();
    straggler.set("key", "old");
    let mut dev = Rehearsal::start(&manifests(&[old.address.to_string()], "", ""), &[]);
    assert_has(&go(&mut dev, MOVE, "other clients"), &["(1 in all)", "do not get their writes"]);
    assert_eq!((dev.client().get("key").as_deref(), straggler.ask("delete key").as_str()), (Some("old"), "DELETED"));
    go(&mut dev, FORWARD, "not copied back, because other clients");
    dev.await_line("Requests go to the old servers");
    eventually("the routers forward", || dev.client().get("key").is_none().then_some(()));
}

#[test]
fn a_hashing_that_the_keys_contradict_is_reported() {
    let fleet = fleet::start(3, &[]);
    fill("pymemcache", &addresses(&fleet), "user:%d", 900);
    let dev = Rehearsal::start(&manifests(&addresses(&fleet), "", "hashing: dalli"), &[]);
    eventually("dev says so", || dev.log().contains("are on another old server than spec.adopt says").then_some(()));
}

#[test]
fn a_delayed_flush_that_was_sent_in_forward_empties_the_nodes_in_move() {
    let old = Server::memcached(&[]);
    let mut dev = Rehearsal::start(&manifests(&[old.address.to_string()], "", ""), &[]);
    let mut client = dev.client();
    assert_eq!((client.set("key", "old"), client.ask("flush_all 10")), ("STORED".into(), "OK".into()));
    go(&mut dev, MOVE, "The copy is complete");
    eventually("the flush is due", || client.get("key").is_none().then_some(()));
}

#[test]
fn a_new_pool_takes_its_keys_from_the_old_servers_in_forward() {
    let old = Server::memcached(&[]);
    let servers = [old.address.to_string()];
    fill("pymemcache", &servers, "user:%d", 300);
    let mut dev = Rehearsal::start(&manifests(&servers, "", ""), &[]);
    let users = "---\n{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: users}, \
                 spec: {type: Dedicated, cluster: a, nodes: 1, prefixes: ['user:']}}\n";
    dev.rewrite(&(manifests(&servers, "", "") + users));
    dev.await_line("Pool users: Finished");
    assert_eq!(hits(&mut dev.client(), 300), 300);
}
