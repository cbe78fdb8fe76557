//! Section 3.1: the sliding window, and UDP against TCP.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cistern_harness::{Server, binary, free_address};

use super::Rows;
use crate::load::closed::{self, Until, fill};
use crate::load::{Command, Keys, Shape, Work};
use crate::report::{Plot, Time, median, percent, row};
use crate::rig::{self, Core};

const KEYS: u64 = 10_000;
const SHAPE: Shape = Shape { key: 24, value: 135 };
const ONE: Work = Work { connections: 1, keys: Keys::Random(KEYS), shape: SHAPE, ..Work::SINGLE };
/// The paper's popular page fetches 521 items.
const PAGES: Work = Work { command: Command::Get(521), connections: 4, ..ONE };
/// The windows tried are two to these powers. The last is the default.
const EXPONENTS: u8 = 9;

pub fn window() -> Result<(Rows, Option<Plot>)> {
    let nodes = [(); 3].map(|()| rig::node(16, &[]));
    let (mut pages, mut singles) = (Vec::new(), Vec::new());
    for exponent in 0..=EXPONENTS {
        let window = (1 << exponent).to_string();
        let router = Server::standalone_router(&rig::addresses(&nodes), &[], &["--max-window", &window]);
        fill(router.address, SHAPE, KEYS)?;
        let run = |work| closed::run(router.address, work, Until::Elapsed(Duration::from_secs(1)));
        let (page, single) = thread::scope(|scope| {
            let single = scope.spawn(|| run(ONE));
            (run(PAGES), single.join().expect("the load does not panic"))
        });
        pages.push((f64::from(exponent), page?.latency(0.5) * 1e3));
        singles.push((f64::from(exponent), single?.latency(0.5) * 1e3));
    }
    let ends = |line: &[(f64, f64)]| [line[0], line[line.len() - 1]].map(|(_, milliseconds)| Time(milliseconds / 1e3));
    let (name, page, single) = ("Window of 512, not 1", ends(&pages), ends(&singles));
    let rows = vec![
        row![name, "median time for a 521-key page", page[0], page[1], "too small a window is slow"],
        row![name, "median time for another client's get", single[0], single[1], "too large a one causes incast"],
    ];
    let lines = vec![("a 521-key page", pages), ("another client's single get", singles)];
    let (title, x, y) = ("Window size", "largest window, in keys", "median time, ms");
    Ok((rows, Some(Plot { title, x, y, doubling: true, lines })))
}

/// The paper compares UDP straight to the node with TCP through a router on the client's machine.
pub fn udp() -> Result<(Rows, Option<Plot>)> {
    let address = free_address();
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    let arguments = ["-l", &host, "-p", &port, "-U", &port, "-t", "1"];
    let node = Core::Server.run(|| Server::start(address, binary("cistern-node"), arguments));
    let router = Core::Load.run(|| Server::standalone_router(&[address], &[], &[]));
    ensure!(router.client().set("key", "value") == "STORED", "the router refused a set");

    let mut times = [Vec::new(), Vec::new(), Vec::new()];
    Core::Load.run(|| {
        let (mut routed, mut direct, socket) = (router.client(), node.client(), udp_socket(address)?);
        let mut ways: [&mut dyn FnMut() -> bool; 3] =
            [&mut || routed.get("key").is_some(), &mut || direct.get("key").is_some(), &mut || udp_get(&socket)];
        for _ in 0..20_000 {
            for (get, times) in ways.iter_mut().zip(&mut times) {
                let started = Instant::now();
                ensure!(get(), "a get missed");
                times.push(started.elapsed().as_secs_f64());
            }
        }
        Ok(())
    })?;
    let [routed, direct, udp] = times.map(median);
    let against = |tcp: f64| format!("{} ({} of off)", Time(udp), percent(udp / tcp));
    let rows = vec![
        row!["UDP gets", "median time, against TCP through a router", Time(routed), against(routed), "80%"],
        row!["UDP gets", "the same, against TCP straight to the node", Time(direct), against(direct), "no figure"],
    ];
    Ok((rows, None))
}

fn udp_socket(node: SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.connect(node)?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    Ok(socket)
}

fn udp_get(socket: &UdpSocket) -> bool {
    let mut reply = [0; 128];
    let length = socket.send(b"\0\0\0\0\0\x01\0\0get key\r\n").and_then(|_| socket.recv(&mut reply));
    length.is_ok_and(|length| reply[..length].ends_with(b"VALUE key 0 5\r\nvalue\r\nEND\r\n"))
}
