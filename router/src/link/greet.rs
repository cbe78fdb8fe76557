//! The first words on a connection to a node.

use std::io;
use std::time::Duration;

use cistern_protocol::Hello;
use cistern_protocol::link::{Greeting, Peer};
use futures::FutureExt;
use futures::future::select_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Target;
use super::side::Traits;
use crate::host::{Host, Stream};

const MAX_GREETING: usize = 256;
const MAX_SETTINGS: usize = 16 << 10;
/// What memcached has by default.
const USUAL_MEMORY: u64 = 64 << 20;
/// How many further time-outs a connection to an old server has to open. It may be far away, and a proxy is dialled
/// three times before it is known.
const OLD_SERVERS_GRACE: u32 = 5;

pub(super) struct Opened {
    pub stream: Box<dyn Stream>,
    pub peer: Peer,
    /// The node's clock, if it takes stamps.
    pub clock: Option<u64>,
    pub traits: Traits,
}

/// Sends a command whose answer is one line, and reads it.
pub async fn ask(stream: &mut Box<dyn Stream>, command: &[u8]) -> io::Result<Vec<u8>> {
    ask_until(stream, command, b"\n", MAX_GREETING).await
}

async fn ask_until(stream: &mut Box<dyn Stream>, command: &[u8], end: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    stream.write_all(command).await?;
    stream.flush().await?;
    let mut answer = Vec::with_capacity(limit);
    while !answer.ends_with(end) {
        if answer.len() >= limit || stream.read_buf(&mut answer).await? == 0 {
            return Err(io::Error::other("the node closed the connection, or is no memcached"));
        }
    }
    Ok(answer)
}

/// A proxy in a stock memcached's place may not give its settings, and is taken to have the defaults.
async fn traits(stream: &mut Box<dyn Stream>) -> io::Result<Traits> {
    let settings = ask_until(stream, b"stats settings\r\nmn\r\n", b"MN\r\n", MAX_SETTINGS).await?;
    let settings = String::from_utf8_lossy(&settings);
    let bytes = settings.lines().find_map(|line| line.strip_prefix("STAT maxbytes ")?.parse().ok());
    Ok(Traits { bytes: bytes.unwrap_or(USUAL_MEMORY), lacks_cas: settings.contains("STAT cas_enabled no") })
}

/// Connects, fences the owner's older connection, and checks what is there, since pod addresses are reused.
pub(super) async fn open(host: &dyn Host, target: &Target, hello: Hello) -> io::Result<Opened> {
    if let Some(server) = &target.old_server {
        let (stream, peer) = server.open(host, &target.address).await?;
        return Ok(Opened { stream, peer, clock: None, traits: Traits::default() });
    }
    let mut stream = host.dial(&target.address).await?;
    let line = ask(&mut stream, hello.to_string().as_bytes()).await?;
    match (Greeting::parse(&line), target.identity) {
        (Some(greeting), expected) if expected.is_none_or(|identity| identity == greeting.identity) => {
            Ok(Opened { stream, peer: greeting.peer(), clock: greeting.clock, traits: Traits::default() })
        }
        (Some(_), _) => Err(io::Error::other("the node there has other contents than the map names")),
        (None, None) if line == b"ERROR\r\n" => match &ask(&mut stream, b"mn\r\n").await?[..] {
            b"MN\r\n" => Ok(Opened { traits: traits(&mut stream).await?, stream, peer: Peer::Memcached, clock: None }),
            _ => Err(io::Error::other("the node has no meta commands: it must be memcached 1.6 or later")),
        },
        (None, _) => {
            Err(io::Error::other(format!("the node answered {:?}", String::from_utf8_lossy(&line).trim_end())))
        }
    }
}

/// Waits longer for an attempt to [`open`] that has had one time-out already. `None` if it has not ended by then.
///
/// An old server's attempt may be stuck behind a fault that is over, and this router would then be the only one not to
/// reach the server. So fresh attempts start beside it, as often as they would for a node.
pub(super) async fn persist(
    host: &(dyn Host + 'static),
    target: &Target,
    hello: Hello,
    timeout: Duration,
    attempt: impl Future<Output = io::Result<Opened>>,
) -> Option<io::Result<Opened>> {
    if target.old_server.is_none() {
        return host.within(timeout, attempt).await;
    }
    let after = |timeouts| host.sleep(timeout * timeouts).then(move |()| open(host, target, hello)).boxed_local();
    let attempts = (1..OLD_SERVERS_GRACE).step_by(2).map(after).chain([attempt.boxed_local()]);
    host.within(timeout * OLD_SERVERS_GRACE, select_all(attempts)).await.map(|(opened, ..)| opened)
}
