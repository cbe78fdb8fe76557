//! What happens to a running `cistern dev`: its manifests are edited, and its processes are killed.

use std::io::{self, Write};
use std::net::TcpStream;
use std::os::unix::fs::symlink;
use std::process::{Child, Command, Stdio};
use std::{fs, thread};

use cistern_harness::{Authority, Client, Server, Signal, binary, eventually, free_address, refusal_of};
use rustix::process::{Pid, kill_process};

use crate::dev::address_of;
use crate::fleet::adopt;
use crate::rehearsal::Rehearsal;

/// The long time-out keeps a stall of a busy machine from sending a key to the gutter.
const MANIFESTS: &str = "\
{apiVersion: cistern.dev/v1alpha1, kind: Region, metadata: {name: local}, spec: {}}
---
{apiVersion: cistern.dev/v1alpha1, kind: FrontendCluster, metadata: {name: dev},
 spec: {region: local, routers: {timeout: 10s}}}
---
{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: main}, spec: {type: Wildcard, cluster: dev, nodes: 2}}
---
{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: gutter}, spec: {type: Gutter, cluster: dev}}
";
const ALBUMS: &str = "---
{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: albums},
 spec: {type: Dedicated, cluster: dev, prefixes: ['album:']}}
";

fn signal(process: i32, signal: Signal) {
    kill_process(Pid::from_raw(process).unwrap(), signal).unwrap();
}

/// A process whose parent has died stays in the table, as a zombie, until some other collects it.
fn has_ended(process: i32) -> bool {
    fs::read_to_string(format!("/proc/{process}/stat"))
        .unwrap_or_default()
        .rsplit_once(") ")
        .is_none_or(|(_, fields)| fields.starts_with('Z'))
}

fn route(client: &mut Client, key: &str) -> String {
    client.list(&format!("cistern route {key}")).remove(0)
}

#[test]
fn a_resize_in_the_file_is_carried_out_and_keeps_the_items() {
    let mut dev = Rehearsal::start(MANIFESTS, &[]);
    let (mut client, keys) = (dev.client(), Vec::from_iter((0..200).map(|number| format!("key:{number}"))));
    keys.iter().for_each(|key| assert_eq!(client.set(key, key), "STORED"));
    dev.replace("nodes: 2", "nodes: 3");
    dev.await_line("Pool main: Started resizing from 2 to 3 nodes.");
    dev.await_line("Pool main: Finished resizing from 2 to 3 nodes.");
    keys.iter().for_each(|key| assert_eq!(client.get(key).as_ref(), Some(key)));
    assert_eq!(dev.process_ids("main-").len(), 3);
}

#[test]
fn a_pool_that_is_added_takes_its_keys_and_gives_them_back_when_it_is_removed() {
    let mut dev = Rehearsal::start(MANIFESTS, &[]);
    let mut client = dev.client();
    assert_eq!(client.set("album:1", "kept"), "STORED");
    dev.rewrite(&format!("{MANIFESTS}{ALBUMS}"));
    dev.await_line("Pool albums: Finished adding the pool.");
    assert!(route(&mut client, "album:1").contains("pool=albums"));
    dev.rewrite(MANIFESTS);
    dev.await_line("Pool albums: Finished removing the pool.");
    assert!(route(&mut client, "album:1").contains("pool=main"));
    assert_eq!(client.get("album:1").as_deref(), Some("kept"));
    eventually("its node ends", || has_ended(dev.process_ids("albums-")[0]).then_some(()));
}

#[test]
fn a_warmup_lasts_while_it_is_in_the_file() {
    let both = format!(
        "{MANIFESTS}---
{{apiVersion: cistern.dev/v1alpha1, kind: FrontendCluster, metadata: {{name: b}},
 spec: {{region: local, autoWarmup: false}}}}
---
{{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {{name: b}}, spec: {{type: Wildcard, cluster: b}}}}
"
    );
    let warmup = "{apiVersion: cistern.dev/v1alpha1, kind: Warmup, metadata: {name: w}, spec: {cluster: b, from: dev}}";
    let mut dev = Rehearsal::start(&both, &[]);
    assert_eq!(dev.client().set("key", "warm"), "STORED");
    let mut cold = Client::connect(address_of(&dev, "b"));
    let mut is_warming = || cold.list("cistern route key").iter().any(|line| line.contains("pool=main"));
    assert!(!is_warming());
    dev.rewrite(&format!("{both}---\n{warmup}"));
    dev.await_line("Warmup w: ");
    eventually("the warm-up starts", || is_warming().then_some(()));
    dev.rewrite(&both);
    eventually("the warm-up ends", || (!is_warming()).then_some(()));
}

#[test]
fn manifests_that_cannot_be_followed_are_refused_once_and_the_last_good_ones_stay() {
    let mut dev = Rehearsal::start(MANIFESTS, &[]);
    let mut client = dev.client();
    assert_eq!(client.set("key", "kept"), "STORED");
    let cases = [
        ("nodes: 2", "nodse: 3", "(Pool main): spec.nodse: unknown field; did you mean nodes?"),
        ("spec: {}", "spec: {literalKeys: true}", "error: Region local: spec.literalKeys: cannot be changed"),
        ("type: Gutter", "type: Dedicated, prefixes: [a]", "error: Pool gutter: spec.type: cannot be changed"),
        ("timeout: 10s", "timeout: 9s", "error: FrontendCluster dev: spec.routers has changed, which needs a restart"),
        (": dev", ": other", "error: FrontendCluster dev has been removed, which needs a restart"),
        ("nodes: 2", "adopt: {servers: ['127.0.0.1:1'], tlsSecret: old}", "spec.adopt.tlsSecret: `dev` has no Secrets"),
    ];
    for (right, wrong, complaint) in cases {
        dev.rewrite(&MANIFESTS.replace(right, wrong));
        dev.await_line(complaint);
    }
    fs::remove_file(dev.file()).unwrap();
    dev.await_line("cache.yaml: No such file");
    assert_eq!(client.get("key").as_deref(), Some("kept"));

    dev.rewrite(&MANIFESTS.replace("nodes: 2", "nodes: 1"));
    dev.await_line("Pool main: Finished resizing from 2 to 1 nodes.");
    assert_eq!(client.get("key").as_deref(), Some("kept"));
    assert_eq!(dev.log().matches("the last good manifests stay in force").count(), cases.len() + 1);
}

#[test]
fn a_tls_secret_that_lacks_its_files_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (file, secrets) = (folder.path().join("cache.yaml"), folder.path().to_str().unwrap());
    fs::write(&file, MANIFESTS.replace("nodes: 2", "adopt: {servers: ['127.0.0.1:1'], tlsSecret: old}")).unwrap();
    let arguments =
        ["dev", "--listen", &free_address().to_string(), "--secrets", secrets, "-f", file.to_str().unwrap()];
    let refusal = refusal_of("cistern", &arguments);
    assert!(
        refusal.contains(&format!("Pool main: spec.adopt.tlsSecret: cannot read {secrets}/old/ca.crt")),
        "{refusal}"
    );

    let credentials = Authority::generate().issue("DNS:client");
    fs::create_dir(folder.path().join("old")).unwrap();
    for name in ["ca.crt", "tls.crt"] {
        fs::copy(credentials.path(name), folder.path().join("old").join(name)).unwrap();
    }
    assert!(refusal_of("cistern", &arguments).contains("old/tls.key"));
}

#[test]
fn manifests_from_adopt_are_taken_once_their_secret_is_there_and_reach_the_old_server_over_tls() {
    let (credentials, secrets) = (Authority::generate().issue("DNS:old.example"), tempfile::tempdir().unwrap());
    let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|file| credentials.path(file));
    let (plain, settings) = (free_address(), format!("ssl_chain_cert={cert},ssl_key={key}"));
    let old = Server::memcached(&["-Z", "-o", &settings, "-l", &format!("notls:{plain}")]);
    assert_eq!(Client::connect(plain).set("key", "old"), "STORED");
    let tls = ["--tls-ca", &ca, "--tls-server-name", "old.example"];
    let manifests = adopt(&[old.address.to_string()], &tls).unwrap().manifests;

    let (start, rest) = manifests.split_once("  adopt:\n").unwrap();
    let without = format!("{start}{}", &rest[rest.find("---").unwrap()..]);
    let mut dev = Rehearsal::start(&without, &["--secrets", secrets.path().to_str().unwrap()]);
    dev.rewrite(&manifests);
    dev.await_line("cache-adopt-tls/ca.crt");
    fs::create_dir(secrets.path().join("cache-adopt-tls")).unwrap();
    fs::copy(&ca, secrets.path().join("cache-adopt-tls/ca.crt")).unwrap();
    dev.await_line("The changed manifests are in force.");
    assert_eq!(eventually("the old server's item is read", || dev.client().get("key")), "old");
}

#[test]
fn a_folder_is_followed_beside_standard_input_even_if_the_output_is_closed_or_full() {
    for is_full in [false, true] {
        let (folder, address, (reader, writer)) = (tempfile::tempdir().unwrap(), free_address(), io::pipe().unwrap());
        let (_reader, mut filler) = (is_full.then_some(reader), writer.try_clone().unwrap());
        thread::spawn(move || io::copy(&mut io::repeat(0), &mut filler));
        let mut command = Command::new(binary("cistern"));
        command.args(["dev", "--listen", &address.to_string(), "-f", "-"]).arg(folder.path());
        let mut dev = Ending(command.stdin(Stdio::piped()).stdout(writer).spawn().unwrap());
        dev.0.stdin.take().unwrap().write_all(MANIFESTS.as_bytes()).unwrap();
        eventually("dev listens", || TcpStream::connect(address).ok());
        let mut client = Client::connect(address);
        assert!(route(&mut client, "album:1").contains("pool=main"));
        symlink("an editor's lock", folder.path().join(".#albums.yaml")).unwrap();
        fs::write(folder.path().join("albums.yaml"), ALBUMS).unwrap();
        eventually("the new pool serves", || route(&mut client, "album:1").contains("pool=albums").then_some(()));
        signal(dev.0.id() as i32, Signal::INT);
        assert!(eventually("dev ends", || dev.0.try_wait().unwrap()).success());
    }
}

/// A child with pipes of its own, which the harness's processes do not have.
struct Ending(Child);

impl Drop for Ending {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_killed_node_costs_a_client_no_error_and_is_replaced() {
    let mut dev = Rehearsal::start(MANIFESTS, &[]);
    let (mut client, mut turn) = (dev.client(), 0);
    let mut use_the_cache = || {
        turn += 1;
        for key in (0..20).map(|number| format!("key:{number}")) {
            assert_eq!(client.set(&key, &turn.to_string()), "STORED");
            assert!(client.get(&key).is_none_or(|value| value == turn.to_string()));
        }
    };
    use_the_cache();
    signal(dev.process_ids("main-1-")[0], Signal::KILL);
    eventually("the slot is back", || {
        use_the_cache();
        dev.log().contains("Slot 1 is back").then_some(())
    });
    dev.await_line("Pool main: Slot 1 is down: its pod has failed (killed by signal 9).");
    dev.await_line("Pool main: Slot 1 gets pod main-1-");
    dev.await_line("Pool main: Slot 1 is back, on pod main-1-");
    use_the_cache();
    assert_eq!(Vec::from_iter(dev.process_ids("main-1-").into_iter().map(has_ended)), [true, false]);
}

#[test]
fn no_node_outlives_dev_however_it_ends_and_none_says_a_word() {
    for ending in [Signal::INT, Signal::KILL] {
        let mut dev = Rehearsal::start(MANIFESTS, &[]);
        let nodes = dev.process_ids("");
        assert!(nodes.len() == 3 && !nodes.iter().copied().any(has_ended));
        dev.signal(ending);
        dev.wait();
        eventually("the nodes end", || nodes.iter().copied().all(has_ended).then_some(()));
        assert!(dev.log().ends_with("Press Ctrl-C to stop.\n"), "{}", dev.log());
    }
}
