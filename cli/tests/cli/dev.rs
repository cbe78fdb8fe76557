use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use cistern_harness::{Client, Server, Signal, binary, eventually, fetch, free_address, tool};

use crate::example;

fn dev(arguments: &[&str]) -> Server {
    let address = free_address();
    Server::start(address, binary("cistern"), [&["dev", "--listen", &address.to_string()], arguments].concat())
}

pub fn address_of(dev: &Server, cluster: &str) -> SocketAddr {
    eventually("the cluster is ready", || {
        dev.log().lines().find_map(|line| line.strip_prefix(cluster)?.strip_prefix(" is ready on ")?.parse().ok())
    })
}

/// What one client reads of another's set. The examples keep the default time-out, so a stall can send one to a gutter.
fn passed_on(writer: &mut Client, reader: &mut Client, key: &str, value: &str) -> String {
    eventually("the value is read", || {
        assert_eq!(writer.set(key, value), "STORED");
        reader.get(key)
    })
}

#[test]
fn the_built_in_example_serves_its_first_client_and_ends_at_ctrl_c() {
    let mut dev = dev(&[]);
    let mut client = dev.client();
    assert_eq!(client.set("key", "value"), "STORED");
    assert_eq!(passed_on(&mut client, &mut dev.client(), "key", "value"), "value");
    dev.signal(Signal::INT);
    assert!(dev.wait().success() && TcpStream::connect(dev.address).is_err());
}

#[test]
fn the_examples_run_with_their_regional_pool_and_their_warm_up() {
    let dev =
        dev(&["-f", example("small.yaml").to_str().unwrap(), "-f", example("second-cluster.yaml").to_str().unwrap()]);
    let (mut first, mut second) = (dev.client(), Client::connect(address_of(&dev, "west-b")));
    assert_eq!(passed_on(&mut first, &mut second, "album:1", "shared"), "shared");
    assert!(second.list("cistern route album:1")[0].contains("pool=west-shared"));
    assert_eq!(passed_on(&mut first, &mut second, "user:1", "warm"), "warm");
    assert_eq!(second.list("cistern route config:1").len(), 3, "the sibling's slot and two copies");
}

#[test]
fn a_delete_in_one_cluster_reaches_the_gutter_of_another() {
    let folder = tempfile::tempdir().unwrap();
    let pool = r#"{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: out},
                   spec: {type: Dedicated, cluster: west-a, prefixes: ["out:"], nodes: 1, fenced: [0]}}"#;
    let cluster =
        "{apiVersion: cistern.dev/v1alpha1, kind: FrontendCluster, metadata: {name: b}, spec: {region: west}}";
    let own = "{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: b}, spec: {type: Wildcard, cluster: b}}";
    std::fs::write(folder.path().join("more.yaml"), [pool, cluster, own].join("\n---\n")).unwrap();
    let dev = dev(&["-f", example("small.yaml").to_str().unwrap(), folder.path().to_str().unwrap()]);
    let (mut first, mut second) = (dev.client(), Client::connect(address_of(&dev, "b")));
    assert_eq!(passed_on(&mut first, &mut dev.client(), "out:1", "old"), "old");
    // With a prefix, the answer waits for the other cluster.
    assert_eq!((second.ask("delete /west/west-a/out:1"), first.get("out:1")), ("DELETED".into(), None));
}

#[test]
fn a_port_that_is_taken_is_an_error() {
    let dev = dev(&[]);
    let output = Command::new(binary("cistern")).args(["dev", "--listen", &dev.address.to_string()]).output().unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains(&format!("cannot listen on {}", dev.address))
    );
}

#[test]
fn chromium_shows_the_dashboard_live_with_users_text_as_text() {
    let folder = tempfile::tempdir().unwrap();
    let pool = r#"{apiVersion: cistern.dev/v1alpha1, kind: Pool, metadata: {name: odd},
                   spec: {type: Dedicated, cluster: west-a, prefixes: ["<b>bold</b>"], nodes: 2, fenced: [1]}}"#;
    std::fs::write(folder.path().join("odd.yaml"), pool).unwrap();
    let admin = free_address().to_string();
    let dev = dev(&["--admin", &admin, "-f", example("small.yaml").to_str().unwrap(), folder.path().to_str().unwrap()]);
    let mut client = dev.client();
    assert_eq!(client.set("key", "value"), "STORED");
    eventually("the page has hit rates", || {
        client.send("mg key\r\n".repeat(500));
        (0..500).for_each(|_| drop(client.line()));
        fetch(admin.parse().unwrap(), "/").1.contains("with half the memory").then_some(())
    });

    let mut chromium = Command::new(tool("chromium"));
    chromium.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    chromium.args(["--disable-component-update", "--disable-sync", "--dump-dom", "--virtual-time-budget=2500"]);
    chromium.arg(format!("--user-data-dir={}", folder.path().join("profile").display()));
    // It refuses to start as root with its sandbox on.
    chromium.args((folder.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    let page = String::from_utf8(chromium.arg(format!("http://{admin}/")).output().unwrap().stdout).unwrap();
    for part in [
        "Region west",
        ">2 up</span>",
        ">1 fenced</span>",
        "prefixes &lt;b&gt;bold&lt;/b&gt;",
        "Slot 1 is fenced",
        "gutter share",
        "%, four times ",
    ] {
        assert!(page.contains(part), "{part} is not in {page}");
    }
    assert!(page.contains("data-refreshed") && !page.contains("class=\"stale\""), "the script has not run: {page}");
}
