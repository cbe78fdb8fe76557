//! The admin port.

use std::io::Read;

use cistern_harness::{Client, Server, fetch, free_address};
use serde_json::Value;

use crate::table::fill;

#[track_caller]
pub fn metric(page: &str, name: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
    value.unwrap_or_else(|| panic!("no {name} in {page}"))
}

#[test]
fn the_admin_port_shows_health_counters_samples_and_hot_keys() {
    let admin = free_address();
    let node = Server::node(&["--admin", &admin.to_string()]);
    assert_eq!(["/healthz", "/readyz", "/other"].map(|path| fetch(admin, path).0), [200, 200, 404]);
    assert_eq!(fetch(admin, "/hot-keys").1, "[]");

    // Two connections, which two workers serve.
    let mut clients = [node.client(), node.client()];
    clients.iter_mut().for_each(|client| fill(client, "secret", 30_000, &"v".repeat(89)));
    assert_eq!(clients[0].ask(&format!("ms /yI8 700 b\r\n{}", "v".repeat(700))), "HD");
    for _ in 0..10 {
        clients[0].send("mg /yI8 b v\r\n".repeat(1000));
        clients[0].bytes(1000 * "VA 700\r\n\r\n".len() + 700_000);
    }

    let page = fetch(admin, "/metrics").1;
    let value = |name: &str| metric(&page, &format!("cistern_node_{name}"));
    assert_eq!(["gets_total{result=\"hit\"}", "sets_total", "items"].map(value), [10_000.0, 60_001.0, 30_001.0]);
    // The bounds on samples are over six standard deviations wide.
    let sampled = value("hit_value_bytes_count");
    assert!((70.0..250.0).contains(&sampled), "{sampled}");
    let sizes = ["hit_value_bytes_bucket{le=\"512\"}", "hit_value_bytes_bucket{le=\"768\"}", "hit_value_bytes_sum"];
    assert_eq!(sizes.map(value), [0.0, sampled, sampled * 700.0]);
    for window in ["hour", "day", "week"] {
        let bytes = value(&format!("working_set_bytes{{window=\"{window}\"}}"));
        assert!((2.0e6..4.0e6).contains(&bytes), "{bytes}");
    }
    assert!(!page.contains("secret"));

    let hot: Value = serde_json::from_str(&fetch(admin, "/hot-keys").1).unwrap();
    assert_eq!(hot[0]["key"], "%FF\"<");
    assert!((4000..16_000).contains(&hot[0]["requests"].as_u64().unwrap()), "{hot}");
}

#[test]
fn idle_connections_to_the_admin_port_make_way_for_a_probe() {
    let admin = free_address();
    let _node = Server::node(&["--admin", &admin.to_string()]);
    let mut idle: Vec<_> = (0..200).map(|_| Client::connect(admin)).collect();
    assert_eq!(fetch(admin, "/readyz").0, 200);
    let (closed, kept) = idle.split_at_mut(200 - 23);
    for client in closed {
        assert_eq!(client.stream.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(kept[0].ask("GET /healthz HTTP/1.0\r\n"), "HTTP/1.0 200 OK");
}

#[test]
fn what_other_memory_would_hit_is_in_stats_metrics_and_probes() {
    let admin = free_address();
    let node = Server::node(&["-m", "16", "--admin", &admin.to_string()]);
    let mut client = node.client();
    fill(&mut client, "k", 25_000, &"v".repeat(1000));
    for keys in Vec::from_iter(0..25_000).chunks(500) {
        client.send(String::from_iter(keys.iter().map(|key| format!("mg k{key}\r\n"))));
        keys.iter().for_each(|_| drop(client.line()));
    }
    let counts = ["hits_lost_at_half", "hits_won_at_double", "hits_won_at_quadruple"].map(|name| client.stat(name));
    // Twice the memory would have held them all. The bounds are over six standard deviations wide.
    let misses = client.stat("get_misses");
    assert!(counts[0] > 3000 && counts[1].abs_diff(misses) < 5000 && counts[1] == counts[2], "{counts:?} for {misses}");
    let page = fetch(admin, "/metrics").1;
    let names = ["lost_total{memory=\"half\"}", "won_total{memory=\"double\"}", "won_total{memory=\"quadruple\"}"];
    assert_eq!(names.map(|name| metric(&page, &format!("cistern_node_hits_{name}")) as u64), counts);
    assert!(client.ask("cistern probe").ends_with(&format!(" {} {} {}", counts[0], counts[1], counts[2])));
    assert_eq!((client.ask("stats reset"), client.stat("hits_won_at_double")), ("RESET".into(), 0));
}
