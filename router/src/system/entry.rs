//! Takes a new client through TLS and its password, and hands it to a worker.

use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tracing::debug;

use super::accept::Arrival;
use super::security::{ENTRY_TIME, Security, await_password};
use crate::serve::{Door, Visitor, Worker};

/// The kernel holds no more than this of a reply that it has not begun to send. It counts against the pod's memory too.
const UNSENT_IN_KERNEL: u32 = 128 << 10;
/// What TLS may hold of a reply, encrypted, for a client that is not reading.
const UNSENT_IN_TLS: usize = 16 << 10;

impl Visitor for TcpStream {
    fn has_hung_up(&self) -> bool {
        self.ready(Interest::READABLE).now_or_never().is_some_and(|ready| ready.map_or(true, |it| it.is_read_closed()))
    }

    fn reset_on_close(&self) {
        // It fails only if the connection has gone already.
        let _ = self.set_zero_linger();
    }
}

impl Visitor for TlsStream<TcpStream> {
    fn has_hung_up(&self) -> bool {
        self.get_ref().0.has_hung_up()
    }

    fn reset_on_close(&self) {
        self.get_ref().0.reset_on_close();
    }
}

pub async fn admit(worker: Rc<Worker>, security: Arc<Security>, mut arrival: Arrival) {
    let served = async {
        let stream = TcpStream::from_std(arrival.stream.take().expect("an arrival has a stream"))?;
        stream.set_nodelay(true)?;
        // A client on a dead machine never closes its connections.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        #[cfg(target_os = "linux")]
        SockRef::from(&stream).set_tcp_notsent_lowat(UNSENT_IN_KERNEL)?;
        let (door, address) = (arrival.door.clone(), stream.peer_addr()?.ip());
        let Some(config) = &security.client_tls else { return serve(&worker, &security, stream, door, address).await };
        // Boxed, so that a plaintext connection's task has no room set aside for TLS.
        Box::pin(async {
            let acceptor = TlsAcceptor::from(config.current());
            let handshake = acceptor.accept_with(stream, |connection| connection.set_buffer_limit(Some(UNSENT_IN_TLS)));
            serve(&worker, &security, timeout(ENTRY_TIME, handshake).await??, door, address).await
        })
        .await
    };
    if let Err(error) = served.await {
        debug!(%error, "a client's connection failed");
    }
}

async fn serve(
    worker: &Worker,
    security: &Security,
    mut stream: impl Visitor,
    door: Door,
    address: IpAddr,
) -> io::Result<()> {
    let mut input = Vec::new();
    if let Some(passwords) = &security.passwords {
        let Some(rest) = Box::pin(await_password(&mut stream, passwords)).await? else {
            return Box::pin(turn_away(stream)).await;
        };
        input = rest;
    }
    worker.serve(stream, door, address, input).await
}

/// Closing with input unread would reset the connection, and lose the answer that says why.
async fn turn_away(mut stream: impl Visitor) -> io::Result<()> {
    let part = async {
        tokio::io::AsyncWriteExt::shutdown(&mut stream).await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.map(drop)
    };
    timeout(Duration::from_millis(500), part).await.unwrap_or(Ok(()))
}
