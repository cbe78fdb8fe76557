//! No committed invalidation is lost, whatever is killed.

use cistern_harness::{Invalidator, Mariadb, Server, eventually};

use crate::site::{Cluster, RULE, Site, USERS, rename, router_for};

const ROUNDS: usize = 6;
const TRANSACTIONS_PER_ROUND: usize = 200;
const ROWS_PER_TRANSACTION: usize = 100;
const KEYS_PER_ROUND: usize = TRANSACTIONS_PER_ROUND * ROWS_PER_TRANSACTION;
const KEYS: usize = ROUNDS * KEYS_PER_ROUND;

/// The keys among `user:0` to `user:KEYS` that a node holds.
fn held(node: &Server) -> usize {
    let mut client = node.client();
    let count = |first| {
        let keys: String = (first..=KEYS.min(first + 999)).map(|id| format!(" user:{id}")).collect();
        client.list(&format!("get{keys}")).len() / 2
    };
    (0..=KEYS).step_by(1000).map(count).sum()
}

#[test]
fn none_of_120_000_invalidations_is_lost_when_the_invalidator_a_router_and_the_database_are_killed() {
    let (mut database, mut clusters) = (Mariadb::start(&[]), [Cluster::start(), Cluster::start()]);
    database.sql(USERS);
    for cluster in &clusters {
        let mut client = cluster.node.client();
        client.send((0..=KEYS).map(|id| format!("set user:{id} 0 0 1 noreply\r\nx\r\n")).collect::<String>());
        assert_eq!(client.ask("mn"), "MN");
        assert_eq!(client.stat("curr_items"), KEYS as u64 + 1);
    }
    let mut invalidator = Invalidator::standalone(&database, &[&clusters[0].router, &clusters[1].router], &[RULE]);
    for round in 0..ROUNDS {
        let insert = |transaction| {
            let first = round * KEYS_PER_ROUND + transaction * ROWS_PER_TRANSACTION + 1;
            format!("INSERT INTO users SELECT seq, '' FROM seq_{first}_to_{};", first + ROWS_PER_TRANSACTION - 1)
        };
        // The second cluster is frozen, so every victim dies with deletes read and not acknowledged.
        clusters[1].router.freeze();
        database.sql(&(0..TRANSACTIONS_PER_ROUND).map(insert).collect::<String>());
        clusters[0].await_gone(&[&format!("user:{}", round * KEYS_PER_ROUND + 1)]);
        match round % 3 {
            0 => invalidator.restart_with(&[]),
            1 => clusters.iter_mut().for_each(|cluster| cluster.router.restart()),
            _ => database.restart(),
        }
        clusters[1].router.thaw();
    }
    assert_eq!(database.sql("SELECT COUNT(*) FROM users"), KEYS.to_string());
    invalidator.await_checkpoint(&database);
    // No row has the id 0.
    assert_eq!(clusters.each_ref().map(|cluster| (held(&cluster.node), cluster.held(&["user:0"]).len())), [(1, 1); 2]);
}

#[test]
fn an_unreachable_cluster_holds_up_no_other_and_gets_its_deletes_when_it_returns() {
    let (database, near, mut far) = (Mariadb::start(&[]), Cluster::start(), Cluster::start());
    database.sql(USERS);
    let mut invalidator = Invalidator::standalone(&database, &[&near.router, &far.router], &[RULE]);
    let start = database.position();
    far.router.kill();
    [&near, &far].iter().for_each(|cluster| cluster.cache(&["user:1", "user:2"]));
    database.sql("INSERT INTO users VALUES (1, '')");
    near.await_gone(&["user:1"]);
    let record = eventually("the record shows one cluster ahead of the other", || {
        Some(invalidator.checkpoint()).filter(|json| json.contains(&database.position()) && json.contains("not taking"))
    });
    assert!(record.contains(&format!("\"position\":\"{start}@")), "{record}");
    eventually("the cluster lags", || {
        (invalidator.metric("lag_seconds", &far.router.address.to_string()) > 0.0).then_some(())
    });

    near.cache(&["user:1"]);
    invalidator.restart_with(&[]);
    database.sql("INSERT INTO users VALUES (2, '')");
    near.await_gone(&["user:2"]);
    assert_eq!(near.held(&["user:1"]), ["user:1"], "the healthy cluster does not repeat the other's backlog");
    far.router.restart();
    far.await_gone(&["user:1", "user:2"]);
    invalidator.await_checkpoint(&database);
}

#[test]
fn deletes_move_to_another_router_of_the_cluster_when_one_hangs() {
    let (database, cluster) = (Mariadb::start(&[]), Cluster::start());
    database.sql(&format!("{USERS}; INSERT INTO users VALUES (1, '')"));
    let mut routers = [router_for(&cluster.node), router_for(&cluster.node)];
    let list = format!("--router={},{}", routers[0].address, routers[1].address);
    let invalidator = Invalidator::standalone(&database, &[], &[RULE, &list, "--router-timeout=300ms"]);
    for (turn, router) in routers.iter_mut().enumerate() {
        cluster.cache(&["user:1"]);
        router.freeze();
        rename(&database, &turn.to_string(), "");
        cluster.await_gone(&["user:1"]);
        router.restart();
    }
    assert!(invalidator.metric("retries_total", "") >= 1.0);
}

/// Caches `user:1` and changes it, again and again, until a sample has this result.
fn change_until_sampled(database: &Mariadb, clusters: &[&Cluster], invalidator: &Invalidator, result: &str) {
    eventually(&format!("a sample is {result}"), || {
        clusters.iter().for_each(|cluster| drop(cluster.node.client().ask("add user:1 0 0 1\r\nx")));
        rename(database, &fastrand::u64(..).to_string(), "");
        (invalidator.metric("samples_total", result) > 0.0).then_some(())
    });
}

#[test]
fn a_sample_tells_a_delete_that_took_effect_from_one_that_was_misrouted() {
    let Site { database, cluster, invalidator } = &mut Site::with_a_user(&[], &[RULE]);
    change_until_sampled(database, &[cluster], invalidator, "gone");
    assert_eq!(invalidator.metric("samples_total", "remained"), 0.0);
    assert!(invalidator.metric("sample_latency_seconds_count", "") > 0.0);
    invalidator.kill();

    // These two routers are given as one cluster, and do not agree on its nodes.
    let other = Cluster::start();
    let list = format!("--router={},{}", cluster.router.address, other.router.address);
    let invalidator = Invalidator::standalone(database, &[], &[RULE, &list]);
    change_until_sampled(database, &[cluster, &other], &invalidator, "remained");
    assert!(invalidator.log().contains("a deleted value is still cached"));
}
