//! Writes that take several requests at an old server that a pool is adopting.

use cistern_protocol::link::Peer;
use cistern_protocol::{Count, Delete, Fault, Fields, Get, Mode, Op, Outcome, Status, Store, View};

use super::exchange::{Exchange, remove};
use super::kinds::{as_if_evicted, is_conditional};
use crate::link::{Link, Loss, Reply};

/// A round is repeated only if another request has changed the key meanwhile.
const ROUNDS: usize = 8;

/// Whether the op goes to an old server, and depends on the key's having an item.
pub fn meets_leases(link: &Link, op: &Op) -> bool {
    link.target.old_server.is_some() && (is_conditional(op) || matches!(op, Op::Delete(_)))
}

/// The same op, for the item with this CAS value only, unless its client has named one. A counter needs none, since
/// counting fails on an empty item.
fn only_for(op: &Op, cas: u64) -> Op {
    match *op {
        Op::Store(store) => Op::Store(Store { compare: store.compare.or(Some(cas)), ..store }),
        Op::Delete(delete) => Op::Delete(Delete { compare: delete.compare.or(Some(cas)), ..delete }),
        op => op,
    }
}

fn creates(op: &Op) -> bool {
    match op {
        Op::Store(store) => store.mode == Mode::Add || store.vivify,
        Op::Count(count) => count.timing.vivify.is_some(),
        _ => false,
    }
}

impl Exchange<'_> {
    /// A classic `incr` cannot create its counter, as a binary or a meta one may.
    pub(super) async fn count_or_create(self, count: &Count) -> Result<Reply, Loss> {
        let counted = self.send(&Op::Count(*count), &[]).await?;
        let Some(ttl) = count.timing.vivify.filter(|_| counted.outcome.status == Status::Miss) else {
            return Ok(counted);
        };
        let add = Op::Store(Store { mode: Mode::Add, ttl, ..Store::default() });
        match self.send(&add, count.initial.to_string().as_bytes()).await?.outcome {
            added @ Outcome { status: Status::Done, .. } => {
                Ok(Outcome { number: count.initial, won: true, ..added }.into())
            }
            Outcome { status: Status::NotStored, .. } => self.send(&Op::Count(*count), &[]).await,
            failed => Ok(failed.into()),
        }
    }

    /// While items are copied back, a copy's lease is an empty item, which memcached would delete, append to or refuse an
    /// `add` for like any other. This runs the op as if that item were not there. The write has already emptied the
    /// source, so the copy has nothing to bring.
    pub(super) async fn run_past_leases(self, op: &Op, value: &[u8]) -> Result<Reply, Loss> {
        let look = Op::Get(Get { view: View::Meta, ..Get::peek(Fields::CAS.with(Fields::SIZE)) });
        let mut refused: Option<(u64, Reply)> = None;
        for _ in 0..ROUNDS {
            let found = self.ask(&look, &[]).await?.outcome;
            let is_lease = found.status == Status::Done && found.size == 0 && (found.won || found.waiting);
            if let Some((_, reply)) = refused.take().filter(|(cas, _)| *cas == found.cas && *cas != 0) {
                return Ok(if is_lease { as_if_evicted(op) } else { reply });
            }
            let attempt = match (found.status, op) {
                _ if matches!(self.link.peer(), Some(Peer::Classic { .. })) => break,
                (Status::Miss, _) if creates(op) => *op,
                (Status::Miss, _) => return Ok(as_if_evicted(op)),
                _ if found.cas == 0 => break,
                (_, Op::Store(Store { mode: Mode::Add, .. })) if !is_lease => return Ok(Status::NotStored.into()),
                _ if !is_lease => only_for(op, found.cas),
                // The lease may be the client's own.
                (_, Op::Store(Store { compare: Some(_), .. }) | Op::Delete(Delete { compare: Some(_), .. })) => *op,
                _ if creates(op) || matches!(op, Op::Delete(_)) => {
                    self.ask(&remove(found.cas), &[]).await?;
                    continue;
                }
                _ => return Ok(as_if_evicted(op)),
            };
            let reply = self.send(&attempt, value).await?;
            match reply.outcome.status {
                Status::Exists | Status::NotStored | Status::Failed(Fault::NotANumber) => {
                    refused = Some((found.cas, reply))
                }
                // The item has gone since, which the next look will show.
                Status::Miss if attempt != *op => {}
                _ => return Ok(reply),
            }
        }
        self.run(op, value).await
    }
}
