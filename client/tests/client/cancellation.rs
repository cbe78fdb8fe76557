//! A read that ends early gives its lease back. The node's leases here outlast the tests, so none merely lapses.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use cistern_client::{Client, Config, Fill, Role};
use cistern_harness::Server;
use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{sleep, timeout};

use crate::{PATIENCE, config, read};

fn start() -> (Server, Server) {
    let node = Server::node(&["--lease-seconds=600"]);
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=30s"]);
    (node, router)
}

async fn never_loads(client: &Client, key: &str) -> Result<String, ()> {
    client.get_or_fill(key, Fill::default(), |_| pending()).await
}

/// Drives `work` until the node has granted this many leases.
async fn until_granted(node: &Server, leases: u64, work: impl Future + Unpin) {
    let granted = async {
        while node.client().stat("lease_grants") < leases {
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        _ = work => panic!("the loader does not end"),
        result = timeout(PATIENCE, granted) => result.unwrap(),
    }
}

/// Polls `work` when it is woken, this many times. Returns whether it ended.
async fn poll_times(mut work: Pin<Box<impl Future>>, mut times: usize) -> bool {
    poll_fn(|context| {
        times -= 1;
        match work.as_mut().poll(context) {
            Poll::Pending if times > 0 => Poll::Pending,
            polled => Poll::Ready(polled.is_ready()),
        }
    })
    .await
}

/// Another reader, which would wait for a lease that is held, gets the key filled.
async fn assert_free(router: &Server, key: &str) {
    let other = Client::new(config(router)).unwrap();
    read(&other, key, "v").await;
    assert_eq!(other.stats().fills + other.stats().hits, 1, "the lease on {key} was kept");
}

#[tokio::test]
async fn a_read_that_is_dropped_at_any_await_leaves_no_lease() {
    let (_node, router) = start();
    for (role, loaded) in [(Role::Primary, Ok("v")), (Role::Replica, Ok("v")), (Role::Primary, Err(()))] {
        let client = Client::new(Config { role, ..config(&router) }).unwrap();
        for polls in 1.. {
            let key = format!("{role:?}:{}:{polls}", loaded.is_ok());
            let load = async |_| {
                tokio::task::yield_now().await;
                loaded.map(String::from)
            };
            let ended = poll_times(Box::pin(client.get_or_fill(&key, Fill::default(), load)), polls).await;
            // A `lease-get` that was on its way goes first, so that there is a lease to give back.
            sleep(Duration::from_millis(10)).await;
            assert_free(&router, &key).await;
            if ended {
                assert!(polls > 5);
                break;
            }
        }
    }
}

#[tokio::test]
async fn a_batch_that_is_dropped_while_it_loads_gives_back_every_lease() {
    let (node, router) = start();
    let (client, keys) = (Client::new(config(&router)).unwrap(), Vec::from_iter((0..300).map(|n| format!("k{n}"))));
    until_granted(&node, 300, join_all(keys.iter().map(|key| never_loads(&client, key))).boxed()).await;
    drop(client);
    for key in &keys {
        assert_free(&router, key).await;
    }
}

#[tokio::test]
async fn a_read_that_is_dropped_before_its_round_begins_takes_no_lease() {
    let (node, router) = start();
    let client = Client::new(config(&router)).unwrap();
    let mut kept = read(&client, "kept", "v").boxed();
    assert_eq!((kept.as_mut().now_or_never(), never_loads(&client, "dropped").now_or_never()), (None, None));
    assert_eq!((&*kept.await, node.client().stat("lease_grants")), ("v", 1));
}

#[tokio::test]
async fn a_loader_that_panics_leaves_no_lease() {
    let (_node, router) = start();
    let client = Client::new(config(&router)).unwrap();
    let reader =
        async move { client.get_or_fill::<String, (), _>("k", Fill::default(), async |_| panic!("a bug")).await };
    assert!(tokio::spawn(reader).await.unwrap_err().is_panic());
    assert_free(&router, "k").await;
}

#[tokio::test]
async fn a_read_that_is_dropped_outside_the_runtime_leaves_no_lease() {
    let (node, router) = start();
    let client = Client::new(config(&router)).unwrap();
    let mut reader = never_loads(&client, "k").boxed();
    until_granted(&node, 1, &mut reader).await;
    std::thread::scope(|scope| drop(scope.spawn(|| drop(reader))));
    assert_free(&router, "k").await;
}

#[tokio::test]
async fn a_lease_that_is_given_back_late_takes_no_newer_value_with_it() {
    let (node, router) = start();
    let client = Client::new(config(&router)).unwrap();
    let mut reader = never_loads(&client, "k").boxed();
    until_granted(&node, 1, &mut reader).await;
    router.client().set("k", "newer");
    drop(reader);
    let given_back = async {
        while router.client().stat("cmd_delete") == 0 {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(PATIENCE, given_back).await.unwrap();
    assert_eq!(router.client().get("k").unwrap(), "newer");
}
