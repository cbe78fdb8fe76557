//! How `cistern adopt` judges the hashing, and what it writes.

use std::collections::BTreeSet;

use cistern_harness::{Server, free_address};
use cistern_hashings::Placement;

use crate::fleet::{self, Adoption, addresses, adopt, assert_has, fill, listed, refusal};

#[test]
fn a_fleet_that_pymemcache_filled_is_recognised_and_sized_and_nothing_on_it_changes() {
    let fleet = fleet::start(3, &["-m", "128", "-I", "2m", "-t", "3"]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers, "user:%d", 900);
    let state = |server: &Server| {
        let mut client = server.client();
        let items = BTreeSet::from_iter(client.list("lru_crawler metadump hash"));
        let counters = ["cmd_get", "cmd_set", "cmd_touch", "cmd_flush", "cmd_meta", "delete_hits", "delete_misses"];
        (items, counters.map(|name| client.stat(name)), client.stats("settings"))
    };
    let before = Vec::from_iter(fleet.iter().map(state));

    let Adoption { manifests, findings } = adopt(&servers, &[]).unwrap();
    assert_has(&findings, &["Hashing: pymemcache (", "100% of 900 sampled keys", "1 of 128 MiB used", "loopback"]);
    assert_has(&manifests, &["nodes: 3\n  memory: 129Mi\n  threads: 3\n  maxItemSize: 2Mi\n", "type: Gutter"]);
    assert_has(&manifests, &["hashing: pymemcache\n", "phase: Forward\n", "name: cache-main\n"]);
    assert!(!manifests.contains("assumedTtl") && !manifests.contains("literalKeys"), "{manifests}");
    assert_eq!(listed(&manifests), servers);
    assert!(before == Vec::from_iter(fleet.iter().map(state)));

    let reversed = Vec::from_iter(servers.into_iter().rev());
    assert_has(&adopt(&reversed, &[]).unwrap().manifests, &["hashing: pymemcache\n"]);
}

#[test]
fn servers_that_are_given_out_of_order_are_put_in_the_clients() {
    let fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("pylibmc", &servers, "user:%d", 600);
    let shuffled = [2, 0, 1].map(|place| servers[place].clone());
    for arguments in [&[][..], &["--hashing", "libmemcached-modulo"]] {
        let Adoption { manifests, findings } = adopt(&shuffled, arguments).unwrap();
        assert_has(&findings, &["Hashing: libmemcached-modulo (", "100%", "in the order"]);
        assert_eq!(listed(&manifests), servers);
    }
}

#[test]
fn a_server_that_clients_know_by_its_address_is_found_under_its_name() {
    // Only 127.0.0.1 has a name on every machine. The port is below those that the kernel hands out.
    let address = std::net::SocketAddr::from(([127, 0, 0, 1], free_address().port()));
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let named = Server::start(address, cistern_harness::tool("memcached"), ["-u", "root", "-l", &host, "-p", &port]);
    let fleet = [named, Server::memcached(&[])];
    let mut servers = addresses(&fleet);
    fill("ketama_weighted", &servers, "user:%d", 600);
    servers[0] = format!("localhost:{port}");
    let Adoption { manifests, .. } = adopt(&servers, &[]).unwrap();
    assert_has(&manifests, &["hashing: libmemcached-ketama\n", &format!("\"localhost:{port} 127.0.0.1")]);
}

#[test]
fn a_few_leftovers_are_borne_but_a_second_kind_of_client_is_not() {
    let fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    fill("ketama_weighted", &servers, "user:%d", 1000);
    fill("ketama_weighted", &servers[..2], "left:%d", 60);
    assert_has(&adopt(&servers, &[]).unwrap().findings, &["Hashing: libmemcached-ketama (", "explains 9"]);
    fill("pymemcache", &servers, "page:%d", 300);
    assert_has(&refusal(&servers, &[]), &["no known hashing explains 95%", "%  libmemcached-ketama (", "Two kinds"]);
}

#[test]
fn keys_that_no_hashing_placed_are_refused_with_the_nearest_unless_one_is_named() {
    let fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    for (place, server) in servers.chunks(1).enumerate() {
        fill("pymemcache", server, &format!("%d-{place}-key"), 200);
    }
    let findings = refusal(&servers, &[]);
    assert_has(&findings, &["error: no known hashing explains 95% of the 600 sampled keys", "order", "weights"]);
    assert_eq!(findings.lines().filter(|line| line.contains("%  ")).count(), 5, "{findings}");

    let Adoption { manifests, findings } = adopt(&servers, &["--hashing", "dalli"]).unwrap();
    assert_has(&findings, &["% of 600 sampled keys", "warning: THE KEYS CONTRADICT --hashing dalli"]);
    assert_has(&manifests, &["hashing: dalli\n"]);
    assert_eq!(listed(&manifests), servers);
}

#[test]
fn too_few_keys_prove_nothing_however_well_they_fit() {
    let fleet = fleet::start(3, &[]);
    let servers = addresses(&fleet);
    assert_has(&refusal(&servers, &[]), &["too few keys to tell the hashing: 0 were found"]);
    fill("pymemcache", &servers[..2], "user:%d", 99);
    assert_has(&refusal(&servers[..2], &[]), &["99 were found, and 100 are needed", "100%  pymemcache"]);
    fill("pymemcache", &servers[..2], "user:%d", 500);
    assert_has(&refusal(&servers, &[]), &[&format!("there are fewer on {}\n", servers[2])]);
}

#[test]
fn two_hash_tags_prove_nothing_however_many_keys_have_them() {
    let fleet = fleet::start(2, &[]);
    let servers = addresses(&fleet);
    fill("pymemcache", &servers[..1], "%d{red}", 200);
    fill("pymemcache", &servers[1..], "%d{blue}", 200);
    assert_has(&refusal(&servers, &[]), &["may fit by chance, since the keys have only 2 hash tags"]);
}

/// A fleet with the keys `user:0` and on, but only those on whose server all of some placements agree.
fn placed(count: usize, keys: usize, place: impl Fn(&[String]) -> Vec<Placement>) -> Vec<Server> {
    let fleet = fleet::start(count, &[]);
    let (placements, mut clients) = (place(&addresses(&fleet)), Vec::from_iter(fleet.iter().map(Server::client)));
    for key in (0..keys).map(|number| format!("user:{number}")) {
        let places = BTreeSet::from_iter(placements.iter().map(|placement| placement.server_of(key.as_bytes())));
        if let [place] = Vec::from_iter(places)[..] {
            assert_eq!(clients[place].set(&key, "value"), "STORED");
        }
    }
    fleet
}

#[test]
fn keys_that_two_hashings_explain_are_refused() {
    let both =
        |servers: &[String]| ["dalli", "pymemcache"].map(|it| Placement::parse(servers, Some(it)).unwrap()).into();
    let findings = refusal(&addresses(&placed(2, 600, both)), &[]);
    assert_has(&findings, &["100%  dalli", "100%  pymemcache", "fit about as well, and place other keys differently"]);
}

#[test]
fn one_server_of_many_whose_keys_do_not_fit_is_named() {
    let fleet = placed(2, 2000, |servers| vec![Placement::parse(servers, Some("pymemcache")).unwrap()]);
    let stray = Server::memcached(&[]);
    let servers = [addresses(&fleet), vec![stray.address.to_string()]].concat();
    // Only keys that a list with the stray server would leave where they are, and a few on it that belong elsewhere.
    let with_stray = Placement::parse(&servers, Some("pymemcache")).unwrap();
    let mut clients = Vec::from_iter(fleet.iter().chain([&stray]).map(Server::client));
    for (number, key) in (0..2000).map(|number| (number, format!("user:{number}"))) {
        match with_stray.server_of(key.as_bytes()) {
            2 => clients.iter_mut().for_each(|client| _ = client.ask(&format!("delete {key}"))),
            _ if number < 45 => assert_eq!(clients[2].set(&key, "value"), "STORED"),
            _ => {}
        }
    }
    assert_has(&refusal(&servers, &[]), &[&format!("pymemcache does not explain the keys on {}", stray.address)]);
}

#[test]
fn only_a_sample_of_a_large_server_is_read() {
    let server = Server::memcached(&[]);
    let mut client = server.client();
    client.send(String::from_iter((0..300_000).map(|number| format!("set key:{number} 0 0 1 noreply\r\nx\r\n"))));
    assert_eq!(client.stat("curr_items"), 300_000);
    // The second run finds the crawler free again.
    for _ in 0..2 {
        let findings = adopt(&[server.address.to_string()], &[]).unwrap().findings;
        assert_has(&findings, &["300000 items", "6000 keys sampled", "none is needed"]);
    }
    assert_eq!(client.get("key:7").as_deref(), Some("x"));
}

#[test]
fn keys_that_routers_would_read_a_meaning_into_make_the_region_literal() {
    for (key, region) in [("/region-1/v1/users", "region-2"), ("user|#|7", "region-1")] {
        let server = Server::memcached(&[]);
        assert_eq!(server.client().set(key, "value"), "STORED");
        let manifests = adopt(&[server.address.to_string()], &[]).unwrap().manifests;
        assert_has(&manifests, &["literalKeys: true\n", &format!("  region: {region}\n")]);
    }
}

#[test]
fn the_users_names_and_sizes_are_taken_as_text_and_a_small_pool_is_warned_of() {
    let fleet = fleet::start(2, &["-m", "100"]);
    let servers = [format!("{} #x\"y", fleet[0].address), format!("{}:2", fleet[1].address)];
    let with = |arguments: &[&str]| adopt(&servers, &[&["--hashing", "twemproxy-ketama"], arguments].concat());
    let manifests = with(&["--name", "no", "--region", "on", "-n", "007", "--memory", "64Mi"]).unwrap().manifests;
    assert_has(&manifests, &["name: \"no\"\n", "region: \"on\"\n", "namespace: \"007\"\n", r#" #x\"y""#]);
    assert_has(&manifests, &["nodes: 4\n  memory: 64Mi\n"]);
    assert_has(&with(&["--nodes", "1"]).unwrap().manifests, &["nodes: 1\n  memory: 202Mi\n"]);
    assert_has(&with(&["--nodes", "1", "--memory", "64Mi"]).unwrap().findings, &["has 64Mi, and needs 202Mi"]);
    for (flag, value) in [("--memory", "64"), ("--name", "Cache"), ("--nodes", "0"), ("--region", "a\nb: c")] {
        assert!(with(&[flag, value]).is_err(), "{flag}");
    }
}
