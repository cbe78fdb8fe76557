//! An adoption in `cistern dev`, from old servers that can do less or that need TLS.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::{fs, thread};

use cistern_harness::{Authority, Client, Server, eventually};

use crate::adoption::{FORWARD, MOVE, go, hits, let_go, manifests};
use crate::fleet::{self, addresses, assert_has, fill};
use crate::rehearsal::Rehearsal;

/// A way to `server` on which it says that it is memcached 1.5, which had `metadump` and no meta commands.
fn as_if_early(server: SocketAddr) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let carry = move |mut client: TcpStream| -> io::Result<()> {
        let (mut server, mut buffer) = (TcpStream::connect(server)?, vec![0; 1 << 16]);
        let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        while let length @ 1.. = server.read(&mut buffer)? {
            let release = buffer[..length].strip_prefix(b"VERSION ");
            match release.and_then(|rest| rest.iter().position(|byte| *byte == b'\r').map(|end| &rest[end..])) {
                Some(after) => client.write_all(&[b"VERSION 1.5.22", after].concat())?,
                None => client.write_all(&buffer[..length])?,
            }
        }
        Ok(())
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(thread::spawn(move || carry(client)))));
    address
}

fn ttl(client: &mut Client, key: &str) -> i64 {
    client.ask(&format!("mg {key} t"))["HD t".len()..].parse().unwrap()
}

#[test]
fn twemproxy_takes_every_classic_command_and_its_items_move_as_they_are_read() {
    let fleet = fleet::start(2, &[]);
    let mut proxy = Server::twemproxy(&[fleet[0].address, fleet[1].address], &[]);
    fill("pymemcache", &[proxy.address.to_string()], "user:%d", 100);
    let mut dev = Rehearsal::start(&manifests(&[proxy.address.to_string()], "", "assumedTtl: 1h"), &[]);
    let mut client = dev.client();
    let table = [
        ("add k 5 0 1\r\n1", "STORED"),
        ("add k 0 0 1\r\n2", "NOT_STORED"),
        ("append k 0 0 1\r\n0", "STORED"),
        ("prepend k 0 0 1\r\n2", "STORED"),
        ("incr k 5", "215"),
        ("decr k 15", "200"),
        ("touch k 100", "TOUCHED"),
        ("gat 900 k absent", "VALUE k 5 3\n200\nEND"),
        ("cas k 0 0 1 999999\r\nx", "EXISTS"),
        ("replace absent 0 0 1\r\nx", "NOT_STORED"),
        ("incr user:1 1", "CLIENT_ERROR cannot increment or decrement non-numeric value"),
        ("mg k v f", "VA 3 f5\n200"),
        ("ma count N0 J7 v", "VA 1\n7"),
        ("ma count N0 J7 v", "VA 1\n8"),
        ("md k I", "HD"),
        ("delete k 5", "NOT_FOUND"),
        ("flush_all", "CLIENT_ERROR flush_all not allowed"),
    ];
    for (request, reply) in table {
        client.send(format!("{request}\r\n"));
        reply.lines().for_each(|line| assert_eq!(client.line(), line, "in the reply to {request:?}"));
    }
    let cas = client.list("gets count")[0].rsplit(' ').next().unwrap().to_owned();
    assert_eq!(client.ask(&format!("cas count 0 0 1 {cas}\r\n9")), "STORED");

    assert_has(&go(&mut dev, MOVE, "The bulk copy brought 0 items"), &["assumedTtl of 3600 s", "No metadump"]);
    assert_eq!((client.ask("incr count 1").as_str(), proxy.client().get("count")), ("10", None));
    go(
        &mut dev,
        FORWARD,
        "not copied back, because every old server must take meta commands and CAS values, unlike 127.",
    );
    go(&mut dev, MOVE, "The bulk copy brought 0 items");
    assert_eq!(hits(&mut client, 40), 40);
    let_go(&mut dev);
    proxy.kill();
    assert!(hits(&mut client, 100) == 40 && (3400..=3600).contains(&ttl(&mut client, "user:1")));
}

#[test]
fn the_proxy_in_memcached_is_not_taken_for_an_empty_server() {
    let fleet = fleet::start(2, &[]);
    let proxy = Server::memcached_proxy(&[fleet[0].address, fleet[1].address], true, &[]);
    let servers = [proxy.address.to_string()];
    fill("pymemcache", &servers, "user:%d", 100);
    let mut dev = Rehearsal::start(&fleet::adopt(&servers, &["--memory", "64Mi"]).unwrap().manifests, &[]);
    assert_has(&go(&mut dev, MOVE, "The bulk copy brought 0 items"), &["only items that are read are copied"]);
    assert_eq!(hits(&mut dev.client(), 100), 100);
}

#[test]
fn a_memcached_with_no_meta_commands_gives_the_bulk_copy_its_ttls_from_its_list() {
    let old = Server::memcached(&[]);
    assert_eq!([old.client().ask("set brief 3 5000 1\r\nv"), old.client().set("lasting", "v")], ["STORED"; 2]);
    let mut dev = Rehearsal::start(&manifests(&[as_if_early(old.address)], "", ""), &[]);
    assert_has(&go(&mut dev, MOVE, "The copy is complete"), &["with 2 items"]);
    let_go(&mut dev);
    let mut client = dev.client();
    assert_eq!((ttl(&mut client, "lasting"), client.ask("mg brief f").as_str()), (-1, "HD f3"));
    assert!((4700..=5002).contains(&ttl(&mut client, "brief")));
}

#[test]
fn servers_that_list_no_keys_say_so_and_their_items_keep_their_ttls_as_they_are_read() {
    for flags in [&["-X"][..], &["-o", "no_lru_crawler,no_lru_maintainer"]] {
        let old = fleet::start(1, flags);
        old[0].client().ask("set key 0 5000 1\r\nv");
        let mut dev = Rehearsal::start(&manifests(&addresses(&old), "", ""), &[]);
        assert_has(&go(&mut dev, MOVE, "The bulk copy brought 0 items"), &["only items that are read are copied"]);
        assert!(dev.client().get("key").is_some());
        let_go(&mut dev);
        assert!((4700..=5001).contains(&ttl(&mut dev.client(), "key")));
    }
}

#[test]
fn old_servers_are_reached_over_mutual_tls_and_a_wrong_name_is_told() {
    let (credentials, secrets) = (Authority::generate().issue("DNS:old.example"), tempfile::tempdir().unwrap());
    let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|file| credentials.path(file));
    fs::create_dir(secrets.path().join("old")).unwrap();
    for file in ["ca.crt", "tls.crt", "tls.key"] {
        fs::copy(credentials.path(file), secrets.path().join("old").join(file)).unwrap();
    }
    let settings = format!("ssl_chain_cert={cert},ssl_key={key},ssl_ca_cert={ca},ssl_verify_mode=2");
    let mut old = fleet::start(1, &["-Z", "-o", &settings]);
    let adopt = "tlsSecret: old, tlsServerName: other.example";
    let mut dev =
        Rehearsal::start(&manifests(&addresses(&old), "", adopt), &["--secrets", secrets.path().to_str().unwrap()]);
    eventually("dev names the cause", || dev.log().contains("not valid for name \"other.example\"").then_some(()));
    dev.replace("other.example", "old.example");
    let mut client = dev.client();
    eventually("a set reaches the old server", || {
        client.set("key", "v");
        (client.stats("").get("curr_items")? == "1").then_some(())
    });
    go(&mut dev, MOVE, "The copy is complete");
    let_go(&mut dev);
    old[0].kill();
    assert_eq!(client.get("key").as_deref(), Some("v"));
}

#[test]
fn a_server_that_wants_a_password_is_reported_and_costs_no_errors() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "user:password\n").unwrap();
    let old = fleet::start(1, &["-Y", file.path().to_str().unwrap()]);
    let dev = Rehearsal::start(&manifests(&addresses(&old), "", ""), &[]);
    eventually("dev names the cause", || dev.log().contains("CLIENT_ERROR unauthenticated").then_some(()));
    assert_eq!(dev.client().set("key", "v"), "STORED");
}

#[test]
fn a_server_that_another_tool_is_listing_is_not_asked_for_a_second_list() {
    let old = Server::memcached(&["-t", "1", "-m", "256"]);
    let servers = [old.address.to_string()];
    // Their list is more than the sockets' buffers hold.
    fill("pymemcache", &servers, &format!("{}:%d", "k".repeat(200)), 60_000);
    let mut tool = old.client();
    tool.send("lru_crawler metadump hash\r\n");
    eventually("the list is under way", || (old.client().stat("lru_crawler_running") == 1).then_some(()));
    let mut dev = Rehearsal::start(&fleet::adopt(&servers, &[]).unwrap().manifests, &[]);
    go(&mut dev, MOVE, "The nodes serve");
    assert_eq!((old.client().set("key", "v"), dev.client().get("key").as_deref()), ("STORED".into(), Some("v")));
    drop(tool);
    assert_has(&dev.await_line("The copy is complete"), &["with 60001 items"]);
}

#[test]
fn a_full_server_that_does_not_evict_is_gone_back_to_without_the_items_that_it_refuses() {
    let old = Server::memcached(&["-M", "-m", "2", "-I", "512k"]);
    let mut dev = Rehearsal::start(&manifests(&[old.address.to_string()], "", ""), &[]);
    go(&mut dev, MOVE, "The copy is complete");
    let mut client = dev.client();
    (0..6000).for_each(|number| assert_eq!(client.set(&format!("user:{number}"), &"v".repeat(1000)), "STORED"));
    go(&mut dev, FORWARD, "or they did not fit");
    dev.await_line("Requests go to the old servers");
}
