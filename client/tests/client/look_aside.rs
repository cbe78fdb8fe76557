use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use cistern_client::{Client, Config, Error, Fill, WriteError};

use crate::{config, read, start};

#[tokio::test]
async fn a_miss_is_filled_with_its_ttl_and_a_write_invalidates_it() {
    let (node, _router, client) = start();
    for (seconds, key) in [(600, "soon"), (90 * 86400, "late")] {
        client.get_or_fill(key, Fill::for_seconds(seconds), async |_| Ok::<_, ()>("first".to_owned())).await.unwrap();
        let left: u64 = node.client().ask(&format!("mg {key} t"))[4..].parse().unwrap();
        assert!(left.abs_diff(seconds) < 60, "{left}");
    }
    assert_eq!(read(&client, "soon", "second").await, "first");
    let written = client.write(&["soon"], async |comment| Ok::<_, ()>(comment)).await.unwrap();
    assert_eq!((&*written.value, written.cache_error), ("/* cistern:invalidate soon */", None));
    assert_eq!(read(&client, "soon", "second").await, "second");

    assert!(matches!(client.write(&["soon"], async |_| Err::<(), _>(7)).await, Err(WriteError::Database(7))));
    assert_eq!(client.get::<String>("soon").await, Ok(None), "a write that failed may have committed");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_herd_of_readers_loads_once() {
    static LOADS: AtomicU32 = AtomicU32::new(0);
    let (_node, _router, client) = start();
    let reader = |client: Client| async move {
        let load = |_| async {
            while client.stats().waits < 49 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            Ok::<_, ()>(LOADS.fetch_add(1, Relaxed))
        };
        client.get_or_fill("hot", Fill::default(), load).await
    };
    for task in Vec::from_iter((0..50).map(|_| tokio::spawn(reader(client.clone())))) {
        assert_eq!(task.await.unwrap(), Ok(0));
    }
    assert_eq!(LOADS.load(Relaxed), 1);
}

#[tokio::test]
async fn while_another_reader_holds_the_lease_one_takes_the_stale_value_or_waits_and_then_loads_without_filling() {
    let (node, router, client) = start();
    read(&client, "k", "stale").await;
    client.delete("k").await.unwrap();
    node.client().lease_get("k").unwrap_err();
    let stale = client.get_or_fill("k", Fill::default().or_stale(), async |_| Ok::<_, ()>("fresh".to_owned())).await;
    assert_eq!((stale.unwrap().as_str(), client.stats().stale_hits), ("stale", 1));

    let impatient = Client::new(Config { lease_wait: Duration::from_millis(20), ..config(&router) }).unwrap();
    assert_eq!(read(&impatient, "k", "fresh").await, "fresh");
    assert_eq!(node.client().get("k"), None);
}

#[tokio::test]
async fn a_loader_that_fails_or_a_value_that_is_too_large_fills_nothing_and_frees_the_lease() {
    let (_node, _router, client) = start();
    assert_eq!(client.get_or_fill("k", Fill::default(), async |_| Err::<String, _>("down")).await, Err("down"));
    let noise: String = std::iter::repeat_with(fastrand::alphanumeric).take(2 << 20).collect();
    assert_eq!(read(&client, "k", &noise).await.len(), noise.len());
    assert_eq!(read(&client, "k", "up").await, "up");
    let stats = client.stats();
    assert_eq!((stats.waits, stats.fills, stats.errors), (0, 1, 1));
}

#[tokio::test]
async fn after_a_cache_error_the_value_is_loaded_and_not_filled() {
    let (node, mut router, client) = start();
    router.kill();
    let load = async |_| {
        router.restart();
        Ok::<_, ()>(())
    };
    client.get_or_fill("k", Fill::default(), load).await.unwrap();
    assert_eq!((node.client().get("k"), client.stats().errors), (None, 1));

    // A connection to a router that has been replaced costs no error.
    read(&client, "k", "v").await;
    router.restart();
    assert_eq!((read(&client, "k", "other").await.as_str(), client.stats().errors), ("v", 1));
}

#[tokio::test]
async fn a_read_that_the_router_has_no_node_for_is_loaded_and_counted_as_an_error() {
    let (mut node, _router, client) = start();
    node.kill();
    assert_eq!(read(&client, "k", "v").await, "v");
    assert_eq!((client.stats().fills, client.stats().errors), (0, 1));
}

#[tokio::test]
async fn a_router_that_hangs_shrinks_the_window_and_the_next_call_goes_to_another() {
    let (node, mut first, _) = start();
    let mut second = cistern_harness::Server::standalone_router(&[node.address], &[], &["--timeout=30s"]);
    second.kill();
    let routers = format!("{},{}", first.address, second.address);
    let client = Client::new(Config { routers, timeout: Duration::from_secs(2), ..config(&first) }).unwrap();
    read(&client, "k", "v").await;
    let window = client.stats().window;
    second.restart();
    first.freeze();
    assert_eq!(client.get::<String>("k").await, Err(Error::Timeout));
    assert_eq!(client.stats().window, window / 2);
    assert_eq!(client.get("k").await, Ok(Some("v".to_owned())));
}

#[tokio::test]
async fn values_are_typed_and_large_ones_are_compressed() {
    let (node, _router, client) = start();
    let large = vec![(7_u32, Some("text".to_owned())); 1000];
    client.set("large", &large, Duration::ZERO).await.unwrap();
    assert_eq!(client.get("large").await, Ok(Some(large)));
    let head = node.client().ask("mg large f s");
    assert!(head.strip_prefix("HD f8 s").unwrap().parse::<u32>().unwrap() < 1000, "{head}");

    client.set("small", &[1, 2], Duration::ZERO).await.unwrap();
    assert_eq!(node.client().get("small").unwrap(), "[1,2]");
    assert!(matches!(client.get::<String>("small").await, Err(Error::Value(_))));
    assert_eq!(read(&client, "small", "retyped").await, "retyped");
    assert_eq!(node.client().get("small").unwrap(), "\"retyped\"");
}

#[tokio::test]
async fn a_bad_key_never_reaches_the_wire_or_the_database() {
    let (_node, _router, client) = start();
    for key in ["", "a b", "a\r\nversion", &"k".repeat(251)] {
        assert_eq!(client.delete(key).await, Err(Error::Key(key.to_owned())));
        assert_eq!(read(&client, key, "loaded").await, "loaded");
        let written = client.write::<(), (), _>(&[key], async |_| panic!("the write must not run")).await;
        assert!(matches!(written, Err(WriteError::Key(_))));
    }
    assert_eq!(client.stats().round_trips, 0);
    assert!(matches!(Client::new(Config::new("no-port")), Err(Error::Config(_))));
}
