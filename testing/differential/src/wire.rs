//! One connection, which sends a batch in pieces and reads all of its replies.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use fastrand::Rng;

use crate::Dialect;
use crate::binary::Packet;

const TIMEOUT: Duration = Duration::from_secs(30);
/// Gives the server a chance to read one piece before the next. Nothing depends on it.
const PAUSE: Duration = Duration::from_micros(50);

pub struct Wire {
    stream: TcpStream,
    /// A request that follows each batch, and its reply.
    marker: (Vec<u8>, Vec<u8>),
}

impl Wire {
    pub fn connect(address: SocketAddr, dialect: Dialect) -> Self {
        let stream = TcpStream::connect(address).unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"));
        stream.set_nodelay(true).expect("socket options");
        stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT))).expect("socket options");
        let marker = if dialect == Dialect::Binary {
            let noop = Packet { opcode: 0x0a, opaque: u32::MAX, ..Packet::default() }.command().bytes(0);
            (noop.clone(), [&[0x81], &noop[1..]].concat())
        } else {
            (b"mg never-set Oend\r\n".into(), b"EN Oend\r\n".into())
        };
        let mut wire = Self { stream, marker };
        // The first byte settles the dialect, so it must not be a malformed one.
        assert_eq!(wire.exchange(b"", false, &mut Rng::with_seed(0)), b"", "the first reply from {address}");
        wire
    }

    /// The replies to `request`. An end other than the expected one is noted after them, so it shows in the diff.
    pub fn exchange(&mut self, request: &[u8], closes: bool, rng: &mut Rng) -> Vec<u8> {
        let request = [request, if closes { &[] } else { &self.marker.0 }].concat();
        let mut cuts: Vec<_> = (0..rng.usize(..4)).map(|_| rng.usize(..request.len())).collect();
        cuts.extend([0, request.len()]);
        cuts.sort_unstable();
        let mut stream = &self.stream;
        std::thread::scope(|scope| {
            scope.spawn(move || {
                // A server that has closed the connection shows in what is read.
                cuts.windows(2).try_for_each(|cut| {
                    stream.write_all(&request[cut[0]..cut[1]]).inspect(|()| std::thread::sleep(PAUSE))
                })
            });
            self.read(closes)
        })
    }

    fn read(&self, closes: bool) -> Vec<u8> {
        let (mut replies, mut buffer) = (Vec::new(), [0; 16 << 10]);
        let ending = loop {
            if let Some(replies) = replies.strip_suffix(&self.marker.1[..]) {
                return replies.to_vec();
            }
            match (&self.stream).read(&mut buffer) {
                Ok(length @ 1..) => replies.extend(&buffer[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break "<timed out>",
                _ => break if closes { "" } else { "<closed>" },
            }
        };
        [&replies, ending.as_bytes()].concat()
    }
}
