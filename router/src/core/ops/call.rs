//! One attempt at one key, on one map.

use std::rc::Rc;

use cistern_protocol::{Fault, Op};
use cistern_servermap::hash::routing_hash;

use super::effort::Effort;
use super::exchange::Exchange;
use super::kinds::{is_fill, refusal};
use crate::core::engine::Engine;
use crate::core::recovery;
use crate::core::route::{Client, Owed, Path, Routes, Slot};
use crate::link::{Link, Reply};

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub effort: &'a Effort<'a>,
    pub routes: &'a Routes,
    pub cluster: usize,
    pub key: &'a [u8],
    /// `None` for the router's own reads.
    pub client: Option<Client>,
}

impl<'a> Call<'a> {
    pub(super) fn engine(&self) -> &'a Rc<Engine> {
        self.effort.engine
    }

    pub fn path(&self) -> Path<'a> {
        self.routes.path(self.cluster, self.key, routing_hash(self.key))
    }

    pub(super) fn fits(&self, value: &[u8]) -> bool {
        self.path().serving.is_none_or(|share| share.pool.fits(self.key, value))
    }

    pub(super) async fn run_on(&self, path: &Path<'a>, op: &Op, value: &[u8]) -> Reply {
        match (op, path.serving) {
            (Op::Oversized { removes: false }, _) => Fault::TooLarge.into(),
            (_, Some(share)) if is_fill(op) => self.fill(share, op, value).await,
            (_, Some(share)) if op.is_write() => self.write(path, share, op, value).await.unwrap_or_else(Reply::from),
            (_, Some(share)) => self.read(path, share, op).await,
            // While a pool is added or removed, routers one phase away do serve this key.
            (_, None) if op.is_write() => match self.invalidate_all(&path.chain(), self.removal(op), false).await {
                Ok(()) => refusal(op, Fault::NoPool),
                Err(fault) => fault.into(),
            },
            (_, None) => refusal(op, Fault::NoPool),
        }
    }

    pub(super) fn removal(&self, op: &Op) -> Owed {
        Owed::removal(op, &*self.engine().host)
    }

    pub(super) fn exchange<'l>(&'l self, link: &'l Rc<Link>, once: bool) -> Exchange<'l> {
        Exchange { effort: self.effort, routes: self.routes, link, key: self.key, once }
    }

    /// Sends an op that leaves no debt if it is lost, if the slot is serving.
    pub async fn ask(&self, slot: &Rc<Slot>, op: &Op, value: &[u8]) -> Option<Reply> {
        let reply = match slot.serving() {
            Some(link) => self.exchange(&link, false).run(op, value).await.ok(),
            None => None,
        };
        if reply.is_none() {
            recovery::check(self.engine(), slot);
        }
        reply
    }
}
