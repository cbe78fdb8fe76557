//! Gets over UDP. Each datagram starts with four big-endian u16: request id, sequence, total, reserved.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};

use rustix::buffer::spare_capacity;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recvfrom};
use socket2::SockRef;

use super::stream::Buffers;
use crate::node::{Node, Traffic};
use crate::server::session::{Limits, Session, Stop};
use crate::store::Time;

const FRAME: usize = 8;
const DATAGRAM: usize = 1400;
const MAX_REQUEST: usize = 64 << 10;
/// The largest reply to one request.
const MAX_REPLY: usize = 2 << 20;
const REQUESTS_PER_TURN: usize = 64;

/// Answers a turn's worth of datagrams. Returns whether more may be waiting.
pub(super) fn serve(socket: &UdpSocket, node: &Node, traffic: &Traffic, buffers: &mut Buffers, now: Time) -> bool {
    buffers.input.reserve(MAX_REQUEST);
    let drained = (0..REQUESTS_PER_TURN).any(|_| {
        buffers.clear();
        let received = recvfrom(socket, spare_capacity(&mut buffers.input), RecvFlags::empty());
        if let Ok((length, _, Some(peer))) = &received
            && let Ok(peer) = SocketAddr::try_from(peer.clone())
            && let Some((frame, request)) = buffers.input.split_first_chunk::<FRAME>()
        {
            traffic.bytes_read.add(*length);
            answer(node, traffic, frame, request, &mut buffers.output, now);
            send(socket, peer, frame, &buffers.output, traffic);
        }
        matches!(received, Err(Errno::AGAIN))
    });
    buffers.clear();
    !drained
}

fn answer(node: &Node, traffic: &Traffic, frame: &[u8; FRAME], mut request: &[u8], reply: &mut Vec<u8>, now: Time) {
    if frame[4..6] != [0, 1] {
        return reply.extend_from_slice(b"SERVER_ERROR multi-packet request not supported\r\n");
    }
    let mut session = Session::new(node, None);
    let (mut taken, mut stop) = session.serve(node, traffic, request, reply, now, Limits::NONE);
    while stop == Stop::Yielded && reply.len() <= MAX_REPLY {
        let mut more = Vec::new();
        request = &request[taken..];
        (taken, stop) = session.serve(node, traffic, request, &mut more, now, Limits::NONE);
        reply.append(&mut more);
    }
    if reply.len() > MAX_REPLY {
        reply.clear();
        reply.extend_from_slice(b"SERVER_ERROR the reply is too large for UDP\r\n");
    }
}

fn send(socket: &UdpSocket, peer: SocketAddr, request: &[u8; FRAME], reply: &[u8], traffic: &Traffic) {
    let pieces = reply.chunks(DATAGRAM - FRAME);
    let total = (pieces.len() as u16).to_be_bytes();
    for (sequence, piece) in pieces.enumerate() {
        let sequence = (sequence as u16).to_be_bytes();
        let frame = [request[0], request[1], sequence[0], sequence[1], total[0], total[1], 0, 0];
        // To the client, a datagram that cannot be sent is one that was lost, and the rest are of no use.
        let Ok(length) =
            SockRef::from(socket).send_to_vectored(&[IoSlice::new(&frame), IoSlice::new(piece)], &peer.into())
        else {
            return;
        };
        traffic.writes.add(1);
        traffic.bytes_written.add(length);
    }
}
