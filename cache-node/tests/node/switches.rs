//! What memcached's flags do, once they are read.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use cistern_harness::{Client, Process, Server, Signal, binary, eventually, free_address};
use rustix::process::{Pid, getsid, kill_process};

use crate::flags::{refusal, sockets};
use crate::spellings::both;
use crate::table::{Table, fill};

/// A binary request with only a key.
pub fn packet(opcode: u8, key: &str) -> Vec<u8> {
    let mut header = [0; 24];
    (header[0], header[1], header[3], header[11]) = (0x80, opcode, key.len() as u8, key.len() as u8);
    [&header, key.as_bytes()].concat()
}

/// The rest of the line that starts with `name`, in one of the kernel's files about a process.
fn kernel_says(process: &Process, file: &str, name: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("/proc/{}/{file}", process.id())).unwrap();
    text.lines().find_map(|line| line.strip_prefix(name)).unwrap().split_whitespace().map(String::from).collect()
}

#[test]
fn flushes_and_lists_of_keys_can_be_forbidden() {
    for server in both("-F -X") {
        Table::on(&server).play(&[
            ("set k 0 0 1 | v | flush_all", "STORED | CLIENT_ERROR flush_all not allowed"),
            ("flush_all noreply | get k", "VALUE k 0 1 | v | END"),
            ("stats cachedump 1 0", "CLIENT_ERROR stats cachedump not allowed"),
            ("stats detail dump", "CLIENT_ERROR stats detail not allowed"),
            ("lru_crawler metadump all", "ERROR metadump not allowed"),
            ("lru_crawler mgdump all", "ERROR key dump not allowed"),
        ]);
        let mut binary = server.client();
        binary.send(packet(0x08, ""));
        assert_ne!(binary.bytes(24)[6..8], [0, 0]);
        assert_eq!(server.client().get("k").as_deref(), Some("v"));
    }
}

#[test]
fn a_router_can_still_empty_a_node_that_forbids_flushes() {
    let node = Server::node(&["-F"]);
    let router = Server::standalone_router(&[node.address], &[], &[]);
    let mut client = router.client();
    eventually("the router reaches the node", || (client.set("k", "v") == "STORED").then_some(()));
    assert_eq!(client.ask("flush_all"), "OK");
    eventually("the node is empty", || node.client().get("k").is_none().then_some(()));
}

#[test]
fn shutdown_stops_a_server_that_allows_it() {
    for command in ["shutdown", "shutdown graceful"] {
        for mut server in both("-A") {
            let mut client = server.client();
            assert_eq!(client.ask("shutdown now"), "CLIENT_ERROR invalid shutdown mode");
            assert_eq!(client.ask(command), "");
            assert!(server.wait().success());
        }
    }
}

#[test]
fn shutdown_needs_the_control_token_if_there_is_one() {
    let token = tempfile::NamedTempFile::new().unwrap();
    fs::write(&token, "a-token-that-is-long-enough\n").unwrap();
    let mut node = Server::node(&["-A", "--control-token-file", token.path().to_str().unwrap()]);
    let mut client = node.client();
    assert!(client.ask("shutdown").contains("unauthenticated"));
    assert_eq!(client.ask("cistern auth a-token-that-is-long-enough\r\nshutdown"), "OK");
    assert!(node.wait().success());
}

#[test]
fn without_evictions_a_full_cache_refuses_writes_until_there_is_room() {
    let value = "v".repeat(1000);
    for server in both("-M -m 4") {
        let mut client = server.client();
        let stored =
            (0..).take_while(|number| client.set(&format!("k{number:04}"), &value) == "STORED").take(9000).count();
        assert!((2000..9000).contains(&stored));
        assert_eq!(client.set("other", &value), "SERVER_ERROR out of memory storing object");
        assert_eq!(["curr_items", "evictions"].map(|name| client.stat(name)), [stored as u64, 0]);
        assert_eq!(client.ask("delete k0000"), "DELETED");
        assert_eq!(client.set("other", &value), "STORED");
    }
}

#[test]
fn with_no_room_only_a_plain_set_removes_the_old_value() {
    let node = Server::node(&["-M", "-m", "2"]);
    // With one digit, the item fills the smallest chunk.
    let (mut client, key, large) = (node.client(), "c".repeat(43), "w".repeat(3000));
    assert_eq!([client.set(&key, "9"), client.set("keeps-the-page-in-use", "9")], ["STORED"; 2]);
    fill(&mut client, "k", 3000, &"v".repeat(1000));
    let cas = client.ask(&format!("mg {key} c")).replace("HD c", "");
    let writes = ["append", "prepend", "replace"].map(|command| format!("{command} {key} 0 0 3000\r\n{large}"));
    for write in writes.into_iter().chain([format!("cas {key} 0 0 3000 {cas}\r\n{large}"), format!("incr {key} 1")]) {
        assert!(client.ask(&write).starts_with("SERVER_ERROR out of memory"), "{write:.60}");
        assert_eq!(client.get(&key).as_deref(), Some("9"), "{write:.60}");
    }
    assert!(client.set(&key, &large).starts_with("SERVER_ERROR out of memory"));
    assert_eq!(client.get(&key), None);
}

#[test]
fn a_delete_with_no_room_for_its_hold_off_fails_and_still_removes_the_value() {
    let node = Server::node(&["-M", "-m", "2"]);
    let mut client = node.client();
    fill(&mut client, "k", 3000, &"v".repeat(1000));
    assert_eq!(client.ask("delete k1 5"), "SERVER_ERROR out of memory storing object");
    assert_eq!(client.get("k1"), None);
}

#[test]
fn a_listener_can_be_held_to_one_protocol() {
    let speaks = |address: SocketAddr| {
        [(b"get a-key-as-long-as-a-binary-header\r\n".to_vec(), b"EN"), (packet(0x0a, ""), b"\x81\x0a")].map(
            |(request, answer)| {
                let (mut client, mut start) = (Client::connect(address), [0; 2]);
                client.send(request);
                client.stream.read_exact(&mut start).is_ok() && start == *answer
            },
        )
    };
    for (protocol, spoken) in [("ascii", [true, false]), ("binary", [false, true]), ("auto", [true, true])] {
        assert_eq!(both(&format!("-B {protocol}")).map(|server| speaks(server.address)), [spoken; 2], "{protocol}");
    }
    let [first, second, third] = [(); 3].map(|()| free_address());
    let list = format!("-l proto[binary]:{first};tag[a]:{second},proto_negotiating_:tag_b_:{third},");
    let _node = Server::node(&["-B", "ascii", &list]);
    eventually("the last address listens", || {
        [first, second, third].into_iter().try_for_each(|it| TcpStream::connect(it).map(drop)).ok()
    });
    assert_eq!([first, second, third].map(speaks), [[false, true], [true, false], [true, true]]);
}

#[test]
fn an_idle_client_is_closed_and_a_busy_one_and_a_link_are_not() {
    let node = Server::node(&["-t", "1", "-o", "idle_timeout=2"]);
    let (mut link, mut busy) = (node.client(), node.client());
    link.ask("cistern hello 1 1 1");
    let mut idle = node.client();
    eventually("the idle client is closed", || (busy.stat("idle_kicks") == 1).then_some(()));
    assert_eq!([idle.line(), link.ask("mn")], ["", "MN"]);
    assert_eq!(busy.line(), "", "a node with no traffic still closes it");
}

#[test]
fn a_unix_socket_takes_the_place_of_the_network() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let address = free_address().to_string();
    let flags = ["-l", &address, "-U", "11211", "-s", path.to_str().unwrap()];
    // The second node finds the first one's socket there.
    for (mask, mode) in [(&["-a", "0766"][..], 0o766), (&[], 0o700)] {
        let node = Process::spawn(Command::new(binary("cistern-node")).args(flags).args(mask));
        let (mut stream, mut said) =
            (eventually("the node listens", || UnixStream::connect(&path).ok()), String::new());
        stream.write_all(b"set k 0 0 1\r\nv\r\nget k\r\nstats settings\r\nquit\r\n").unwrap();
        stream.read_to_string(&mut said).unwrap();
        assert!(said.starts_with("STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"));
        assert!(said.contains("tcpport 0\r\n") && said.contains(&format!("domain_socket {}\r\n", path.display())));
        assert_eq!((fs::metadata(&path).unwrap().mode() & 0o777, sockets(&node)), (mode, [0, 0]));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    assert!(refusal(&["-s", file.path().to_str().unwrap()]).contains("cannot listen on") && file.path().is_file());
}

#[test]
fn the_backlog_bounds_the_connections_that_wait() {
    let mut node = Server::node(&["-b", "3"]);
    assert_eq!(node.client().stats("settings")["tcp_backlog"], "3");
    node.freeze();
    let connect = |_| TcpStream::connect_timeout(&node.address, Duration::from_millis(500)).ok();
    let waiting: Vec<_> = (0..50).map_while(connect).collect();
    assert!(waiting.len() < 10, "{}", waiting.len());
}

#[test]
fn a_udp_port_alone_is_the_tcp_port_too() {
    let address = free_address();
    let flags = ["-l", &address.ip().to_string(), "-U", &address.port().to_string()];
    let node = Server::start(address, binary("cistern-node"), flags);
    assert_eq!(node.client().stats("settings")["tcpport"], address.port().to_string());
}

#[test]
fn a_port_that_the_kernel_chose_is_written_where_memcached_writes_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ports");
    let mut command = Command::new(binary("cistern-node"));
    let _node = Process::spawn(command.args(["-l", "127.0.0.1", "-p", "-1"]).env("MEMCACHED_PORT_FILENAME", &path));
    let listed = eventually("the ports are listed", || fs::read_to_string(&path).ok());
    let port = listed.strip_prefix("TCP INET: ").unwrap().trim_end().parse().unwrap();
    assert_eq!(Client::connect(([127, 0, 0, 1], port).into()).ask("mn"), "MN");
}

/// Ends a daemon, which is no child of the test.
struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        kill_process(self.0, Signal::TERM).expect("the daemon still runs");
    }
}

#[test]
fn a_daemon_serves_once_its_command_returns_and_keeps_its_pid_file_until_it_stops() {
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let path = folder.path().join("pid");
    let flags = ["-dLl", &address.to_string(), "-P", path.to_str().unwrap()];
    // This returns only when the daemon has let go of the command's output.
    let output = Command::new(binary("cistern-node")).args(flags).output().unwrap();
    let id = fs::read_to_string(&path).unwrap().trim_end().parse().unwrap();
    let daemon = Daemon(Pid::from_raw(id).unwrap());
    assert!(output.status.success() && String::from_utf8(output.stderr).unwrap().contains("-L is not needed"));
    assert_eq!(Client::connect(address).stat("pid"), id as u64);
    assert_eq!(getsid(Some(daemon.0)), Ok(daemon.0));
    assert!(refusal(&flags).contains(&format!("cannot listen on {address}")));
    drop(daemon);
    eventually("the pid file goes", || (!path.exists()).then_some(()));
}

#[test]
fn a_pid_file_that_cannot_be_written_and_a_sighup_do_not_stop_the_node() {
    let mut node = Server::node(&["-P", "/no/such/folder/pid"]);
    assert_eq!(node.client().ask("mn"), "MN");
    assert!(node.log().contains("cannot write the pid file /no/such/folder/pid"));
    node.signal(Signal::HUP);
    assert_eq!(node.client().ask("mn"), "MN");
    assert!(node.terminate().success());
}

#[test]
fn the_kernel_is_asked_for_core_files_and_locked_memory() {
    let address = free_address();
    let line = format!("ulimit -Sc 0 && exec \"$0\" -l {address} -m 2 -rk");
    let node = Server::start(address, "sh".into(), ["-c", &line, binary("cistern-node").to_str().unwrap()]);
    assert_eq!(node.client().ask("mn"), "MN");
    // What the machine does not allow must be logged.
    let core = kernel_says(&node, "limits", "Max core file size");
    assert_eq!((&core[0], core[0] == "0"), (&core[1], node.log().contains("-r has no effect")));
    assert_eq!(kernel_says(&node, "status", "VmLck:")[0] == "0", node.log().contains("-k has no effect"));
}
