//! One set of tests for the model of etcd and for a real one.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use cistern_harness::{Server, eventually};
use cistern_servermap::etcd::member::{Check, Member, Transaction, Update, Write};
use cistern_servermap::etcd::{Connector, Error, Grpc, Lease, Mirror, Options};
use cistern_servermap::timing::LEASE_TTL;
use cistern_servermap::{Incarnation, Live, Presence, ServerMap, SlotId};
use cistern_sim::model::{Etcd, Network, Session, Sim};

trait Subject {
    type Member: Member;

    async fn connect(&self) -> Self::Member;

    /// Stops etcd and starts it again.
    async fn restart(&mut self, wiped: bool);

    async fn open(&self, namespace: &str) -> Mirror<Self::Member> {
        Mirror::over(self.connect().await, namespace).await.unwrap()
    }
}

struct Real(Server);

impl Real {
    fn connector(&self) -> Connector {
        Connector::new(Options { endpoints: vec![self.0.url()], ..Options::default() })
    }

    fn await_leader(&self) {
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let answers = || runtime().block_on(async { self.connector().open("other").await.map(drop) });
        std::thread::scope(|scope| scope.spawn(|| eventually("etcd has a leader", || answers().ok())).join().unwrap());
    }
}

impl Subject for Real {
    type Member = Grpc;

    async fn connect(&self) -> Grpc {
        self.connector().connect().await.unwrap().into()
    }

    async fn restart(&mut self, wiped: bool) {
        if wiped {
            self.0.wipe();
        } else {
            // This etcd does not sync to disk, and so keeps its last writes only if it is asked to stop.
            self.0.terminate();
        }
        self.0.restart();
        self.await_leader();
    }
}

struct Model(Rc<Etcd>, Rc<Sim>);

impl Subject for Model {
    type Member = Session;

    async fn connect(&self) -> Session {
        self.0.session(&self.1.process("test"))
    }

    async fn restart(&mut self, wiped: bool) {
        self.0.set_stopped(true, wiped);
        self.0.set_stopped(false, false);
    }
}

macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::*;

            #[tokio::test]
            async fn real() {
                let real = Real(Server::etcd(&[]));
                real.await_leader();
                super::$test(real).await;
            }

            #[test]
            fn model() {
                fastrand::seed(1);
                let (sim, ended) = (Sim::new(), Rc::new(Cell::new(false)));
                let (model, ending) = (Model(Etcd::start(&Network::new(sim.clone())), sim.clone()), ended.clone());
                sim.run(async move { ending.set((super::$test(model).await, true).1) }, || sim.now().as_secs() > 60);
                assert!(ended.get());
            }
        }
    )*};
}

on_both!(
    a_transaction_has_one_revision_and_one_that_changes_nothing_has_none,
    a_map_replaces_only_the_one_that_its_writer_saw_and_only_in_its_namespace,
    an_outage_keeps_its_first_name_and_ends_in_the_same_write_as_its_last_debt,
    a_debt_is_forgiven_only_while_its_owner_is_absent,
    a_presence_lasts_while_its_latest_lease_is_renewed,
    a_restart_keeps_the_records_and_a_wipe_does_not,
);

fn slot(generation: u32) -> SlotId {
    SlotId { pool: "main".into(), number: 0, generation }
}

async fn a_transaction_has_one_revision_and_one_that_changes_nothing_has_none(etcd: impl Subject) {
    let (mut writer, mut watcher) = (etcd.connect().await, etcd.connect().await);
    let (_, start) = watcher.watch("/t/").await.unwrap();
    let put = |key: &str| Write::Put(key.into(), b"v".to_vec(), 0);
    let table = [
        (Check::Absent("/t/a".into()), vec![put("/t/a"), put("/t/b"), put("/elsewhere")], true, 1),
        (Check::Absent("/t/a".into()), vec![put("/t/c")], false, 1),
        (Check::NoneBetween("/t/a\0".into(), "/t/b".into()), vec![Write::Delete("/t/none".into())], true, 1),
        (Check::ModifiedAt("/t/a".into(), start + 1), vec![put("/t/a")], true, 2),
        (Check::ModifiedAt("/t/none".into(), 0), vec![Write::DeletePrefix("/t/".into())], true, 3),
    ];
    for (check, then, held, revisions) in table {
        let transaction = Transaction { when: vec![check], then, otherwise: Vec::new() };
        assert_eq!(writer.transact(transaction).await.unwrap(), (held, start + revisions));
    }
    let mut seen = Vec::new();
    while seen.len() < 5 {
        if let Update::Changes(entries) = watcher.next().await.unwrap() {
            seen.extend(
                entries.into_iter().map(|it| (it.key[3] as char, (it.created - start).max(0), it.modified - start)),
            );
        }
    }
    assert_eq!(seen, [('a', 1, 1), ('b', 1, 1), ('a', 1, 2), ('a', 0, 3), ('b', 0, 3)]);
}

async fn a_map_replaces_only_the_one_that_its_writer_saw_and_only_in_its_namespace(etcd: impl Subject) {
    let (mut first, mut late, mut other) = (etcd.open("n").await, etcd.open("n").await, etcd.open("n2").await);
    let map = |epoch| ServerMap { epoch, ..ServerMap::default() };
    assert!(first.publish(&map(1)).await.unwrap());
    assert!(!late.publish(&map(2)).await.unwrap());
    other.confirm().await.unwrap();
    assert_eq!(other.revision(), first.revision());
    assert_eq!((late.map.as_deref(), other.map), (Some(&map(1)), None));
}

async fn an_outage_keeps_its_first_name_and_ends_in_the_same_write_as_its_last_debt(etcd: impl Subject) {
    let mut mirror = etcd.open("n").await;
    mirror.record_debt(&slot(10), Incarnation(5), 0).await.unwrap();
    for order in [[0, 5, u64::MAX], [u64::MAX, 5, 0]].map(|order| order.map(Incarnation)) {
        for (name, router) in (1..).zip(order) {
            mirror.record_debt(&slot(1), router, name).await.unwrap();
        }
        let began = mirror.live.outages[&slot(1)].revision;
        for router in order {
            assert_eq!(mirror.live.outages[&slot(1)].name, 1);
            mirror.clear_debt(&slot(1), router).await.unwrap();
        }
        assert!(mirror.live.outages.keys().eq([&slot(10)]));
        assert_eq!(mirror.revision() - began, 5, "two more debts, and three removals");
    }
}

async fn a_debt_is_forgiven_only_while_its_owner_is_absent(etcd: impl Subject) {
    let (mut mirror, router) = (etcd.open("n").await, Incarnation(1));
    let lease = mirror.grant_lease().await.unwrap();
    mirror.announce(router, &Presence::default(), &lease).await.unwrap();
    mirror.record_debt(&slot(0), router, 1).await.unwrap();
    mirror.forgive_debt(&slot(0), router).await.unwrap();
    assert!(mirror.live.owes(router, &slot(0)));
    mirror.revoke(lease).await.unwrap();
    mirror.forgive_debt(&slot(0), router).await.unwrap();
    assert_eq!(mirror.live, Live::default());
}

async fn renew(mirror: &mut Mirror<impl Member>, lease: &Lease) -> Result<(), Error> {
    mirror.request_renewal(lease);
    while !mirror.renewed {
        mirror.next().await?;
    }
    Ok(())
}

async fn a_presence_lasts_while_its_latest_lease_is_renewed(etcd: impl Subject) {
    let (mut old, mut new, clock) = (etcd.open("n").await, etcd.open("n").await, etcd.connect().await);
    let (router, presence) = (Incarnation(1), Presence::default());
    let (first, second) = (old.grant_lease().await.unwrap(), new.grant_lease().await.unwrap());
    assert!(!old.join(router, &presence, &first).await.unwrap());
    assert!(new.join(router, &presence, &second).await.unwrap());
    for _ in 0..(LEASE_TTL.as_secs() + 1) * 4 {
        renew(&mut new, &second).await.unwrap();
        clock.sleep(Duration::from_millis(250)).await;
    }
    assert!(renew(&mut old, &first).await.is_err() && old.announce(router, &presence, &first).await.is_err());
    new.confirm().await.unwrap();
    assert_eq!(new.live.routers.len(), 1);
    while !new.live.routers.is_empty() {
        new.next().await.unwrap();
    }
    assert!(renew(&mut new, &second).await.is_err());
}

async fn a_restart_keeps_the_records_and_a_wipe_does_not(mut etcd: impl Subject) {
    let mut mirror = etcd.open("n").await;
    mirror.ensure_origin().await.unwrap();
    let (origin, revision) = (mirror.origin, mirror.revision());
    drop(mirror);
    // Lets the connection close, which a real etcd waits for.
    let pause = etcd.connect().await.sleep(Duration::from_millis(100));
    pause.await;
    etcd.restart(false).await;
    let mut kept = etcd.open("n").await;
    assert_eq!((kept.origin, kept.revision()), (origin, revision));
    etcd.restart(true).await;
    let wiped = etcd.open("n").await;
    assert!(wiped.origin.is_none() && wiped.revision() < revision);
    assert!(kept.confirm().await.is_err());
}
