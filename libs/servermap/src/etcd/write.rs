//! Every write to etcd. One that changes a record returns once the mirror shows it.

use std::collections::BTreeSet;

use super::member::{Check, Member, Transaction, Write};
use super::mirror::before;
use super::{Error, Mirror};
use crate::timing::{ETCD_TIMEOUT, LEASE_TTL};
use crate::{Incarnation, Presence, ServerMap, SlotId};

pub struct Lease(i64);

fn put_number(key: String, number: u64) -> Write {
    Write::Put(key, format!("{number:016x}").into_bytes(), 0)
}

fn only_if(check: Check, write: Write) -> Transaction {
    Transaction { when: vec![check], then: vec![write], otherwise: Vec::new() }
}

impl<M: Member> Mirror<M> {
    async fn commit(&mut self, transaction: Transaction) -> Result<bool, Error> {
        let (held, revision) = before(self.member.sleep(ETCD_TIMEOUT), self.member.transact(transaction)).await?;
        self.reach(revision).await?;
        Ok(held)
    }

    async fn write(&mut self, write: Write) -> Result<(), Error> {
        self.commit(Transaction { then: vec![write], ..Transaction::default() }).await.map(drop)
    }

    /// Replaces the map that the mirror shows. Returns false if that is no longer the one in etcd.
    pub async fn publish(&mut self, map: &ServerMap) -> Result<bool, Error> {
        let unchanged = Check::ModifiedAt(self.keys.map(), self.map_revision);
        self.commit(only_if(unchanged, Write::Put(self.keys.map(), map.to_json(), 0))).await
    }

    /// Replaces the list of slots that routers are asked to vouch for.
    pub async fn doubt(&mut self, slots: &BTreeSet<SlotId>) -> Result<(), Error> {
        let json = serde_json::to_vec(slots).expect("a slot has only string keys");
        let key = self.keys.doubts();
        self.write(if slots.is_empty() { Write::Delete(key) } else { Write::Put(key, json, 0) }).await
    }

    /// Deletes all of the namespace's keys.
    pub async fn erase(&mut self) -> Result<(), Error> {
        self.write(Write::DeletePrefix(self.keys.root().to_owned())).await
    }

    pub async fn ensure_origin(&mut self) -> Result<(), Error> {
        if self.origin.is_none() {
            let key = self.keys.origin();
            self.commit(only_if(Check::Absent(key.clone()), put_number(key, fastrand::u64(1..)))).await?;
        }
        Ok(())
    }

    pub async fn grant_lease(&mut self) -> Result<Lease, Error> {
        before(self.member.sleep(ETCD_TIMEOUT), self.member.grant(LEASE_TTL)).await.map(Lease)
    }

    /// Asks for a renewal, and does not wait: `renewed` turns true with the answer.
    ///
    /// A follower of etcd passes a renewal to the leader over a connection of its own, for which it may have to look up
    /// a name. So when a name server has failed, a member that takes every write can hold a renewal for seconds.
    pub fn request_renewal(&mut self, lease: &Lease) {
        self.renewed = false;
        self.member.request_renewal(lease.0);
    }

    /// Ends a lease, and with it the router's presence.
    pub async fn revoke(&mut self, lease: Lease) -> Result<(), Error> {
        before(self.member.sleep(ETCD_TIMEOUT), self.member.revoke(lease.0)).await
    }

    pub async fn announce(&mut self, router: Incarnation, presence: &Presence, lease: &Lease) -> Result<(), Error> {
        let json = serde_json::to_vec(presence).expect("a presence has only string keys");
        self.write(Write::Put(self.keys.router(router), json, lease.0)).await
    }

    /// Announces a router under a new lease. Returns whether its presence had lasted until then.
    pub async fn join(&mut self, router: Incarnation, presence: &Presence, lease: &Lease) -> Result<bool, Error> {
        let json = serde_json::to_vec(presence).expect("a presence has only string keys");
        let (key, put) = (self.keys.router(router), vec![Write::Put(self.keys.router(router), json, lease.0)]);
        Ok(!self.commit(Transaction { when: vec![Check::Absent(key)], then: put.clone(), otherwise: put }).await?)
    }

    /// Records a debt. If the slot has no outage, one begins, named `outage`.
    pub async fn record_debt(&mut self, slot: &SlotId, router: Incarnation, outage: u64) -> Result<(), Error> {
        let debt = Write::Put(self.keys.debt(slot, router), Vec::new(), 0);
        let then = vec![put_number(self.keys.outage(slot), outage), debt.clone()];
        let when = vec![Check::Absent(self.keys.outage(slot))];
        self.commit(Transaction { when, then, otherwise: vec![debt] }).await.map(drop)
    }

    /// Clears a router's own debt.
    pub async fn clear_debt(&mut self, slot: &SlotId, router: Incarnation) -> Result<(), Error> {
        self.commit(self.removal(slot, router)).await.map(drop)
    }

    /// Clears the debt of a router that is gone, unless it has come back.
    pub async fn forgive_debt(&mut self, slot: &SlotId, router: Incarnation) -> Result<(), Error> {
        let removal = Write::Nested(self.removal(slot, router));
        self.commit(only_if(Check::Absent(self.keys.router(router)), removal)).await.map(drop)
    }

    /// Deletes a debt, and with the last one the outage. In two steps, a crash could leave an outage that no one ends.
    fn removal(&self, slot: &SlotId, router: Incarnation) -> Transaction {
        let (all, own) = (self.keys.debts(slot), self.keys.debt(slot, router));
        // Incarnations are hexadecimal, so each sorts before a tilde.
        let when =
            vec![Check::NoneBetween(all.clone(), own.clone()), Check::NoneBetween(format!("{own}\0"), all + "~")];
        let (debt, outage) = (Write::Delete(own), Write::Delete(self.keys.outage(slot)));
        Transaction { when, then: vec![debt.clone(), outage], otherwise: vec![debt] }
    }
}
