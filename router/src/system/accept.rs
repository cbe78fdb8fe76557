//! Accepts connections, up to the limit, and deals them to the workers in turn.

use std::cell::Cell;
use std::io::Write;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cistern_process::listen;
use futures::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tracing::{debug, warn};

use crate::core::{Board, Stage};
use crate::serve::Door;

/// How soon to try again when the process is out of file descriptors.
const RETRY: Duration = Duration::from_millis(100);

pub struct Listener {
    pub socket: std::net::TcpListener,
    pub cluster: String,
    /// Its clients are another cluster's, and are sent back when that cluster returns to service.
    pub guests: bool,
}

/// A connection on its way to a worker. It counts towards the limit until it is dropped.
pub struct Arrival {
    pub stream: Option<TcpStream>,
    pub door: Door,
    board: Arc<Board>,
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.board.connections.fetch_sub(1, SeqCst);
    }
}

/// How many clients there are descriptors for, once each thread has one for each slot and for the slot's successor.
fn places(board: &Board) -> u64 {
    let threads = board.settings.threads as u64;
    let slots = |map: &cistern_servermap::ServerMap| map.pools.iter().map(|pool| pool.slots().count() as u64).sum();
    let links = 2 * threads * board.world().map.as_deref().map_or(0, slots);
    let files = listen::descriptors_for_connections(threads);
    board.settings.max_connections.min(files.saturating_sub(links).max(files / 4))
}

/// Runs until the router drains, and has taken the connections that the kernel had accepted for it by then.
pub async fn accept(board: Arc<Board>, listeners: Vec<Listener>, inboxes: Vec<mpsc::Sender<Arrival>>) {
    let (turn, limit) = (Cell::new(0), Cell::new((0, 0)));
    let admit = async |mut stream: TcpStream, door: &Door| {
        debug!(peer = ?stream.peer_addr().ok(), "accepted a connection");
        if limit.get().0 != board.changes() {
            let (before, places) = (limit.get().1, places(&board));
            limit.set((board.changes(), places));
            if places < board.settings.max_connections && places != before {
                warn!(connections = places, "the limit on open files allows fewer clients than --max-connections");
            }
        }
        if board.connections.load(SeqCst) >= limit.get().1 {
            board.rejected_connections.fetch_add(1, SeqCst);
            // If the client has gone, there is no one to tell.
            let _ = stream.write(b"ERROR Too many open connections\r\n");
            return;
        }
        board.connections.fetch_add(1, SeqCst);
        let arrival = Arrival { stream: Some(stream), door: door.clone(), board: board.clone() };
        // A worker that has stopped drops the connection.
        let _ = inboxes[turn.replace(turn.get() + 1) % inboxes.len()].send(arrival).await;
    };
    let accept_on = async |Listener { socket, cluster, guests }| {
        let (listener, door) =
            (TcpListener::from_std(socket).expect("a listening socket can be registered"), Door { cluster, guests });
        loop {
            let accepted = tokio::select! {
                biased;
                () = board.reached_stage(Stage::Draining) => break,
                accepted = listener.accept() => accepted,
            };
            match accepted.and_then(|(stream, _)| stream.into_std()) {
                Ok(stream) => admit(stream, &door).await,
                Err(error) => {
                    warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
        let Ok(listener) = listener.into_std() else { return };
        let waiting: Vec<_> = listener.incoming().map_while(Result::ok).collect();
        drop(listener);
        for stream in waiting.into_iter().filter(|stream| stream.set_nonblocking(true).is_ok()) {
            admit(stream, &door).await;
        }
    };
    join_all(listeners.into_iter().map(accept_on)).await;
}
