//! The library against real routers and nodes. Remote markers need a database, and are tested with the invalidator.

mod batching;
mod cancellation;
mod deadlines;
mod look_aside;
mod security;
#[cfg(feature = "udp")]
mod udp;

use std::time::Duration;

use cistern_client::{Client, Config, Fill};
use cistern_harness::Server;

/// Long enough for a busy machine.
const PATIENCE: Duration = Duration::from_secs(30);

fn config(router: &Server) -> Config {
    Config { timeout: PATIENCE, lease_wait: PATIENCE, ..Config::new(router.address.to_string()) }
}

/// A node, its router, and a client of that.
fn start() -> (Server, Server, Client) {
    let node = Server::node(&[]);
    let router = Server::standalone_router(&[node.address], &[], &["--timeout=30s"]);
    let client = Client::new(config(&router)).unwrap();
    (node, router, client)
}

/// A look-aside read whose loader gives `loaded`.
async fn read(client: &Client, key: &str, loaded: &str) -> String {
    client.get_or_fill(key, Fill::default(), async |_| Ok::<_, ()>(loaded.to_owned())).await.unwrap()
}
