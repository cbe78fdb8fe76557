//! A primary region and a replica region.

use std::time::Duration;

use cistern_client::{Client, Config, Role, Source};
use cistern_harness::{Server, eventually, free_address};
use cistern_servermap::{Scope, ServerMap};

use crate::site::{Cluster, Control, Site, add_cluster, name_in, pool, read_user, rename, write_user};

/// Longer than any test, so that the replica moves only when a test lets it.
const HOUR: u32 = 3600;

pub struct Regions {
    pub primary: Site,
    pub replica: Site,
}

impl Regions {
    /// Both have the row `(1, 'old')`, and the replica is an hour behind.
    pub fn start() -> Self {
        let (primary, replica) = (Site::with_a_user(&[], &[]), Site::start(&[], &[]));
        replica.database.replicate_from(&primary.database, 0);
        replica.database.catch_up_with(&primary.database);
        replica.database.delay(HOUR);
        Self { primary, replica }
    }

    /// Lets the replica apply the primary's log up to `gtid`, and waits for the deletes.
    fn replicate_until(&self, gtid: &str) {
        let Site { database, invalidator, .. } = &self.replica;
        database.sql(&format!(
            "STOP SLAVE; CHANGE MASTER TO master_delay = 0; START SLAVE UNTIL master_gtid_pos = '{gtid}'"
        ));
        eventually("the replica gets there", || (database.sql("SELECT @@gtid_slave_pos") == gtid).then_some(()));
        invalidator.await_checkpoint(database);
    }

    fn last_commit(&self) -> String {
        self.primary.database.sql("SELECT @@gtid_binlog_pos")
    }
}

#[tokio::test]
async fn each_region_deletes_when_its_own_database_has_the_write_and_they_can_change_places() {
    let Regions { primary: first, replica: second } = &Regions::start();
    let (first_cache, second_cache) = (first.cluster.library(Role::Primary), second.cluster.library(Role::Replica));
    second.cluster.cache(&["user:1"]);
    write_user(&first_cache, &first.database, "new").await;
    first.settle();
    assert_eq!(second.cluster.held(&["user:1"]), ["user:1"], "a delete now would let the old row be cached again");

    // The steps in docs/regions.md. Neither invalidator is touched.
    first.database.sql("SET GLOBAL read_only = ON");
    second.database.delay(0);
    second.database.catch_up_with(&first.database);
    second.cluster.await_gone(&["user:1"]);
    first_cache.set_role(Role::Replica);
    second.database.sql("STOP SLAVE; RESET SLAVE ALL; SET GLOBAL read_only = OFF");
    first.database.replicate_from(&second.database, HOUR);
    second_cache.set_role(Role::Primary);

    assert_eq!(read_user(&second_cache, &second.database, &second.database).await.0, "new");
    write_user(&first_cache, &second.database, "newer").await;
    second.cluster.await_gone(&["user:1"]);
    let read = async || read_user(&first_cache, &second.database, &first.database).await;
    assert_eq!(read().await, ("newer".into(), Some(Source::Primary)));
    first.database.delay(0);
    first.cluster.await_gone(&["marker:user:1", "user:1"]);
    assert_eq!(read().await, ("newer".into(), Some(Source::Replica)));
}

#[tokio::test]
async fn the_first_of_two_writers_clears_the_papers_marker_too_early_and_not_one_with_a_token() {
    let regions = Regions::start();
    let Regions { primary, replica } = &regions;
    let cache = replica.cluster.library(Role::Replica);
    let read = async || read_user(&cache, &primary.database, &replica.database).await;

    let as_in_the_paper = |name| {
        replica.cluster.cache(&["marker:user:1"]);
        rename(&primary.database, name, "/* cistern:invalidate user:1 marker:user:1 */");
        regions.last_commit()
    };
    let (first, second) = (as_in_the_paper("first"), as_in_the_paper("second"));
    regions.replicate_until(&first);
    assert_eq!(read().await, ("first".into(), Some(Source::Replica)));
    regions.replicate_until(&second);

    write_user(&cache, &primary.database, "third").await;
    let third = regions.last_commit();
    write_user(&cache, &primary.database, "fourth").await;
    regions.replicate_until(&third);
    assert_eq!(name_in(&replica.database), "third");
    assert_eq!(read().await, ("fourth".into(), Some(Source::Primary)));
    let life = replica.cluster.node.client().ask("mg marker:user:1 t");
    assert!((1..=60).contains(&life.strip_prefix("HD t").unwrap().parse().unwrap()), "{life}");
}

#[tokio::test]
async fn an_evicted_marker_costs_old_reads_only_until_the_replica_has_the_write() {
    let Regions { primary, replica } = &Regions::start();
    let cache = replica.cluster.library(Role::Replica);
    write_user(&cache, &primary.database, "new").await;
    assert_eq!(cache.delete("marker:user:1").await, Ok(true));
    assert_eq!(read_user(&cache, &primary.database, &replica.database).await.0, "old");
    replica.database.delay(0);
    replica.cluster.await_gone(&["user:1"]);
    assert_eq!(read_user(&cache, &primary.database, &replica.database).await.0, "new");
}

#[test]
fn a_marker_in_a_regional_pool_is_seen_by_every_cluster_and_a_pool_that_is_down_means_the_primary() {
    let (control, mut markers, mut map) = (Control::start(), Server::node(&[]), ServerMap::default());
    let clusters = ["a", "b"].map(|name| {
        let node = Server::node(&["-t", "1"]);
        add_cluster(&mut map, name, "eu", &node);
        Cluster { router: control.router(free_address(), name), node }
    });
    map.pools.push(pool("markers", Scope::Region("eu".into()), "marker:", &markers));
    control.publish(&map);
    let [a, b] = clusters.each_ref().map(|cluster| cluster.library(Role::Replica));
    let source = |cache: &Client, key: &str| {
        let load = async |source| Err::<(), _>(source);
        control.runtime.block_on(cache.get_or_fill(key, Default::default(), load)).unwrap_err()
    };
    let await_source =
        |cache, key, wanted| eventually("the loader is sent there", || (source(cache, key) == wanted).then_some(()));
    [&a, &b].into_iter().for_each(|cache| await_source(cache, "user:1", Source::Replica));

    let odd = format!("*/'{}", "k".repeat(247));
    control.runtime.block_on(a.write(&["user:1", &odd], async |_| Ok::<_, ()>(()))).unwrap();
    assert_eq!([source(&b, "user:1"), source(&b, &odd)], [Source::Primary; 2]);

    // No log clears this marker, as when a write is rolled back.
    let config = Config::new(clusters[0].router.address.to_string());
    let brief = Client::new(Config { role: Role::Replica, marker_ttl: Duration::from_secs(1), ..config }).unwrap();
    assert!(control.runtime.block_on(brief.write(&["user:2"], async |_| Err::<(), _>(()))).is_err());
    await_source(&b, "user:2", Source::Replica);

    markers.kill();
    assert_eq!([source(&b, "user:1"), source(&b, "user:3")], [Source::Primary; 2]);
    let written = control.runtime.block_on(a.write(&["user:3"], async |_| Ok::<_, ()>(()))).unwrap();
    assert!(written.cache_error.is_some());
}
