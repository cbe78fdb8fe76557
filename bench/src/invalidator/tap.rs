//! Sits between the invalidator and a real router, so that no figure is the invalidator's own word.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Instant;

use cistern_harness::free_address;
use parking_lot::Mutex;

/// What one Ethernet frame carries. Loopback's own limit is far larger, and would flatter batching.
const PACKET: usize = 1448;

#[derive(Default)]
pub struct Seen {
    /// When the delete of each `user:ID` was acknowledged.
    pub acknowledged: HashMap<u32, Instant>,
    pub packets: usize,
}

pub struct Tap {
    pub address: SocketAddr,
    pub seen: Arc<Mutex<Seen>>,
}

impl Tap {
    pub fn before(router: SocketAddr) -> io::Result<Self> {
        let tap = Self { address: free_address(), seen: Arc::default() };
        let (listener, seen) = (TcpListener::bind(tap.address)?, tap.seen.clone());
        thread::spawn(move || listener.incoming().try_for_each(|near| join(near?, TcpStream::connect(router)?, &seen)));
        Ok(tap)
    }
}

fn join(near: TcpStream, far: TcpStream, seen: &Arc<Mutex<Seen>>) -> io::Result<()> {
    near.set_nodelay(true).and_then(|()| far.set_nodelay(true))?;
    let (near_too, far_too, (asked, pending)) = (near.try_clone()?, far.try_clone()?, mpsc::channel());
    let (seen, seen_too) = (seen.clone(), seen.clone());
    thread::spawn(move || pass_commands(near, far, &asked, &seen));
    thread::spawn(move || pass_replies(far_too, near_too, &pending, &seen_too));
    Ok(())
}

/// The invalidator waits for each batch's replies, so one read never holds two batches.
fn pass_commands(
    mut from: TcpStream,
    mut to: TcpStream,
    asked: &mpsc::Sender<Option<u32>>,
    seen: &Mutex<Seen>,
) -> io::Result<()> {
    let (mut buffer, mut text) = (vec![0; 1 << 20], String::new());
    while let length @ 1.. = from.read(&mut buffer)? {
        text += &String::from_utf8_lossy(&buffer[..length]);
        if text.starts_with("md ") {
            seen.lock().packets += length.div_ceil(PACKET);
        }
        let whole = text.rfind('\n').map_or(0, |end| end + 1);
        for line in text[..whole].lines() {
            let _ = asked.send(line.strip_prefix("md user:").and_then(|id| id.parse().ok()));
        }
        text.drain(..whole);
        to.write_all(&buffer[..length])?;
    }
    Ok(())
}

fn pass_replies(
    from: TcpStream,
    mut to: TcpStream,
    pending: &mpsc::Receiver<Option<u32>>,
    seen: &Mutex<Seen>,
) -> io::Result<()> {
    let mut from = BufReader::with_capacity(1 << 16, from);
    while let bytes @ [_, ..] = from.fill_buf()? {
        let (now, length) = (Instant::now(), bytes.len());
        let ids = pending.iter().take(bytes.iter().filter(|byte| **byte == b'\n').count());
        seen.lock().acknowledged.extend(ids.flatten().map(|id| (id, now)));
        to.write_all(bytes)?;
        from.consume(length);
    }
    Ok(())
}
