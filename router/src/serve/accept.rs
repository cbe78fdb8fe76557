//! Accepts connections, up to the limit, and deals them to the workers in turn.

use std::cell::Cell;
use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tracing::{debug, warn};

use crate::Listener;
use crate::shared::{Shared, Stage};

/// How soon to try again when the process is out of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

/// A connection on its way to a worker. It counts towards the limit until it is dropped.
pub struct Arrival {
    pub stream: Option<TcpStream>,
    pub cluster: String,
    pub guest: bool,
    shared: Arc<Shared>,
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.shared.connections.fetch_sub(1, Relaxed);
    }
}

pub async fn accept(shared: Arc<Shared>, listeners: Vec<Listener>, inboxes: Vec<mpsc::Sender<Arrival>>) {
    let turn = Cell::new(0);
    let accept_on = async |Listener { socket, cluster, guests }| {
        let listener = TcpListener::from_std(socket).expect("a listening socket can be registered");
        loop {
            let mut stream = match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
                Ok(stream) => stream,
                Err(error) => {
                    warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(RETRY).await;
                    continue;
                }
            };
            debug!(peer = ?stream.peer_addr().ok(), "accepted a connection");
            if shared.connections.load(Relaxed) >= shared.tuning.max_connections {
                // If the client has gone, there is no one to tell.
                let _ = stream.write(b"ERROR Too many open connections\r\n");
                continue;
            }
            shared.connections.fetch_add(1, Relaxed);
            let arrival =
                Arrival { stream: Some(stream), cluster: cluster.clone(), guest: guests, shared: shared.clone() };
            // A worker that has stopped drops the connection.
            let _ = inboxes[turn.replace(turn.get() + 1) % inboxes.len()].send(arrival).await;
        }
    };
    let mut worlds = shared.world.subscribe();
    tokio::select! {
        _ = join_all(listeners.into_iter().map(accept_on)) => {}
        _ = worlds.wait_for(|world| world.stage >= Stage::Draining) => {}
    }
}
