//! Old servers that real clients have filled, and `cistern adopt` run on them.

use std::process::Command;

use cistern_harness::{Server, binary, tool};

const FILL: &str = "
import sys
client, pattern, count, *servers = sys.argv[1:]
if client == 'pymemcache':
    from pymemcache.client.hash import HashClient
    cache = HashClient(servers, default_noreply=False)
else:
    import pylibmc
    cache = pylibmc.Client(servers, behaviors={} if client == 'pylibmc' else {client: True})
assert not cache.set_multi({pattern % number: b'value' for number in range(int(count))})
";

pub fn start(count: usize, flags: &[&str]) -> Vec<Server> {
    (0..count).map(|_| Server::memcached(flags)).collect()
}

pub fn addresses(fleet: &[Server]) -> Vec<String> {
    fleet.iter().map(|server| server.address.to_string()).collect()
}

/// Sets the keys that `pattern` gives for each number below `count`. `client` is `pymemcache`, `pylibmc`, or one of
/// pylibmc's behaviours, such as `ketama_weighted`.
pub fn fill(client: &str, servers: &[String], pattern: &str, count: usize) {
    let mut python = Command::new(tool("cistern-python"));
    let output = python.args(["-c", FILL, client, pattern, &count.to_string()]).args(servers).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

pub struct Adoption {
    pub manifests: String,
    pub findings: String,
}

/// What it printed, or only its findings if it failed. Whatever manifests it prints must pass `cistern check`.
pub fn adopt(servers: &[String], arguments: &[&str]) -> Result<Adoption, String> {
    let mut command = Command::new(binary("cistern"));
    let output = command.args(["adopt", "--servers", &servers.join(",")]).args(arguments).output().unwrap();
    let [manifests, findings] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if !output.status.success() {
        assert_eq!(manifests, "", "{findings}");
        return Err(findings);
    }
    crate::check::check(&manifests).unwrap();
    Ok(Adoption { manifests, findings })
}

#[track_caller]
pub fn refusal(servers: &[String], arguments: &[&str]) -> String {
    adopt(servers, arguments).map(|adoption| adoption.findings).expect_err("it is refused")
}

/// The `servers` of a manifest's `adopt`.
pub fn listed(manifests: &str) -> Vec<&str> {
    manifests.lines().filter_map(|line| line.trim().strip_prefix("- \"")?.strip_suffix('"')).collect()
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
