//! Requests that take more than one trip to one node: failover, copies, and the debts that keep both honest.

mod backup;
mod debt;
mod flush;
mod gutter;
mod prefill;
mod read;
mod spool;
mod transparent;
mod write;

use std::rc::Rc;
use std::time::SystemTime;

use cistern_protocol::{Fault, Mode, Op, Outcome, Status, Store, VOID_TOKEN};
use cistern_servermap::hash::routing_hash;
use futures::future::join_all;

use crate::link::Reply;
use crate::route::{Audience, Client, Path, Routes, Slot};
use crate::serve::Worker;
pub use backup::Backlog;
pub use debt::Probation;
pub use flush::flush;
pub use prefill::Prefills;
pub use read::is_simple;
pub use spool::Spool;
pub use transparent::{Leases, takes_lease};

pub fn unix_now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32
}

/// One key's request on its way.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    worker: &'a Rc<Worker>,
    routes: &'a Routes,
    cluster: usize,
    key: &'a [u8],
    /// `None` for the router's own reads.
    client: Option<Client>,
}

/// The client connection behind a request.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub worker: &'a Rc<Worker>,
    pub routes: &'a Routes,
    pub home: Option<usize>,
    pub client: Client,
    pub leases: &'a Leases,
}

impl<'a> Origin<'a> {
    /// Carries out any request, whatever state the slots are in.
    pub async fn run(self, key: &'a [u8], op: &Op, value: &[u8]) -> Reply {
        let call =
            |cluster, key| Call { worker: self.worker, routes: self.routes, cluster, key, client: Some(self.client) };
        let trusted = if is_news(op) { self.worker.may_write().await } else { self.worker.may_serve().await };
        if !trusted {
            return refusal(op, Fault::Isolated);
        }
        match (self.routes.address(self.home, key), op) {
            (Err(fault @ Fault::UnknownRoute), _) => fault.into(),
            (Err(fault), _) => refusal(op, fault),
            (Ok((Audience::One(cluster), key)), Op::Store(store)) if !call(cluster, key).fits(value) => {
                let removes = store.mode == Mode::Set && store.compare.is_none();
                call(cluster, key).run(&Op::Oversized { removes }, &[]).await
            }
            (Ok((Audience::One(cluster), key)), _) => call(cluster, key).with_leases(op, value, self.leases).await,
            (Ok((Audience::Many(clusters), key)), Op::Delete(delete)) if delete.compare.is_none() => {
                let deletes =
                    clusters.into_iter().map(async |cluster| call(cluster, key).run(op, value).await.outcome.status);
                // A cluster with no pool for the key has nothing to delete.
                let weight = |status: &Status| match status {
                    Status::Failed(Fault::NoPool) => 0,
                    Status::Failed(_) => 3,
                    Status::Done => 2,
                    _ => 1,
                };
                join_all(deletes).await.into_iter().max_by_key(weight).unwrap_or_default().into()
            }
            (Ok((Audience::Many(_), _)), _) => Fault::NotBroadcastable.into(),
        }
    }

    /// Carries on with a write that went straight to `slot` and got no answer.
    pub async fn resume(self, slot: &Rc<Slot>, key: &'a [u8], op: &Op, value: &[u8]) -> Reply {
        if let (Ok((Audience::One(cluster), stored)), false) = (self.routes.address(self.home, key), is_fill(op)) {
            let call =
                Call { worker: self.worker, routes: self.routes, cluster, key: stored, client: Some(self.client) };
            if let Some(reply) = call.resume(slot, op).await {
                return reply;
            }
        }
        self.run(key, op, value).await
    }

    /// Invalidates a key that was written under `old` routes, wherever the present ones give it another chain.
    pub async fn invalidate_moved(self, old: &Routes, key: &'a [u8]) -> Result<(), Fault> {
        let (audience, key) = self.routes.address(self.home, key)?;
        for cluster in audience.clusters() {
            let call = Call { worker: self.worker, routes: self.routes, cluster, key, client: None };
            let was = old.cluster_named(&self.routes.map.clusters[cluster].name);
            let (chain, was) = (call.path().chain(), was.map(|was| old.path(was, key, routing_hash(key)).chain()));
            if !chain.iter().copied().map(Rc::as_ptr).eq(was.into_iter().flatten().map(Rc::as_ptr)) {
                call.invalidate_all(&chain, false).await?;
            }
        }
        Ok(())
    }
}

impl<'a> Call<'a> {
    fn path(&self) -> Path<'a> {
        self.routes.path(self.cluster, self.key, routing_hash(self.key))
    }

    fn fits(&self, value: &[u8]) -> bool {
        self.path().serving.is_none_or(|share| share.pool.fits(self.key, value))
    }

    async fn run(&self, op: &Op, value: &[u8]) -> Reply {
        self.run_on(&self.path(), op, value).await
    }

    async fn run_on(&self, path: &Path<'a>, op: &Op, value: &[u8]) -> Reply {
        match (op, path.serving) {
            (Op::Oversized { removes: false }, _) => Fault::TooLarge.into(),
            (_, Some(share)) if is_fill(op) => self.fill(share, op, value).await,
            (_, Some(share)) if op.is_write() => self.write(path, share, op, value).await.unwrap_or_else(Reply::from),
            (_, Some(share)) => self.read(path, share, op).await,
            // While a pool is added or removed, routers one phase away do serve this key.
            (_, None) if op.is_write() => match self.invalidate_all(&path.chain(), false).await {
                Ok(_) => refusal(op, Fault::NoPool),
                Err(fault) => fault.into(),
            },
            (_, None) => refusal(op, Fault::NoPool),
        }
    }
}

/// The answer to a request that can go nowhere: a read misses, a fill is not stored, and a write fails.
pub fn refusal(op: &Op, fault: Fault) -> Reply {
    match op {
        _ if is_fill(op) => Status::NotStored.into(),
        Op::Oversized { removes: false } => Fault::TooLarge.into(),
        _ if op.is_write() => fault.into(),
        Op::Get(get) if get.leases() => Outcome { won: true, cas: VOID_TOKEN, ..Status::Done.into() }.into(),
        _ => Status::Miss.into(),
    }
}

/// Whether the op changes what the key should hold, as a fill does not.
pub fn is_news(op: &Op) -> bool {
    op.is_write() && !is_fill(op)
}

pub fn is_fill(op: &Op) -> bool {
    matches!(op, Op::Store(Store { mode: Mode::Fill, .. }))
}
