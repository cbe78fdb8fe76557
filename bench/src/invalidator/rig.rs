//! Commit-to-delete latency, the rate at which a backlog drains, and deletes per packet.
//!
//! ```text
//! cargo build --release -p cistern-node -p cistern-router -p cistern-invalidator
//! cargo run --release -p cistern-invalidator --example bench
//! ```
//!
//! The invalidator talks to a real router through a tap, which notes when each delete is acknowledged and how many
//! packets carried them. So no figure is the invalidator's own word.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use cistern_harness::{Invalidator, Mariadb, Server, eventually_within, free_address};
use futures::future::join_all;
use mysql_async::Conn;
use mysql_async::prelude::Queryable;
use parking_lot::Mutex;

/// What one Ethernet frame carries. Loopback's own limit is far larger, and would flatter batching.
const PACKET: usize = 1448;
const WRITERS: u32 = 8;
const RATE: u32 = 1000;
const SECONDS: u32 = 10;
const BACKLOG: u32 = 200_000;
const UNBATCHED: [&str; 2] = ["--batch-size=1", "--batch-interval=0s"];

#[derive(Default)]
struct Seen {
    /// When the delete of each `user:ID` was acknowledged.
    acknowledged: HashMap<u32, Instant>,
    packets: usize,
}

fn tap(router: SocketAddr, seen: Arc<Mutex<Seen>>) -> SocketAddr {
    let address = free_address();
    let listener = TcpListener::bind(address).unwrap();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let (far, (asked, pending)) = (TcpStream::connect(router).unwrap(), mpsc::channel());
            [&near, &far].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
            let (near_too, far_too) = (near.try_clone().unwrap(), far.try_clone().unwrap());
            let (seen, seen_too) = (seen.clone(), seen.clone());
            thread::spawn(move || pass_commands(near, far, &asked, &seen));
            thread::spawn(move || pass_replies(far_too, near_too, &pending, &seen_too));
        }
    });
    address
}

/// The invalidator waits for each batch's replies, so one read never holds two batches.
fn pass_commands(mut from: TcpStream, mut to: TcpStream, asked: &mpsc::Sender<Option<u32>>, seen: &Mutex<Seen>) {
    let (mut buffer, mut text) = (vec![0; 1 << 20], String::new());
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        text += str::from_utf8(&buffer[..length]).unwrap();
        if text.starts_with("md ") {
            seen.lock().packets += length.div_ceil(PACKET);
        }
        let whole = text.rfind('\n').map_or(0, |end| end + 1);
        for line in text[..whole].lines() {
            let _ = asked.send(line.strip_prefix("md user:").and_then(|id| id.parse().ok()));
        }
        text.drain(..whole);
        to.write_all(&buffer[..length]).unwrap();
    }
}

fn pass_replies(from: TcpStream, mut to: TcpStream, pending: &mpsc::Receiver<Option<u32>>, seen: &Mutex<Seen>) {
    let mut from = BufReader::with_capacity(1 << 16, from);
    while let Ok(bytes @ [_, ..]) = from.fill_buf() {
        let (now, length) = (Instant::now(), bytes.len());
        let ids = pending.iter().take(bytes.iter().filter(|byte| **byte == b'\n').count());
        seen.lock().acknowledged.extend(ids.flatten().map(|id| (id, now)));
        let _ = to.write_all(bytes);
        from.consume(length);
    }
}

struct Bench {
    database: Mariadb,
    router: Server,
    node: Server,
}

impl Bench {
    /// Empties the table, caches `keys` keys, and starts an invalidator.
    fn prepare(&self, keys: u32, arguments: &[&str]) -> (Invalidator, Arc<Mutex<Seen>>) {
        self.database.sql("CREATE OR REPLACE TABLE users (id INT PRIMARY KEY, name VARCHAR(50))");
        let mut client = self.node.client();
        client.send((0..keys).map(|id| format!("set user:{id} 0 0 1 noreply\r\nx\r\n")).collect::<String>());
        assert_eq!(client.stat("curr_items"), u64::from(keys));
        let seen = Arc::default();
        let router = format!("--router={}", tap(self.router.address, Arc::clone(&seen)));
        (
            Invalidator::standalone(
                &self.database,
                &[],
                &[&[&*router, "--rule=shop.users=user:{id}"], arguments].concat(),
            ),
            seen,
        )
    }

    fn await_deletes(&self, keys: u32, seen: &Mutex<Seen>) -> Seen {
        let done = || (seen.lock().acknowledged.len() == keys as usize).then_some(());
        eventually_within(Duration::from_secs(300), "every delete is acknowledged", done);
        assert_eq!(self.node.client().get(&format!("user:{}", keys - 1)), None);
        std::mem::take(&mut seen.lock())
    }

    /// Commits at a steady rate. The clock starts when a statement is sent, so it includes the commit itself.
    async fn steady(&self, name: &str, rows: u32, arguments: &[&str]) -> f64 {
        let (transactions, keys) = (RATE * SECONDS, RATE * SECONDS * rows);
        let (_invalidator, seen) = self.prepare(keys, arguments);
        let started = Instant::now() + Duration::from_millis(200);
        let writer = async |first| {
            let (mut connection, mut sent) = (Conn::from_url(self.database.root_url()).await.unwrap(), Vec::new());
            for number in (first..transactions).step_by(WRITERS as usize) {
                tokio::time::sleep_until((started + Duration::from_secs(1) * number / RATE).into()).await;
                let values: Vec<_> = (0..rows).map(|row| format!("({}, 'name')", number * rows + row)).collect();
                sent.push((number * rows + rows - 1, Instant::now()));
                connection.query_drop(format!("INSERT INTO users VALUES {}", values.join(","))).await.unwrap();
            }
            sent
        };
        let sent = join_all((0..WRITERS).map(writer)).await.concat();
        let rate = f64::from(transactions) / started.elapsed().as_secs_f64();
        let seen = self.await_deletes(keys, &seen);
        let mut millis: Vec<_> =
            sent.iter().map(|(id, at)| (seen.acknowledged[id] - *at).as_secs_f64() * 1e3).collect();
        millis.sort_by(f64::total_cmp);
        let [median, p99, worst] = [0.5, 0.99, 1.0].map(|share| millis[((millis.len() - 1) as f64 * share) as usize]);
        let per_packet = f64::from(keys) / seen.packets as f64;
        println!(
            "{rate:.0} transactions/s of {rows} keys, {name}: median {median:.1} ms, p99 {p99:.1} ms, worst {worst:.1} ms, \
             {per_packet:.1} deletes a packet"
        );
        per_packet
    }

    /// Commits `keys` transactions of one key while the invalidator is stopped, and then lets it go.
    fn backlog(&self, name: &str, keys: u32, arguments: &[&str]) -> f64 {
        let (mut invalidator, seen) = self.prepare(keys, arguments);
        invalidator.kill();
        let last = keys - 1;
        self.database
            .sql(&format!("DELIMITER //\nFOR n IN 0..{last} DO INSERT INTO users VALUES (n, 'name'); END FOR //"));
        let started = Instant::now();
        invalidator.restart_with(&[]);
        let seen = self.await_deletes(keys, &seen);
        let seconds = (*seen.acknowledged.values().max().unwrap() - started).as_secs_f64();
        let per_packet = f64::from(keys) / seen.packets as f64;
        println!(
            "backlog of {keys} transactions, {name}: {:.0} keys/s, {per_packet:.1} deletes a packet",
            f64::from(keys) / seconds
        );
        per_packet
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let node = Server::node(&["-t", "1"]);
    let router = Server::standalone_router(&[node.address], &[], &[]);
    let bench = Bench { database: Mariadb::start(&["--innodb-flush-log-at-trx-commit=0"]), router, node };
    println!("load average: {}", std::fs::read_to_string("/proc/loadavg").unwrap_or_default().trim_end());
    for rows in [1, 5] {
        let gain = bench.steady("batched", rows, &[]).await / bench.steady("unbatched", rows, &UNBATCHED).await;
        println!("batching gives {gain:.1} times the deletes a packet\n");
    }
    let gain = bench.backlog("batched", BACKLOG, &[]) / bench.backlog("unbatched", BACKLOG / 10, &UNBATCHED);
    println!("batching gives {gain:.1} times the deletes a packet");
}
