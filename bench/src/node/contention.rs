//! The store alone, with no network: what a thread loses when another uses the same store.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_node::store::{Store, Time};
use cistern_protocol::{Get, Op, Payload};

use crate::eviction::empty_store;
use crate::load::Zipf;
use crate::report::{self, Table, median, row};

const KEYS: u32 = 1_000_000;
const ROUNDS: usize = 15;
const TURN: Duration = Duration::from_millis(100);
/// As in a session.
const BATCH: usize = 32;

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

fn name(key: u64) -> [u8; 20] {
    let mut name = [b'k'; 20];
    name[..8].copy_from_slice(&key.to_le_bytes());
    name
}

/// Runs `script` over and over, and returns the seconds for a request. Each is a key, and whether to set it.
fn drive(store: &Store, script: &[(u64, bool)]) -> f64 {
    let (began, mut reply, mut requests) = (Instant::now(), Vec::new(), 0);
    for batch in script.as_chunks::<BATCH>().0.iter().cycle().take_while(|_| began.elapsed() < TURN) {
        let (names, now) =
            (batch.map(|(key, _)| name(key)), Time(store.opened().0 + STARTED.elapsed().as_millis() as u64));
        let hashes = names.map(|name| store.hash(&name));
        store.prefetch(hashes.into_iter());
        reply.clear();
        for ((name, hash), (_, sets)) in names.iter().zip(hashes).zip(batch) {
            let op = if *sets { Op::Store(Default::default()) } else { Op::Get(Get::default()) };
            store.execute((name, hash), &op, &[b'v'; 32], now, |_, value| value.append_to(&mut reply));
        }
        requests += BATCH;
    }
    began.elapsed().as_secs_f64() / requests as f64
}

pub fn run() -> Result<Table> {
    let stores = [empty_store(256)?, empty_store(256)?];
    for (store, name) in stores.iter().flat_map(|store| (0..KEYS.into()).map(move |key| (store, name(key)))) {
        store.execute(
            (&name, store.hash(&name)),
            &Op::Store(Default::default()),
            &[b'v'; 32],
            store.opened(),
            |_, _| (),
        );
    }
    let mut zipf = Zipf::new(KEYS);
    let mut table = Table::new(&["Keys", "One thread", "Two, a store each", "Two, one store", "Cost of sharing"]);
    for (name, is_zipf, sets_in_100) in [("one hot key", false, 0), ("Zipf", true, 0), ("Zipf, 3% sets", true, 3)] {
        let mut request = |number| (if is_zipf { zipf.rank() } else { 0 }, number % 100 < sets_in_100);
        let scripts = [(); 2].map(|()| Vec::from_iter((0..1 << 20).map(&mut request)));
        let pair = |other: &Store| {
            std::thread::scope(|scope| {
                let second = scope.spawn(|| drive(other, &scripts[1]));
                (drive(&stores[0], &scripts[0]) + second.join().expect("the store does not panic")) / 2.0
            })
        };
        let rounds = [(); ROUNDS].map(|()| [drive(&stores[0], &scripts[0]), pair(&stores[1]), pair(&stores[0])]);
        let [alone, apart, shared] = [0, 1, 2].map(|way| report::Time(median(rounds.map(|round| round[way]))));
        let cost = median(rounds.map(|[_, apart, shared]| shared / apart));
        table.add(row![name, alone, apart, shared, format!("{cost:.2}")]);
    }
    Ok(table)
}
