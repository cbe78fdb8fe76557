//! Connections to an old server that a pool is adopting: how one is opened, and how many are open.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use cistern_protocol::link::{META_SINCE, Peer};
use cistern_protocol::{Mode, Op, Store};
use cistern_servermap::hash::literal_hash;
use cistern_servermap::{Dials, Fleet, FleetTls};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, ReadBuf};

use super::greet::ask;
use crate::host::{Host, Stream};

/// What tells a memcached from a proxy, and an old one from a new. A memcached answers each with a line. They are sent
/// together, since the server may be far away.
const QUESTIONS: &[u8] = b"version\r\nstats proxy\r\nmg cistern:health E1\r\n";
const MAX_ANSWERS: u64 = 1 << 10;

/// A router's connections to old servers. What a server counts beyond all routers' is its other clients.
#[derive(Clone, Debug, Default)]
pub struct Connections(Arc<Mutex<BTreeMap<String, Dials>>>);

impl Connections {
    pub fn by_address(&self) -> BTreeMap<String, Dials> {
        self.0.lock().clone()
    }

    pub fn to(&self, address: &str) -> Dials {
        self.0.lock().get(address).copied().unwrap_or_default()
    }

    /// Forgets the servers that have no open connection, and that `is_used` refuses.
    pub fn retain(&self, is_used: impl Fn(&str) -> bool) {
        self.0.lock().retain(|address, dials| dials.open > 0 || is_used(address));
    }
}

/// A router has only one.
impl PartialEq for Connections {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// A connection that was given up with stores on it. A node would close it when told to. An old server cannot be told,
/// and still runs them if they arrive.
pub struct Abandoned {
    pub stream: Box<dyn Stream>,
    pub address: String,
    pub stores: Vec<Unanswered>,
    /// Whether the last request may have been written only in part, so that no other can follow it.
    pub is_cut_short: bool,
}

/// A request that would put a value on an old server if it ran late.
pub struct Unanswered {
    pub key: Box<[u8]>,
    /// The hash of the value, if that is what the item would then hold.
    digest: Option<u64>,
}

impl Unanswered {
    /// `None` for an op that does no harm when it is late. A fill does none, since it compares.
    pub fn of(key: &[u8], op: &Op, value: &[u8]) -> Option<Self> {
        let digest = match op {
            Op::Store(Store { compare: None, mode: Mode::Append | Mode::Prepend, .. }) | Op::Count(_) => None,
            Op::Store(Store { compare: None, .. }) => Some(literal_hash(value)),
            _ => return None,
        };
        Some(Self { key: key.into(), digest })
    }

    pub fn can_be_recognised(&self) -> bool {
        self.digest.is_some()
    }

    pub fn would_store(&self, value: &[u8]) -> bool {
        self.digest == Some(literal_hash(value))
    }
}

/// How to reach the servers of one fleet.
#[derive(Clone, Debug, PartialEq)]
pub struct OldServer {
    tls: Option<FleetTls>,
    assumed_ttl: u32,
    connections: Connections,
}

impl OldServer {
    pub fn of(fleet: &Fleet, connections: &Connections) -> Self {
        Self { tls: fleet.tls.clone(), assumed_ttl: fleet.assumed_ttl, connections: connections.clone() }
    }

    async fn dial(&self, host: &dyn Host, address: &str) -> io::Result<Box<dyn Stream>> {
        let stream = host.dial_old_server(address, self.tls.as_ref()).await?;
        *self.connections.0.lock().entry(address.to_owned()).or_default() += Dials { open: 1, ever: 1 };
        Ok(Box::new(Counted { stream, address: address.to_owned(), connections: self.connections.clone() }))
    }

    /// Connects, and finds out what the server speaks without changing anything on it.
    pub async fn open(&self, host: &dyn Host, address: &str) -> io::Result<(Box<dyn Stream>, Peer)> {
        let mut stream = self.dial_and_read(host, address).await?;
        // A proxy may show itself by closing the connection. So does a server that restarts, but not twice.
        for _ in 0..2 {
            if let Some(peer) = self.as_memcached(&mut stream).await {
                return Ok((stream, peer));
            }
            stream = self.dial_and_read(host, address).await?;
        }
        Ok((stream, Peer::Classic { assumed_ttl: self.assumed_ttl, is_server: false }))
    }

    /// `None` for a proxy, whose connection is then of no further use.
    async fn as_memcached(&self, stream: &mut Box<dyn Stream>) -> Option<Peer> {
        stream.write_all(QUESTIONS).await.and(stream.flush().await).ok()?;
        let mut answers = BufReader::new(stream.take(MAX_ANSWERS));
        let mut answer = async || {
            let mut line = Vec::new();
            answers.read_until(b'\n', &mut line).await.ok()?;
            line.ends_with(b"\n").then_some(line)
        };
        let release = release_in(&answer().await?)?;
        // twemproxy 0.5 passes `version` on to a server, and closes at this. memcached's own proxy has figures for it.
        answer().await.filter(|line| !line.starts_with(b"STAT"))?;
        let classic = Peer::Classic { assumed_ttl: self.assumed_ttl, is_server: true };
        Some(match &answer().await?[..] {
            _ if release < META_SINCE => classic,
            b"EN\r\n" => Peer::Adopted { sets_cas: true },
            b"ERROR\r\n" => classic,
            _ => Peer::Adopted { sets_cas: false },
        })
    }

    /// Connects, and checks that the server takes a read.
    async fn dial_and_read(&self, host: &dyn Host, address: &str) -> io::Result<Box<dyn Stream>> {
        let mut stream = self.dial(host, address).await?;
        let line = ask(&mut stream, b"get cistern:health\r\n").await.map_err(|error| {
            let hint = if self.tls.is_some() { "a client's certificate" } else { "TLS or SASL" };
            io::Error::other(format!("it did not answer a get, and may want {hint}: {error}"))
        })?;
        // A proxy says so for the keys of a server that is down, and serves the rest.
        if line == b"END\r\n" || line.starts_with(b"SERVER_ERROR") {
            return Ok(stream);
        }
        Err(io::Error::other(format!("it answered a get with {:?}", String::from_utf8_lossy(&line).trim_end())))
    }
}

/// The numbers in memcached's `VERSION 1.6.38`. mcrouter gives its name there.
fn release_in(line: &[u8]) -> Option<[u32; 3]> {
    let mut numbers = str::from_utf8(line).ok()?.strip_prefix("VERSION ")?.split(|it: char| !it.is_ascii_digit());
    let mut next = || numbers.next()?.parse().ok();
    Some([next()?, next()?, next()?])
}

struct Counted {
    stream: Box<dyn Stream>,
    address: String,
    connections: Connections,
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let Some(dials) = self.connections.0.lock().get_mut(&self.address) {
            dials.open -= 1;
        }
    }
}

impl AsyncRead for Counted {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, into)
    }
}

impl AsyncWrite for Counted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_memcached_has_a_release() {
        assert_eq!(release_in(b"VERSION 1.6.38\r\n"), Some([1, 6, 38]));
        assert_eq!(release_in(b"VERSION 1.5.6 Ubuntu\r\n"), Some([1, 5, 6]));
        for proxy in ["VERSION mcrouter 0.41.0\r\n", "SERVER_ERROR Connection refused\r\n", "ERROR\r\n"] {
            assert_eq!(release_in(proxy.as_bytes()), None);
        }
    }
}
