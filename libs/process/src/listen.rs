//! Listening sockets.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

const BACKLOG: i32 = 4096;

/// Reads `HOST:PORT`, or `:PORT` for every interface.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Some(Ok(port)) = text.strip_prefix(':').map(str::parse) {
        return Ok(every_interface(port));
    }
    let mut found = text.to_socket_addrs().map_err(|error| format!("expected HOST:PORT or :PORT ({error})"))?;
    found.next().ok_or_else(|| "the name has no address".to_owned())
}

/// The address that takes both IPv4 and IPv6, or IPv4 alone on a kernel without IPv6.
pub fn every_interface(port: u16) -> SocketAddr {
    match Socket::new(Domain::IPV6, Type::STREAM, None) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => (Ipv4Addr::UNSPECIFIED, port).into(),
        _ => (Ipv6Addr::UNSPECIFIED, port).into(),
    }
}

/// What `[::]` listens on.
#[derive(Clone, Copy, PartialEq)]
pub enum Families {
    Both,
    OwnOnly,
}

/// A non-blocking listener.
pub fn tcp(address: SocketAddr) -> io::Result<TcpListener> {
    tcp_for(address, Families::Both)
}

pub fn tcp_for(address: SocketAddr, families: Families) -> io::Result<TcpListener> {
    let socket = bound(address, families, Type::STREAM, |socket| socket.set_reuse_address(true))?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// A non-blocking socket that shares its port with this process's other threads.
pub fn udp(address: SocketAddr, families: Families) -> io::Result<UdpSocket> {
    Ok(bound(address, families, Type::DGRAM, |socket| socket.set_reuse_port(true))?.into())
}

fn bound(
    address: SocketAddr,
    families: Families,
    kind: Type,
    share: impl Fn(&Socket) -> io::Result<()>,
) -> io::Result<Socket> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(families == Families::OwnOnly)?;
        }
        share(&socket)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    bind().map_err(|error: io::Error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn raise_open_file_limit() -> u64 {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // The caller compares the limit in force with what it needs.
    let _ = setrlimit(Resource::Nofile, limit);
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// How many connections a process with this many workers can hold. The rest of its limit on open files is kept for
/// the admin port, listeners, event loops, etcd and the files that it reloads.
pub fn descriptors_for_connections(threads: u64) -> u64 {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    files.saturating_sub(48 + 4 * threads).max(files / 2)
}
