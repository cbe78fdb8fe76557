//! Debts: a write that a slot missed is owed to it, and no router reads from the slot until it is paid.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cistern_protocol::{Fault, Op, Status, Ttl};
use futures::future::join_all;
use tracing::warn;

use super::write::INVALIDATE;
use super::{Spool, unix_now};
use crate::link::{Link, Loss, Reply};
use crate::route::Slot;
use crate::serve::Worker;
use crate::shared::Stage;

/// Long enough for etcd to elect a leader, and for the router to try two members that are silent meanwhile.
const RECORD_WAIT: Duration = Duration::from_secs(7);
/// Once its lease has been gone for this long, a router takes etcd to be down and does not wait at all.
const REJOIN_TIME: Duration = Duration::from_secs(3);
/// An outage settles within a second of being recorded.
const SETTLE_WAIT: Duration = Duration::from_secs(2);
const CHECK_INTERVAL: Duration = Duration::from_millis(50);
const REPLAY_BATCH: usize = 512;

const SHORTEST_PROBATION: Duration = Duration::from_millis(500);
const LONGEST_PROBATION: Duration = Duration::from_secs(4);
/// A slot that fails again this soon is flapping.
const RELAPSE: Duration = Duration::from_secs(5);

/// How long a node had to stay healthy before its last debt was cleared, and when that was.
#[derive(Clone, Copy, Default)]
pub struct Probation(Option<(Duration, Instant)>);

impl Probation {
    fn next(self) -> Duration {
        match self.0 {
            Some((last, ended)) if ended.elapsed() < RELAPSE => (last * 2).min(LONGEST_PROBATION),
            _ => SHORTEST_PROBATION,
        }
    }
}

/// Puts this thread in debt to the slot, for a key if one is given.
pub(super) fn owe(worker: &Rc<Worker>, slot: &Rc<Slot>, key: Option<&[u8]>) {
    change_spool(worker, slot, |spool| key.into_iter().for_each(|key| spool.add(key)));
    if worker.spooled.get() > worker.shared.tuning.spool_size {
        // Not this slot's, which may have had only a hiccup while another's outage took up the room.
        let largest = worker.most_owed().unwrap_or_else(|| slot.clone());
        warn!(slot = %largest.id, "the spool is full; the node will be emptied when it returns");
        worker.counters().spool_overflows.add(1);
        change_spool(worker, &largest, Spool::owe_everything);
    }
}

pub(super) fn change_spool<T>(worker: &Rc<Worker>, slot: &Rc<Slot>, change: impl FnOnce(&mut Spool) -> T) -> T {
    let mut spool = slot.spool.borrow_mut();
    let spool = spool.get_or_insert_with(|| {
        worker.shared.ledger.join(&slot.id);
        worker.shared.attention.notify_one();
        tokio::task::spawn_local(repay(worker.clone(), slot.clone()));
        Spool::default()
    });
    let before = spool.bytes();
    let result = change(spool);
    if worker.shared.tuning.unsafe_no_debts {
        *spool = Spool::default();
    }
    worker.spooled.set(worker.spooled.get() + spool.bytes() - before);
    worker.counters().spooled_bytes.subtract(before as u64);
    worker.counters().spooled_bytes.add(spool.bytes() as u64);
    result
}

/// Waits until what this thread owes the slot is on record, or has been paid. With `settled`, it also waits until
/// every router knows.
pub(super) async fn secured(worker: &Worker, slot: &Slot, settled: bool) -> Result<(), Fault> {
    let shared = &worker.shared;
    let recorded = || {
        !slot.is_owed()
            || (shared.debts_trusted.holds(Instant::now()) && shared.ledger.is_recorded(&slot.id, worker.generation()))
    };
    let known = || !settled || slot.outage.get().is_none_or(|outage| outage.settled);
    let patience = shared.debts_trusted.left_with_grace(Instant::now(), REJOIN_TIME).min(RECORD_WAIT);
    let secured = worker.wait_until(patience, recorded).await && worker.wait_until(SETTLE_WAIT, known).await;
    if secured { Ok(()) } else { Err(Fault::DebtNotRecorded) }
}

/// Replays the spool whenever the node answers, and ends the debt once it is empty and the node has stayed healthy.
async fn repay(worker: Rc<Worker>, slot: Rc<Slot>) {
    let probation = slot.probation.get().next();
    let mut healthy: Option<(u64, Instant)> = None;
    while !slot.retired.get() {
        let connection = match slot.reachable() {
            Some(link) if replay(&worker, &slot, &link).await => link.connection(),
            _ => None,
        };
        healthy = connection.map(|now| healthy.filter(|(then, _)| *then == now).unwrap_or((now, Instant::now())));
        let proven = slot.up.get() && healthy.is_some_and(|(_, since)| since.elapsed() >= probation);
        let empty = slot.spool.borrow().as_ref().is_none_or(Spool::is_empty);
        if empty && (proven || worker.stage() >= Stage::Draining) {
            break;
        }
        if empty || healthy.is_none() {
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    }
    change_spool(&worker, &slot, |spool| *spool = Spool::default());
    slot.spool.take();
    slot.probation.set(Probation(Some((probation, Instant::now()))));
    worker.shared.ledger.leave(&slot.id);
    worker.shared.attention.notify_one();
    worker.changed.notify_waiters();
}

pub(super) fn took_effect(answer: &Result<Reply, Loss>) -> bool {
    answer.as_ref().is_ok_and(|reply| !matches!(reply.outcome.status, Status::Failed(_)))
}

/// Sends the node some of what it is owed, or a harmless read if that is nothing. What fails goes back in the spool.
async fn replay(worker: &Rc<Worker>, slot: &Rc<Slot>, link: &Rc<Link>) -> bool {
    let (everything, flush_at) =
        change_spool(worker, slot, |spool| (std::mem::take(&mut spool.everything), spool.flush_at.take()));
    let later = flush_at.filter(|at| at.0 > unix_now());
    let flushes = (everything || flush_at.is_some()).then_some(Ttl::NEVER).into_iter().chain(later);
    for delay in flushes {
        if !took_effect(&link.flush(delay).await) {
            change_spool(worker, slot, |spool| {
                spool.flush_at = spool.flush_at.or(later);
                spool.owe_everything();
            });
            return false;
        }
    }
    let keys = change_spool(worker, slot, |spool| spool.take(REPLAY_BATCH));
    if keys.is_empty() {
        return link.call(b"cistern:health", &Op::Inspect, &[]).await.is_ok();
    }
    let answers = join_all(keys.iter().map(|key| link.call(key, &INVALIDATE, &[]))).await;
    let missed: Vec<_> = keys.iter().zip(&answers).filter(|(_, answer)| !took_effect(answer)).collect();
    missed.iter().for_each(|(key, _)| owe(worker, slot, Some(key)));
    worker.counters().replayed.add((keys.len() - missed.len()) as u64);
    missed.is_empty()
}
