//! Opens connections to nodes.

use std::io;
use std::net::IpAddr;

use cistern_process::tls::NODE_NAME;
use cistern_protocol::Hello;
use cistern_protocol::link::{Greeting, Peer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::Target;
use crate::shared::Shared;

const MAX_GREETING: usize = 256;

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Connects, resolving the name afresh.
pub async fn dial(shared: &Shared, address: &str) -> io::Result<Stream> {
    let stream = match shared.tuning.source_ip {
        Some(source) => connect_from(source, address).await?,
        None => TcpStream::connect(address).await?,
    };
    stream.set_nodelay(true)?;
    // Closing then drops what is unsent, so a timed-out write is not delivered minutes later.
    stream.set_zero_linger()?;
    let Some(config) = &shared.security.node_tls else { return Ok(Either::Left(stream)) };
    let name = NODE_NAME.try_into().map_err(io::Error::other)?;
    Ok(Either::Right(Box::new(Box::pin(TlsConnector::from(config.current()).connect(name, stream)).await?)))
}

async fn connect_from(source: IpAddr, address: &str) -> io::Result<TcpStream> {
    let peer = lookup_host(address).await?.find(|peer| peer.is_ipv4() == source.is_ipv4());
    let peer = peer.ok_or_else(|| io::Error::other("the node has no address of the same family as --source-ip"))?;
    let socket = if source.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind((source, 0).into())?;
    socket.connect(peer).await
}

/// Sends a command whose answer is one line, and reads it.
async fn ask(stream: &mut Stream, command: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(command).await?;
    stream.flush().await?;
    let mut line = Vec::with_capacity(MAX_GREETING);
    while !line.ends_with(b"\n") {
        if line.len() >= MAX_GREETING || stream.read_buf(&mut line).await? == 0 {
            return Err(io::Error::other("the node closed the connection, or is no memcached"));
        }
    }
    Ok(line)
}

pub async fn ping(shared: &Shared, address: &str) -> io::Result<()> {
    ask(&mut dial(shared, address).await?, b"version\r\n").await.map(drop)
}

/// Connects, fences the owner's older connection, and checks what is there, since pod addresses are reused.
pub(super) async fn open(shared: &Shared, target: &Target, hello: Hello) -> io::Result<(Stream, Peer)> {
    let mut stream = dial(shared, &target.address).await?;
    let line = ask(&mut stream, hello.to_string().as_bytes()).await?;
    match (Greeting::parse(&line), target.identity) {
        (Some(greeting), expected) if expected.is_none_or(|identity| identity == greeting.identity) => {
            Ok((stream, Peer::Cistern))
        }
        (Some(_), _) => Err(io::Error::other("the node there has other contents than the map names")),
        (None, None) if line == b"ERROR\r\n" => match &ask(&mut stream, b"mn\r\n").await?[..] {
            b"MN\r\n" => Ok((stream, Peer::Memcached)),
            _ => Err(io::Error::other("the node has no meta commands: it must be memcached 1.6 or later")),
        },
        (None, _) => {
            Err(io::Error::other(format!("the node answered {:?}", String::from_utf8_lossy(&line).trim_end())))
        }
    }
}
