//! `kubectl cistern`.

use std::process::Command;

use cistern_crds::SlotState;
use cistern_e2e::{Namespace, SYSTEM};
use cistern_harness::{Process, binary, tool};

use crate::control_plane::secret;
use crate::{MAIN, key_in, manifest, small, together};

/// The plugin, as kubectl finds and runs it.
fn command(namespace: &Namespace, arguments: &[&str]) -> Command {
    let mut kubectl = namespace.cluster.command(tool("kubectl"));
    kubectl.env("PATH", binary("kubectl-cistern").parent().expect("a folder"));
    kubectl.arg("cistern").args(arguments).args(["-n", &namespace.name]);
    kubectl
}

pub fn plugin(namespace: &Namespace, arguments: &[&str]) -> Result<String, String> {
    let output = command(namespace, arguments).output().expect("kubectl runs");
    let text = |bytes| String::from_utf8(bytes).expect("text");
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn the_plugin_shows_and_changes_a_running_cluster() {
    let _cluster = together();
    let namespace = small("plugin");
    let run = |arguments: &[&str]| plugin(&namespace, arguments).unwrap_or_else(|error| panic!("{error}"));
    let refused = |arguments: &[&str]| plugin(&namespace, arguments).expect_err("a refusal");
    let watch = Process::spawn(&mut command(&namespace, &["status", "--watch"]));
    let pod = namespace.slot(MAIN, 1).pod;
    assert!(run(&["status"]).contains(&format!("slot 1  Up       {pod}")));
    let json: serde_json::Value = serde_json::from_str(&run(&["status", "-o", "json"])).expect("JSON");
    assert_eq!(json["regions"][0]["clusters"][0]["pools"][0]["slots"][1]["pod"], pod);
    assert!(refused(&["status", "--context=no-such-context"]).contains("no-such-context"));

    let (mut client, _forward) = namespace.connect("west-a");
    let key = key_in(&mut client, "key", MAIN, 1);
    assert!(run(&["route", &key]).starts_with(&format!("west-a: pool {MAIN}, slot 1, pod {pod} ")));
    namespace.eventually("the status has hit rates", || {
        client.send(format!("mg {key}\r\n").repeat(500));
        (0..500).for_each(|_| drop(client.line()));
        namespace.pool(MAIN).hit_percent
    });
    assert!(run(&["status"]).contains("%; with half the memory "));
    assert!(refused(&["fence", MAIN, "7"]).contains("no slot 7"));
    run(&["fence", MAIN, "1"]);
    assert!(run(&["route", &key]).ends_with("Fenced, so pool west-a-gutter serves it\n"));
    namespace.eventually("the watch shows it", || watch.log().contains("slot 1  Fenced").then_some(()));
    run(&["fence", MAIN, "1", "--undo"]);
    run(&["replace", MAIN, "1"]);
    assert_ne!(namespace.slot_is(MAIN, 1, SlotState::Up).expect("the slot is up").pod, pod);

    assert!(refused(&["drain", "west-a"]).contains("no healthy sibling"));
    run(&["drain", "west-a", "--undo"]);
    let second = manifest("FrontendCluster", "west-b", "region: west, autoWarmup: false, routers: {replicas: 1}");
    namespace.apply(&(second + &manifest("Pool", "west-b-main", "type: Wildcard, cluster: west-b")));
    namespace.await_ready();
    assert_eq!(client.set(&key, "warm"), "STORED");
    let _traffic = namespace.start_traffic(&namespace.traffic_for("west-b"), None);
    let mut progress = Process::spawn(&mut command(&namespace, &["warmup", "start", "west-b", "--from=west-a"]));
    namespace.eventually("there is a progress bar", || progress.log().contains("] own hits ").then_some(()));
    run(&["warmup", "stop", "west-b"]);
    assert!(progress.wait().success() && progress.log().ends_with("The warm-up was stopped by hand.\n"));
    assert_eq!(run(&["drain", "west-b"]), "The cluster is drained. Its Service leads to west-a.\n");

    let bundle = std::env::temp_dir().join(format!("{}.tar", namespace.name));
    run(&["report", "-o", bundle.to_str().expect("a path")]);
    let contents = String::from_utf8_lossy(&std::fs::read(&bundle).expect("the bundle")).into_owned();
    std::fs::remove_file(bundle).expect("the bundle");
    assert!(["SlotFenced", "published a server map", "following etcd"].iter().all(|part| contents.contains(part)));
    let secrets =
        [secret(SYSTEM, "cistern-operator", "seed"), secret(&namespace.name, "cistern-credentials", "etcd-password")];
    assert!(secrets.iter().all(|secret| !contents.contains(secret)));
}
