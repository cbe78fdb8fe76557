//! The servers that tests start.

use std::ffi::OsString;
use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::wait::PATIENCE;
use crate::{Client, Process, binary, eventually, tool};

/// A random loopback address, with a port below the range that the kernel gives to clients.
///
/// It is tried by connecting. A listener could outlive the trial, in a child that another thread is starting.
pub fn free_address() -> SocketAddr {
    loop {
        let address = (
            Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)),
            fastrand::u16(20000..32000),
        );
        if TcpStream::connect(address).is_err() {
            return address.into();
        }
    }
}

/// A process that listens on `address`, and can be started again there.
pub struct Server {
    pub address: SocketAddr,
    process: Process,
    program: PathBuf,
    arguments: Vec<OsString>,
    /// A folder for the server's files, removed with it.
    folder: Option<TempDir>,
}

impl Server {
    /// Starts a program, and returns once it has served a connection on `address`.
    pub fn start(
        address: SocketAddr,
        program: PathBuf,
        arguments: impl IntoIterator<Item = impl Into<OsString>>,
    ) -> Self {
        let mut server = Self::spawn(address, program, arguments.into_iter().map(Into::into).collect());
        server.await_serving();
        server
    }

    fn spawn(address: SocketAddr, program: PathBuf, arguments: Vec<OsString>) -> Self {
        let process = Process::spawn(Command::new(&program).args(&arguments));
        Self { address, process, program, arguments, folder: None }
    }

    /// A `cistern-node` with two threads, unless `arguments` say otherwise.
    pub fn node(arguments: &[&str]) -> Self {
        Self::node_of(binary("cistern-node"), arguments)
    }

    pub fn memcached(arguments: &[&str]) -> Self {
        Self::node_of(tool("memcached"), &[&["-u", "root"], arguments].concat())
    }

    /// The same with another program that takes memcached's flags.
    pub fn node_of(program: PathBuf, arguments: &[&str]) -> Self {
        let address = free_address();
        let (host, port) = (address.ip().to_string(), address.port().to_string());
        let threads: &[&str] = if arguments.contains(&"-t") { &[] } else { &["-t", "2"] };
        Self::start(address, program, [&["-l", &host, "-p", &port], threads, arguments].concat())
    }

    pub fn router(arguments: &[&str]) -> Self {
        Self::router_of(binary("cistern-router"), &[], arguments)
    }

    /// The same with another program, and with these variables set.
    pub fn router_of(program: PathBuf, environment: &[String], arguments: &[&str]) -> Self {
        let address = free_address();
        let start = environment.iter().map(|name| format!("{name}=1").into()).chain([program.into_os_string()]);
        let flags = ["--listen", &address.to_string()]
            .into_iter()
            .chain(arguments.iter().copied())
            .map(OsString::from)
            .collect::<Vec<_>>();
        Self::start(address, "env".into(), start.chain(flags))
    }

    /// A router with no etcd in front of `nodes`.
    pub fn standalone_router(nodes: &[SocketAddr], gutter: &[SocketAddr], arguments: &[&str]) -> Self {
        let list = |flag, nodes: &[SocketAddr]| nodes.iter().map(|node| format!("{flag}={node}")).collect::<Vec<_>>();
        let lists = [list("--nodes", nodes), list("--gutter", gutter)].concat();
        Self::router(&lists.iter().map(String::as_str).chain(arguments.iter().copied()).collect::<Vec<_>>())
    }

    /// twemproxy in front of `nodes`. `settings` are lines of its pool's configuration, such as `hash: md5`.
    pub fn twemproxy(nodes: &[SocketAddr], settings: &[&str]) -> Self {
        let (address, stats, folder) = (free_address(), free_address(), TempDir::new().expect("a temporary folder"));
        let file = folder.path().join("twemproxy.yml");
        let settings = settings.iter().map(|line| format!("  {line}\n")).collect::<String>();
        let servers = nodes.iter().map(|node| format!("    - {node}:1\n")).collect::<String>();
        std::fs::write(&file, format!("main:\n  listen: {address}\n{settings}  servers:\n{servers}"))
            .expect("the file can be written");
        let arguments = [
            format!("--conf-file={}", file.display()),
            format!("--stats-addr={}", stats.ip()),
            format!("--stats-port={}", stats.port()),
        ];
        Self { folder: Some(folder), ..Self::start(address, tool("nutcracker"), arguments) }
    }

    /// memcached's proxy with the shortest route there is. Its worker talks to the nodes, or else an I/O thread does.
    pub fn memcached_proxy(nodes: &[SocketAddr], io_thread: bool, arguments: &[&str]) -> Self {
        let backend = |node: &SocketAddr| format!("mcp.backend('{node}', '{}', {}), ", node.ip(), node.port());
        let backends: String = nodes.iter().map(backend).collect();
        let folder = TempDir::new().expect("a temporary folder");
        let file = folder.path().join("proxy.lua");
        let script = format!(
            "function mcp_config_pools()
               return mcp.pool({{ {backends} }}, {{ iothread = {io_thread} }})
             end
             function mcp_config_routes(pool)
               local generator = mcp.funcgen_new()
               local handle = generator:new_handle(pool)
               generator:ready({{ f = function(context)
                 return function(request) return context:enqueue_and_wait(request, handle) end
               end }})
               mcp.attach(mcp.CMD_ANY_STORAGE, generator)
             end"
        );
        std::fs::write(&file, script).expect("the file can be written");
        let setting = format!("proxy_config={}", file.display());
        Self { folder: Some(folder), ..Self::memcached(&[arguments, &["-o", &setting]].concat()) }
    }

    /// One etcd member. It does not sync to disk, so a busy disk does not look like a failure.
    pub fn etcd(arguments: &[&str]) -> Self {
        let (address, folder) = (free_address(), TempDir::new().expect("a temporary folder"));
        let (clients, peers) = (format!("http://{address}"), format!("http://{}", free_address()));
        let own = [
            format!("--data-dir={}/data", folder.path().display()),
            format!("--listen-client-urls={clients}"),
            format!("--advertise-client-urls={clients}"),
            format!("--listen-peer-urls={peers}"),
            format!("--initial-advertise-peer-urls={peers}"),
            format!("--initial-cluster=default={peers}"),
        ];
        let fixed = ["--unsafe-no-fsync", "--log-level=error", "--heartbeat-interval=20", "--election-timeout=100"];
        let all = own.iter().map(String::as_str).chain(fixed).chain(arguments.iter().copied());
        let mut server = Self::spawn(address, tool("etcd"), all.map(OsString::from).collect());
        // A member serves only once it has a quorum, and the caller may have yet to start the others.
        eventually("etcd listens", || server.try_connect());
        Self { folder: Some(folder), ..server }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address)
    }

    /// Starts the server again, killing it first if it still runs.
    pub fn restart(&mut self) {
        self.restart_adding(&[]);
    }

    /// The same, with more arguments for this start alone.
    pub fn restart_adding(&mut self, extra: &[&str]) {
        self.process.kill();
        self.process = Process::spawn(Command::new(&self.program).args(&self.arguments).args(extra));
        self.await_serving();
    }

    /// Kills the server and removes its files.
    pub fn wipe(&mut self) {
        self.process.kill();
        let folder = self.folder.as_ref().expect("the server has a folder").path();
        std::fs::remove_dir_all(folder).and_then(|()| std::fs::create_dir(folder)).expect("the folder can be emptied");
    }

    fn try_connect(&mut self) -> Option<TcpStream> {
        assert_eq!(self.process.exit_status(), None, "the server exited at its start");
        TcpStream::connect(self.address).ok()
    }

    /// The kernel completes a connection as soon as the port is bound, while the server may still be reading its files.
    /// So this hangs up and waits for the server to do the same, which works in any protocol and sends no request.
    fn await_serving(&mut self) {
        eventually("the server takes a connection", || {
            let mut stream = self.try_connect()?;
            stream.set_read_timeout(Some(PATIENCE)).and_then(|()| stream.shutdown(Shutdown::Write)).ok()?;
            io::copy(&mut stream, &mut io::sink()).ok()
        });
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
