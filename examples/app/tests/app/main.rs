//! Both examples, in a replica region.

use std::process::Command;

use cistern_harness::{Invalidator, Mariadb, Server, eventually, tool};

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
}

#[test]
fn rust_and_python_share_a_cache_and_read_each_others_writes_before_the_replica_has_them() {
    let (primary, replica, node) = (Mariadb::start(&[]), Mariadb::start(&[]), Server::node(&[]));
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=30s"]);
    primary.sql(include_str!("../../schema.sql"));
    replica.replicate_from(&primary, 0);
    replica.catch_up_with(&primary);
    replica.delay(3600);
    let _invalidator = Invalidator::standalone(&replica, &[&router], &["--rule=shop.follows=follows:{follower}"]);
    let flags =
        ["--cache", &router.address.to_string(), "--primary", &primary.root_url(), "--replica", &replica.root_url()];
    let rust = |words: &[&str]| output(Command::new(env!("CARGO_BIN_EXE_example-app")).args(flags).args(words));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/look_aside.py");
    let python = |words: &[&str]| output(Command::new(tool("cistern-python")).arg(script).args(flags).args(words));

    assert_eq!(python(&["2"]), "two");
    assert!(rust(&["page", "1"]).starts_with("one follows two, three (1 hits, 3 loads"));
    assert_eq!(rust(&["page", "1"]), "one follows two, three (4 hits, 0 loads, 2 round trips)");

    rust(&["rename", "2", "it's */ two"]);
    assert_eq!(python(&["2"]), "it's */ two");
    assert_eq!(python(&["3", "drei"]), "drei");
    assert!(rust(&["page", "1"]).starts_with("one follows it's */ two, drei "));

    primary.sql("DELETE FROM follows WHERE followed = 2");
    replica.delay(0);
    eventually("the rule invalidates the list", || rust(&["page", "1"]).starts_with("one follows drei ").then_some(()));
    for marker in ["marker:user:2", "marker:user:3"] {
        eventually("the log clears the marker", || router.client().get(marker).is_none().then_some(()));
    }
}
