//! The listening sockets.

use std::fs::{self, Permissions};
use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use cistern_process::listen;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tracing::warn;

use crate::config::{Config, Endpoint, Protocol};

/// Names a file in which memcached lists its ports, for those who start it with `-p -1`.
const PORT_FILE: &str = "MEMCACHED_PORT_FILENAME";

pub(in crate::server) struct Listener {
    pub socket: Socket,
    pub protocol: Protocol,
}

/// Those on the network are bound apart from the rest of the start, while the process may still be root.
pub struct Sockets {
    pub(in crate::server) listeners: Vec<Listener>,
    /// A socket on each address for each worker.
    pub(in crate::server) udp: Vec<Vec<UdpSocket>>,
    pub(in crate::server) admin: Option<TcpListener>,
}

impl Sockets {
    pub fn bind(config: &Config) -> Result<Self> {
        let (tcp, udp) = (config.tcp_endpoints()?, config.udp_endpoints()?);
        ensure!(
            !tcp.is_empty() || !udp.is_empty() || config.unix_socket.is_some(),
            "-p 0 with -U 0 leaves nothing to listen on"
        );
        listen::raise_open_file_limit();
        let mut sockets = Self::empty(config);
        for Endpoint { address, families, protocol } in tcp {
            let socket = Socket::from(listen::tcp_for(address, families)?);
            // A second call only changes the queue's length.
            socket.listen(config.listen_backlog)?;
            sockets.listeners.push(Listener { socket, protocol });
        }
        for Endpoint { mut address, families, .. } in udp {
            for worker in &mut sockets.udp {
                let socket = listen::udp(address, families)?;
                // If the kernel chose the port, the other workers share it.
                address = socket.local_addr()?;
                worker.push(socket);
            }
        }
        sockets.admin = config.admin.map(listen::tcp).transpose()?;
        if let Some(Err(error)) = config.socket_mark().map(|mark| sockets.mark(mark)) {
            warn!(%error, "-o sock_cookie_id has no effect: marking a socket needs CAP_NET_ADMIN");
        }
        Ok(sockets)
    }

    /// One TCP listener on a loopback port that the kernel chooses, and its address.
    pub fn on_loopback(config: &Config) -> Result<(Self, SocketAddr)> {
        let listener = listen::tcp(([127, 0, 0, 1], 0).into())?;
        let address = listener.local_addr()?;
        let listeners = vec![Listener { socket: listener.into(), protocol: config.protocol }];
        Ok((Self { listeners, ..Self::empty(config) }, address))
    }

    fn empty(config: &Config) -> Self {
        Self { listeners: Vec::new(), udp: (0..config.threads).map(|_| Vec::new()).collect(), admin: None }
    }

    /// Connections inherit their listener's mark.
    fn mark(&self, mark: u32) -> io::Result<()> {
        self.listeners.iter().try_for_each(|listener| listener.socket.set_mark(mark))?;
        self.udp.iter().flatten().try_for_each(|socket| SockRef::from(socket).set_mark(mark))
    }

    /// Makes the files, which belong to the user that the process has become.
    pub(in crate::server) fn make_files(&mut self, config: &Config) -> Result<()> {
        if let Some(path) = &config.unix_socket {
            let socket = unix(path, config).with_context(|| format!("cannot listen on {}", path.display()))?;
            self.listeners.push(Listener { socket, protocol: config.protocol });
        } else if let Some(path) = std::env::var_os(PORT_FILE) {
            self.list_ports(path.as_ref()).with_context(|| format!("cannot write {PORT_FILE}, {}", path.display()))?;
        }
        Ok(())
    }

    pub(in crate::server) fn tcp_addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().filter_map(|listener| listener.socket.local_addr().ok()?.as_socket()).collect()
    }

    fn list_ports(&self, path: &Path) -> io::Result<()> {
        let tcp = self.listeners.iter().map(|listener| ("TCP", SockRef::from(&listener.socket)));
        let mut lines = String::new();
        for (transport, socket) in tcp.chain(self.udp[0].iter().map(|socket| ("UDP", SockRef::from(socket)))) {
            let Some(address) = socket.local_addr()?.as_socket() else { continue };
            for (family, served) in [("INET", address.is_ipv4() || !socket.only_v6()?), ("INET6", address.is_ipv6())] {
                lines.extend(served.then(|| format!("{transport} {family}: {}\n", address.port())));
            }
        }
        // Its reader waits for the name to appear.
        let draft = path.with_added_extension("lck");
        fs::write(&draft, lines)?;
        fs::rename(draft, path)
    }
}

fn unix(path: &Path, config: &Config) -> io::Result<Socket> {
    // The last process left its socket behind. Any other kind of file stays, and fails the bind.
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // No one can connect before `listen`.
    fs::set_permissions(path, Permissions::from_mode(config.unix_mask))?;
    socket.listen(config.listen_backlog)?;
    Ok(socket)
}
