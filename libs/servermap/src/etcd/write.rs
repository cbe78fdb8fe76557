//! Every write to etcd. Each returns once the mirror shows it.

use std::time::Duration;

use etcd_client::{Compare, CompareOp, DeleteOptions, LeaseKeepAliveStream, LeaseKeeper, PutOptions, Txn, TxnOp};

use super::{Error, Mirror, timed, transact};
use crate::{Incarnation, Presence, ServerMap, SlotId};

/// A router that is silent for this long is gone, and the operator settles its debts.
pub const LEASE_TTL: Duration = Duration::from_secs(5);

pub struct Lease {
    id: i64,
    keeper: LeaseKeeper,
    answers: LeaseKeepAliveStream,
}

impl Lease {
    pub async fn renew(&mut self) -> Result<(), Error> {
        timed(self.keeper.keep_alive()).await?;
        timed(self.answers.message()).await?.filter(|answer| answer.ttl() > 0).map(drop).ok_or(Error::LeaseExpired)
    }
}

fn absent(key: String) -> Compare {
    Compare::create_revision(key, CompareOp::Equal, 0)
}

fn put_number(key: String, number: u64) -> TxnOp {
    TxnOp::put(key, format!("{number:016x}"), None)
}

impl Mirror {
    async fn commit(&mut self, txn: Txn) -> Result<bool, Error> {
        let response = transact(&self.client, &txn).await?;
        self.reach(response.header().map_or(0, |header| header.revision())).await?;
        Ok(response.succeeded())
    }

    /// Replaces the map that the mirror shows. Returns false if that is no longer the one in etcd.
    pub async fn publish(&mut self, map: &ServerMap) -> Result<bool, Error> {
        let unchanged = Compare::mod_revision(self.keys.map(), CompareOp::Equal, self.map_revision);
        self.commit(Txn::new().when([unchanged]).and_then([TxnOp::put(self.keys.map(), map.to_json(), None)])).await
    }

    /// Deletes all of the namespace's keys.
    pub async fn erase(&mut self) -> Result<(), Error> {
        let all = TxnOp::delete(self.keys.root(), Some(DeleteOptions::new().with_prefix()));
        self.commit(Txn::new().and_then([all])).await.map(drop)
    }

    pub async fn ensure_origin(&mut self) -> Result<(), Error> {
        if self.origin.is_none() {
            let key = self.keys.origin();
            self.commit(Txn::new().when([absent(key.clone())]).and_then([put_number(key, fastrand::u64(..))])).await?;
        }
        Ok(())
    }

    pub async fn grant_lease(&mut self) -> Result<Lease, Error> {
        let id = timed(self.client.lease_grant(LEASE_TTL.as_secs() as i64, None)).await?.id();
        let (keeper, answers) = timed(self.client.lease_keep_alive(id)).await?;
        Ok(Lease { id, keeper, answers })
    }

    /// Ends a lease, and with it the router's presence.
    pub async fn revoke(&mut self, lease: Lease) -> Result<(), Error> {
        timed(self.client.lease_revoke(lease.id)).await.map(drop)
    }

    pub async fn announce(&mut self, router: Incarnation, presence: &Presence, lease: &Lease) -> Result<(), Error> {
        let json = serde_json::to_vec(presence).expect("a presence has only string keys");
        let put = TxnOp::put(self.keys.router(router), json, Some(PutOptions::new().with_lease(lease.id)));
        self.commit(Txn::new().and_then([put])).await.map(drop)
    }

    /// Records a debt. If the slot has no outage, one begins, named `outage`.
    pub async fn record_debt(&mut self, slot: &SlotId, router: Incarnation, outage: u64) -> Result<(), Error> {
        let debt = TxnOp::put(self.keys.debt(slot, router), "", None);
        let first = [put_number(self.keys.outage(slot), outage), debt.clone()];
        self.commit(Txn::new().when([absent(self.keys.outage(slot))]).and_then(first).or_else([debt])).await.map(drop)
    }

    /// Clears a router's own debt.
    pub async fn clear_debt(&mut self, slot: &SlotId, router: Incarnation) -> Result<(), Error> {
        self.commit(self.removal(slot, router)).await.map(drop)
    }

    /// Clears the debt of a router that is gone, unless it has come back.
    pub async fn forgive_debt(&mut self, slot: &SlotId, router: Incarnation) -> Result<(), Error> {
        let removal = TxnOp::txn(self.removal(slot, router));
        self.commit(Txn::new().when([absent(self.keys.router(router))]).and_then([removal])).await.map(drop)
    }

    /// Deletes a debt, and with the last one the outage. In two steps, a crash could leave an outage that no one ends.
    fn removal(&self, slot: &SlotId, router: Incarnation) -> Txn {
        let (all, own) = (self.keys.debts(slot), self.keys.debt(slot, router));
        // Incarnations are hexadecimal, so each sorts before a tilde.
        let no_others = [absent(all.clone()).with_range(own.clone()), absent(format!("{own}\0")).with_range(all + "~")];
        let (debt, outage) = (TxnOp::delete(own, None), TxnOp::delete(self.keys.outage(slot), None));
        Txn::new().when(no_others).and_then([debt.clone(), outage]).or_else([debt])
    }
}
