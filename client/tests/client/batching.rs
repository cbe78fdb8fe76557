use std::time::Duration;

use cistern_client::{Client, Config};
use futures::FutureExt;
use futures::future::join_all;

use crate::{config, read, start};

/// A page that needs a user's ten friends, five posts of each, and beside those a banner and its image.
async fn page(client: &Client) -> usize {
    let feed = async {
        let user = read(client, "user", "u").await;
        let friend = async |number| {
            let friend = read(client, &format!("{user}:friend:{number}"), &format!("f{number}")).await;
            let keys: Vec<_> = (0..5).map(|post| format!("{friend}:post:{post}")).collect();
            join_all(keys.iter().map(|key| read(client, key, "text"))).await.len()
        };
        join_all((0..10).map(friend)).await.into_iter().sum::<usize>()
    };
    let banner = async { read(client, &read(client, "banner", "image").await, "pixels").await };
    tokio::join!(feed, banner).0
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_takes_as_many_round_trips_as_its_longest_chain_of_fetches() {
    let (_node, _router, client) = start();
    assert_eq!(page(&client).await, 50);
    assert_eq!((client.stats().fills, client.stats().round_trips), (63, 6), "each level reads and then fills");
    for pages in 1..=500 {
        page(&client).await;
        assert_eq!((client.stats().hits, client.stats().round_trips), (63 * pages, 6 + 3 * pages));
    }
}

#[tokio::test]
async fn a_large_batch_goes_a_window_at_a_time_and_each_key_gets_its_own_value() {
    let (_node, router, _) = start();
    let client = Client::new(Config { max_window: 100, ..config(&router) }).unwrap();
    let keys: Vec<_> = (0..1000).map(|number| format!("key:{number}")).collect();
    join_all(keys.iter().map(|key| client.set(key, key, Duration::ZERO))).await;
    assert_eq!(join_all(keys.iter().map(|key| read(&client, key, "missed"))).await, keys);
    assert_eq!(client.stats().round_trips, 20);
}

#[tokio::test]
async fn a_cancelled_call_does_not_disturb_the_others() {
    let (_node, _router, client) = start();
    read(&client, "k", "v").await;
    assert_eq!(client.delete("k").now_or_never(), None);
    let (mut cancelled, mut kept) = (client.get::<String>("other").boxed(), client.get::<String>("k").boxed());
    assert_eq!((cancelled.as_mut().now_or_never(), kept.as_mut().now_or_never()), (None, None));
    let _ = cancelled.now_or_never();
    assert_eq!(kept.await, Ok(Some("v".to_owned())));
}
