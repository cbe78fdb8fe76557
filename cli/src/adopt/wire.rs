//! A connection to an old server, on which every wait and every line has a limit.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use anyhow::Result;
use cistern_hashings::Server;
use cistern_process::tls;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, lookup_host};
use tokio_rustls::TlsConnector;

/// For a look-up, a connection, a handshake, or one line of an answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The longest line that memcached sends is a dump's, with a key of 250 bytes that are each written as three.
const MAX_LINE: u64 = 4096;
/// `version` in the binary protocol, which memcached answers even before a client has given its password.
const BINARY_VERSION: [u8; 24] = *b"\x80\x0b\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
const BINARY_RESPONSE: u8 = 0x81;

#[derive(Debug)]
pub enum Fault {
    /// It may be back later.
    Down(String),
    Closed,
    /// It answers, in a way that routers could not use either.
    Unusable(String),
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Down(cause) => write!(out, "is down: {cause}"),
            Self::Closed => write!(out, "closed the connection"),
            Self::Unusable(cause) => out.write_str(cause),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => {
                Self::Unusable(format!("cannot be trusted ({error}). Check --tls-ca and --tls-server-name"))
            }
            Some(rustls::Error::AlertReceived(_)) => {
                Self::Unusable(format!("refused the handshake ({error}). Check --tls-cert and --tls-key"))
            }
            Some(_) => Self::Unusable(format!("does not seem to speak TLS ({error}). Try without --tls-ca")),
            None if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => Self::Closed,
            None => Self::Down(error.to_string()),
        }
    }
}

async fn timely<T>(what: &str, wait: impl Future<Output = io::Result<T>>) -> Result<T, Fault> {
    let late = |_| Fault::Down(format!("no {what} within {} s", TIMEOUT.as_secs()));
    Ok(tokio::time::timeout(TIMEOUT, wait).await.map_err(late)??)
}

#[derive(Clone)]
pub struct Tls {
    config: Arc<ClientConfig>,
    /// The default is each server's host.
    name: Option<String>,
}

impl Tls {
    pub fn load(ca: &Path, identity: Option<(&Path, &Path)>, name: Option<String>) -> Result<Self> {
        Ok(Self { config: tls::client_once(ca, identity)?, name })
    }
}

/// Where a server is, and how to talk to it.
pub struct Endpoint {
    pub host: String,
    pub addresses: Vec<SocketAddr>,
    tls: Option<Tls>,
}

impl Endpoint {
    pub async fn resolve(server: &Server, tls: Option<Tls>) -> Result<Self, Fault> {
        let addresses = timely("address for its name", lookup_host(&server.address)).await?.collect();
        Ok(Self { host: server.host().to_owned(), addresses, tls })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    async fn socket(&self) -> Result<TcpStream, Fault> {
        timely("connection", TcpStream::connect(&self.addresses[..])).await
    }

    pub async fn connect(&self) -> Result<Wire, Fault> {
        let socket = self.socket().await?;
        let Some(Tls { config, name }) = &self.tls else { return Ok(Wire(BufReader::new(Box::new(socket)))) };
        let name = name.as_ref().unwrap_or(&self.host);
        let name = ServerName::try_from(name.clone())
            .map_err(|_| Fault::Unusable(format!("cannot be checked for the name {name}. Check --tls-server-name")))?;
        match timely("answer", TlsConnector::from(config.clone()).connect(name, socket)).await {
            Ok(stream) => Ok(Wire(BufReader::new(Box::new(stream)))),
            Err(Fault::Closed) => {
                Err(Fault::Unusable("closed the connection at the TLS handshake. Does it speak TLS?".into()))
            }
            Err(Fault::Down(cause)) => Err(Fault::Down(format!("{cause} to the TLS handshake. Does it speak TLS?"))),
            Err(fault) => Err(fault),
        }
    }

    /// Begins a handshake that trusts nobody. Only a server that speaks TLS gets as far as to be refused, or to refuse.
    pub async fn speaks_tls(&self) -> bool {
        let Ok(socket) = self.socket().await else { return false };
        let Ok(peer) = socket.peer_addr() else { return false };
        let handshake = TlsConnector::from(tls::trusting_nobody()).connect(peer.ip().into(), socket);
        let Ok(Err(error)) = tokio::time::timeout(TIMEOUT, handshake).await else { return false };
        let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
        matches!(cause, Some(rustls::Error::InvalidCertificate(_) | rustls::Error::AlertReceived(_)))
    }

    pub async fn speaks_binary(&self) -> bool {
        let Ok(mut wire) = self.connect().await else { return false };
        let is_sent = wire.send(&BINARY_VERSION).await.is_ok();
        is_sent && matches!(timely("answer", wire.0.read_u8()).await, Ok(BINARY_RESPONSE))
    }
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub struct Wire(BufReader<Box<dyn Stream>>);

impl Wire {
    /// Sends a command, and returns the first line of its answer.
    pub async fn ask(&mut self, command: &str) -> Result<Vec<u8>, Fault> {
        self.send(format!("{command}\r\n").as_bytes()).await?;
        self.line().await
    }

    async fn send(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        timely("answer", self.0.write_all(bytes)).await?;
        timely("answer", self.0.flush()).await
    }

    /// The next line, without its ending.
    pub async fn line(&mut self) -> Result<Vec<u8>, Fault> {
        let mut line = Vec::new();
        let length = timely("answer", (&mut self.0).take(MAX_LINE).read_until(b'\n', &mut line)).await?;
        match line.strip_suffix(b"\n") {
            Some(line) => Ok(line.strip_suffix(b"\r").unwrap_or(line).to_vec()),
            None if (length as u64) < MAX_LINE => Err(Fault::Closed),
            None => Err(Fault::Unusable(format!("is not memcached: it sent a line of over {MAX_LINE} bytes"))),
        }
    }
}

/// The start of a server's line, for a message.
pub fn excerpt(line: &[u8]) -> String {
    String::from_utf8_lossy(line).chars().take(80).collect()
}
