//! Unmodified third-party clients. Each program in `tests/clients` takes a host and a port, and fails on a wrong answer.

use std::path::Path;
use std::process::Command;

use cistern_harness::{Process, tool};

use crate::rig::standalone;

fn passes(program: &str, arguments: &[&str]) {
    for flags in [&[][..], &["--transparent-leases"]] {
        let (router, nodes) = standalone::<2>(flags);
        let mut command = Command::new(tool(program));
        command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients")).args(arguments);
        command.args([router.address.ip().to_string(), router.address.port().to_string()]);
        let mut client = Process::spawn(&mut command);
        assert!(client.wait().success(), "with {flags:?}");
        assert!(nodes.iter().all(|node| node.client().stat("get_hits") > 0), "the client read from every node");
    }
}

#[test]
fn pymemcache_works() {
    passes("cistern-python", &["with_pymemcache.py"]);
}

#[test]
fn meta_memcache_works() {
    passes("cistern-python", &["with_meta_memcache.py"]);
}

#[test]
fn pylibmc_works_in_binary_mode() {
    passes("cistern-python", &["with_pylibmc.py"]);
}

#[test]
fn gomemcache_works() {
    passes("cistern-gomemcache", &[]);
}

#[test]
fn dalli_works() {
    passes("ruby", &["with_dalli.rb"]);
}

#[test]
fn php_memcached_works_in_text_and_binary_mode() {
    passes("php", &["with_php_memcached.php"]);
}

#[test]
fn spymemcached_works_in_text_and_binary_mode_with_threads_that_share_its_connection() {
    passes("cistern-java", &["WithSpymemcached.java"]);
}
