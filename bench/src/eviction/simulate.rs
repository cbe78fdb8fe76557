//! Runs a trace with no network: through a policy, or through the node's own store.

use std::time::Duration;

use anyhow::Result;
use cistern_node::store::{Settings, Store, Time};
use cistern_protocol::link::Curve;
use cistern_protocol::{Get, Op};

use super::policies::{Make, Requests};
use super::trace::{KEY_BYTES, Work};
use crate::load::Tally;

/// What an item takes in a node besides its key and value: its header and its share of the index.
const OVERHEAD: u32 = 29;
const READS_PER_MILLISECOND: u64 = 100;
const START: Time = Time(1_800_000_000_000);

/// Runs one copy in its share of the memory, which is all the same to a policy.
pub fn policy(work: &Work<'_>, make: Make, mebibytes: u32) -> Tally {
    let sizes = Vec::from_iter(work.sizes.iter().map(|size| size + KEY_BYTES as u32 + OVERHEAD));
    let bytes = (u64::from(mebibytes) << 20) / u64::from(work.copies);
    let (mut policy, mut score) = (make(&Requests { keys: &work.trace.keys, sizes: &sizes }, bytes), Tally::default());
    work.reads(1).for_each(|read| score += read.tally(policy.read(read.key)));
    score
}

pub fn empty_store(mebibytes: u32) -> Result<Store> {
    let (memory, ten_seconds) = ((mebibytes as usize) << 20, Duration::from_secs(10));
    let settings = Settings { memory, item_limit: 1 << 20, lease: ten_seconds, stale: ten_seconds, evicts: true };
    Ok(Store::seeded(settings, 1, START)?)
}

pub fn store(work: &Work<'_>, mebibytes: u32) -> Result<(Tally, Curve)> {
    let (store, mut score, value) = (empty_store(mebibytes)?, Tally::default(), vec![b'v'; 1 << 20]);
    for (number, read) in (0..).zip(work.reads(work.copies)) {
        let (name, now) = (read.name(), Time(START.0 + number / READS_PER_MILLISECOND));
        let key = (&name[..], store.hash(&name));
        let hit = store.execute(key, &Op::Get(Get::default()), b"", now, |outcome, _| outcome.is_hit());
        if !hit {
            store.execute(key, &Op::Store(Default::default()), &value[..read.size as usize], now, |_, _| ());
        }
        score += read.tally(hit);
    }
    Ok((score, store.report(START, false).curve))
}

/// Does `job` for each input, on all cores.
pub fn side_by_side<I: Sync, O: Send>(inputs: &[I], job: impl Fn(&I) -> O + Sync) -> Vec<O> {
    let (next, outputs) = (std::sync::atomic::AtomicUsize::new(0), parking_lot::Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                let places = std::iter::repeat_with(|| next.fetch_add(1, std::sync::atomic::Ordering::Relaxed));
                for (place, input) in places.map_while(|place| Some((place, inputs.get(place)?))) {
                    let output = job(input);
                    outputs.lock().push((place, output));
                }
            });
        }
    });
    let mut outputs = outputs.into_inner();
    outputs.sort_by_key(|(place, _)| *place);
    outputs.into_iter().map(|(_, output)| output).collect()
}
