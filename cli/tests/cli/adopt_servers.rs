//! `cistern adopt` and old servers that are not plain, recent memcached.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};
use std::{fs, thread};

use cistern_harness::{Authority, Server, free_address, tool};

use crate::fleet::{self, Adoption, addresses, adopt, assert_has, fill, refusal};

/// A server that answers each line as `answer` says, or closes the connection. Returns its address, and the lines.
fn scripted(mut answer: impl FnMut(&str) -> Option<String> + Send + 'static) -> ([String; 1], Receiver<String>) {
    let (listener, (sender, lines)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            for line in BufReader::new(&stream).lines().map_while(Result::ok) {
                _ = sender.send(line.clone());
                let Some(text) = answer(&line) else { break };
                _ = (&stream).write_all(text.as_bytes());
            }
        }
    });
    ([address], lines)
}

#[test]
fn servers_that_list_no_keys_need_the_hashing_named_and_get_their_fallbacks() {
    let fleet = fleet::start(2, &["-X", "-F"]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 300);
    assert_has(&refusal(&servers, &[]), &[&format!("error: {} cannot list its keys", servers[1]), "give --hashing"]);
    let Adoption { manifests, findings } = adopt(&servers, &["--hashing", "pymemcache"]).unwrap();
    assert_has(&findings, &["no keys to check it against", "no bulk copy", "flush_all is refused"]);
    assert_has(&manifests, &["hashing: pymemcache\n", "memory: 65Mi\n"]);
}

#[test]
fn servers_with_no_crawler_are_sampled_by_slab_class() {
    let fleet = fleet::start(2, &["-o", "no_lru_crawler,no_lru_maintainer"]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 300);
    assert_has(&adopt(&servers, &[]).unwrap().findings, &["Hashing: pymemcache", "300 sampled", "no bulk copy"]);
}

#[test]
fn twemproxy_stands_for_its_fleet_and_the_fleet_shows_its_hashing() {
    let fleet = fleet::start(3, &[]);
    let nodes = Vec::from_iter(fleet.iter().map(|server| server.address));
    let proxy = Server::twemproxy(&nodes, &["hash: murmur", "distribution: ketama"]);
    let mut client = proxy.client();
    (0..600).for_each(|number| assert_eq!(client.set(&format!("user:{number}"), "value"), "STORED"));

    let Adoption { manifests, findings } = adopt(&[proxy.address.to_string()], &["--memory", "2Gi"]).unwrap();
    assert_has(&findings, &["as twemproxy does", "assumed: --nodes 3, threads"]);
    assert_has(&findings, &["no meta commands", "no bulk copy", "flush_all is refused"]);
    assert_has(&manifests, &["nodes: 3\n  memory: 2Gi\n", "assumedTtl: 1m\n"]);
    assert!(!manifests.contains("hashing"));

    assert_has(&adopt(&addresses(&fleet), &[]).unwrap().findings, &["ketama,hash=murmur (", "100% of 600"]);
    assert_has(&refusal(&[proxy.address.to_string(), nodes[0].to_string()], &[]), &["Give one proxy alone"]);
}

#[test]
fn tls_is_spoken_when_asked_for_and_each_mistake_with_it_is_named() {
    let credentials = Authority::generate().issue("DNS:old.example");
    let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|file| credentials.path(file));
    let settings = format!("ssl_chain_cert={cert},ssl_key={key},ssl_ca_cert={ca}");
    let open = Server::memcached(&["-Z", "-o", &settings]);
    let strict = Server::memcached(&["-Z", "-o", &settings, "-o", "ssl_verify_mode=2"]);
    let plain = Server::memcached(&[]);
    let [open, strict, plain] = [&open, &strict, &plain].map(|server| [server.address.to_string()]);
    let trusting = ["--tls-ca", &ca, "--tls-server-name", "old.example"];

    assert_has(&adopt(&open, &trusting).unwrap().findings, &["memcached 1.6", "--from-file=ca.crt="]);
    let mutual =
        adopt(&strict, &[&trusting[..], &["--tls-cert", &cert, "--tls-key", &key, "-n", "shop"]].concat()).unwrap();
    assert_has(&mutual.manifests, &["tlsSecret: cache-adopt-tls\n", "tlsServerName: \"old.example\"\n"]);
    assert_has(&mutual.findings, &["kubectl create secret generic cache-adopt-tls --namespace=shop", "=tls.key="]);

    assert_has(&refusal(&open, &[]), &[&format!("{} speaks TLS", open[0])]);
    assert_has(&refusal(&open, &trusting[..2]), &["cannot be trusted", "--tls-server-name"]);
    assert_has(&refusal(&strict, &trusting), &["--tls-cert"]);
    assert_has(&refusal(&plain, &trusting), &["speak TLS"]);
}

#[test]
fn a_server_that_is_down_is_an_error_unless_the_hashing_is_named() {
    let mut fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 600);
    fleet[1].kill();
    fleet[2].freeze();
    let [refused, silent] = [(1, "Connection refused"), (2, "no answer within 5 s")]
        .map(|(place, cause)| format!("{} is down: {cause}", servers[place]));
    assert_has(&refusal(&servers, &[]), &[&format!("error: {refused}"), &format!("error: {silent}")]);
    fleet[2].thaw();
    let Adoption { manifests, findings } = adopt(&servers, &["--hashing", "pymemcache"]).unwrap();
    assert_has(&findings, &[&format!("warning: {refused}"), "explains 100%", "assumed to be like the largest"]);
    assert_has(&manifests, &["nodes: 3\n  memory: 65Mi\n", &servers[1]]);
}

#[test]
fn a_server_that_wants_a_password_is_an_error_even_if_the_hashing_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "user:password\n").unwrap();
    let fleet = [Server::memcached(&["-Y", file.path().to_str().unwrap()]), Server::memcached(&["-B", "binary"])];
    let servers = addresses(&fleet);
    let causes = [format!("error: {} wants a password", servers[0]), format!("error: {} wants a SASL", servers[1])];
    assert_has(&refusal(&servers, &["--hashing", "dalli"]), &[&causes[0], &causes[1]]);
}

#[test]
fn one_process_at_two_addresses_is_refused() {
    let [first, second] = [free_address(), free_address()];
    let _server = Server::start(second, tool("memcached"), ["-u", "root", "-l", &format!("{first},{second}")]);
    for twins in [[first, second], [first, first]] {
        let findings = refusal(&twins.map(|address| address.to_string()), &["--hashing", "dalli"]);
        assert_has(&findings, &[&format!("{} and {} are the same server", twins[0], twins[1])]);
    }
}

#[test]
fn containers_that_started_together_are_not_taken_for_one() {
    let container = || {
        let mut asked = 0;
        scripted(move |line| {
            asked += usize::from(line == "stats");
            let counters = format!("STAT total_connections {asked}\r\nSTAT bytes_written {asked}00\r\n");
            Some(match line {
                "version" => "VERSION 1.5.6\r\n".into(),
                "stats" => format!("STAT pid 1\r\nSTAT uptime 60\r\nSTAT time 1000\r\n{counters}END\r\n"),
                _ => "END\r\n".into(),
            })
        })
    };
    assert!(adopt(&[container().0, container().0].concat(), &["--hashing", "dalli"]).is_ok());
}

#[test]
fn an_old_and_busy_server_is_asked_patiently_and_cannot_drive_the_terminal() {
    let mut is_busy = true;
    let (server, lines) = scripted(move |line| {
        let answer = match line {
            "version" => "VERSION 1.5.22\x1b[2J\r\n",
            "stats" => "STAT limit_maxbytes 1073741824\r\nSTAT extstore_limit_maxbytes 99\r\nEND\r\n",
            "lru_crawler metadump hash" => "BADCLASS invalid class id\r\n",
            "lru_crawler metadump all" if std::mem::take(&mut is_busy) => "BUSY currently processing\r\n",
            "lru_crawler metadump all" => "key=a%7C%23%7Cb exp=-1\nEND\r\n",
            _ => "ERROR\r\n",
        };
        Some(answer.to_owned())
    });
    let Adoption { manifests, findings } = adopt(&server, &[]).unwrap();
    assert_has(&findings, &["memcached 1.5.22 [2J", "1 keys sampled", "no meta commands", "extstore"]);
    assert_has(&manifests, &["memory: 1025Mi\n", "assumedTtl: 1m\n", "literalKeys: true\n"]);
    assert!(!findings.contains("no bulk copy"));
    let dumps = ["hash", "all", "all"].map(|what| format!("lru_crawler metadump {what}"));
    let expected = ["version", "stats", "stats settings", &dumps[0], &dumps[1], &dumps[2]];
    assert_eq!(Vec::from_iter(lines.try_iter()), expected);
}

#[test]
fn other_proxies_are_known_by_how_they_answer_version_and_strangers_are_refused() {
    let answering = |answer: Option<String>| scripted(move |_| answer.clone()).0;
    let mcrouter = adopt(&answering(Some("VERSION mcrouter 41.0.0\r\n".into())), &[]).unwrap().findings;
    assert_has(&mcrouter, &["a proxy, version mcrouter", "no meta commands", "no bulk copy", "flush_all is refused"]);
    assert_has(&adopt(&answering(None), &[]).unwrap().findings, &["taken for twemproxy before 0.5"]);
    assert_has(&refusal(&answering(Some("-ERR unknown command\r\n".into())), &[]), &["is not memcached"]);
    assert_has(&refusal(&answering(Some("x".repeat(5000))), &[]), &["a line of over 4096 bytes"]);
}
