//! Sends the same seeded commands to a memcached and to a node or router, and compares the replies.
//!
//! A `script` makes batches of commands in one dialect. Each batch goes to both servers over a `wire`, cut at random
//! places, and `replies` checks the answers against each other. It shares no code with the product. The commands stay
//! clear of the deliberate differences that `docs/protocol.md` lists.
#![forbid(unsafe_code)]

mod binary;
mod meta;
mod replies;
mod script;
mod text;
mod wire;

use std::fmt::Write;
use std::net::SocketAddr;

use fastrand::Rng;

use script::{Command, Script, Sending};
use wire::Wire;

/// Keys change this often, so that no lease lives long enough to lapse.
const BATCHES_PER_ROUND: usize = 25;

/// The flags to start the reference with. Its LRU thread would hold items at random moments, which changes how it
/// pads counters.
pub const MEMCACHED_FLAGS: &[&str] = &["-m", "1024", "-o", "no_lru_maintainer,no_lru_crawler"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Text,
    Meta,
    Binary,
}

impl Dialect {
    pub const ALL: [Self; 3] = [Self::Text, Self::Meta, Self::Binary];
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Pipelined batches of one to eight commands.
    pub batches: usize,
    /// Include `flush_all` and `verbosity`. Nothing else may use the servers meanwhile.
    pub node_only: bool,
    /// Include malformed commands, and values over the default item limit.
    pub malformed: bool,
}

impl Options {
    pub const NODE: Self = Self { batches: 200, node_only: true, malformed: true };
    pub const ROUTER: Self = Self { node_only: false, ..Self::NODE };
}

/// Panics at the first batch that `subject` answers otherwise than `reference` does. Both need the default item limit
/// and room to evict nothing. Each dialect and seed has keys of its own, so one pair of servers can run each once.
pub fn compare(reference: SocketAddr, subject: SocketAddr, dialect: Dialect, seed: u64, options: Options) {
    let settings = Wire::connect(reference, Dialect::Text).exchange(b"stats settings\r\n", false, &mut Rng::new());
    let steady = String::from_utf8_lossy(&settings).contains("lru_maintainer_thread no");
    assert!(steady, "start the reference with MEMCACHED_FLAGS");
    let mut script = Script::new(dialect, seed, options);
    let mut cuts = Rng::with_seed(seed);
    let connect = || [reference, subject].map(|address| Wire::connect(address, dialect));
    let mut wires = connect();
    let mut history = String::new();
    for number in 0..options.batches {
        if number % BATCHES_PER_ROUND == 0 {
            script.next_round();
            history.clear();
        }
        let batch = script.batch();
        let closes = batch[0].sending == Sending::Last;
        let requests = [0, 1].map(|side| batch.iter().flat_map(|command| command.bytes(side)).collect::<Vec<_>>());
        let answers = [0, 1].map(|side| wires[side].exchange(&requests[side], closes, &mut cuts));
        batch.iter().for_each(|command| note(&mut history, dialect, command));
        if let Err(difference) = replies::check(dialect, &answers, &mut script.versions) {
            panic!(
                "{dialect:?}, seed {seed}, batch {number}. The commands on these keys, with the failing batch last:\n\
                 {history}The replies (- memcached, + subject):\n{difference}"
            );
        }
        history.push('\n');
        if closes {
            wires = connect();
        }
    }
}

fn note(history: &mut String, dialect: Dialect, command: &Command) {
    let bytes = command.bytes(0);
    let shown = if dialect == Dialect::Binary { binary::describe(&bytes) } else { replies::show(&bytes) };
    writeln!(history, "  {shown}").expect("a String takes every write");
}
