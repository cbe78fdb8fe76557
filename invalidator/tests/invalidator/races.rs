//! The paper's three races. Each is run with its mechanism off, where it must leave an old value, and then on.

use cistern_client::{Fill, Role, Source};
use cistern_harness::{Server, eventually, free_address};
use cistern_servermap::{Handover, Phase, ServerMap};

use crate::regions::Regions;
use crate::site::{Cluster, Control, RULE, Site, add_cluster, name_in, read_user, rename, write_user};

#[tokio::test]
async fn a_late_fill_stores_an_old_value_unless_it_is_under_a_lease() {
    let site = Site::with_a_user(&[], &[RULE]);
    let cache = site.cluster.library(Role::Primary);
    // A reader loads the row. Then a writer changes it, and its delete arrives before the reader's fill.
    let overtaken_read = |new| {
        let read = name_in(&site.database);
        rename(&site.database, new, "");
        site.settle();
        read
    };

    assert_eq!(cache.get::<String>("user:1").await, Ok(None));
    cache.set("user:1", &overtaken_read("new"), Default::default()).await.unwrap();
    assert_eq!(read_user(&cache, &site.database, &site.database).await, ("old".into(), None));

    cache.delete("user:1").await.unwrap();
    let late = cache.get_or_fill("user:1", Fill::default(), async |_| Ok::<_, ()>(overtaken_read("newer")));
    assert_eq!(late.await.unwrap(), "new");
    assert_eq!(read_user(&cache, &site.database, &site.database).await.0, "newer");
}

#[test]
fn a_cold_cluster_copies_an_old_value_from_a_warm_one_unless_it_holds_off_or_is_warmed_by_its_routers() {
    let mut site = Site::with_a_user(&[], &[RULE]);
    let (warm, cold) = (&site.cluster, Cluster::start());
    // The writer is in the cold cluster, and the log's delete has yet to reach the warm one.
    site.invalidator.freeze();
    for (delete, name, copied) in [("delete user:1", "new", Some("\"old\"")), ("delete user:1 60", "newer", None)] {
        warm.cache(&["user:1"]);
        rename(&site.database, name, "");
        let mut client = cold.router.client();
        client.ask(delete);
        assert_eq!(client.get("user:1"), None);
        let borrowed = warm.router.client().get("user:1").unwrap();
        client.ask(&format!("add user:1 0 0 {}\r\n{borrowed}", borrowed.len()));
        assert_eq!(client.get("user:1").as_deref(), copied, "{delete}");
    }

    let (control, node, mut map) = (Control::start(), Server::node(&[]), ServerMap::default());
    add_cluster(&mut map, "warm", "eu", &warm.node);
    add_cluster(&mut map, "cold", "eu", &node);
    map.clusters[1].handover = Some(Handover { from: "warm".into(), phase: Phase::Copying, prefill: None });
    control.publish(&map);
    let cold = Cluster { router: control.router(free_address(), "cold"), node };
    warm.cache(&["other"]);
    eventually("the cold cluster copies from the warm one", || cold.router.client().get("other"));
    let cache = cold.library(Role::Primary);
    control.runtime.block_on(async {
        write_user(&cache, &site.database, "newest").await;
        assert_eq!(read_user(&cache, &site.database, &site.database).await.0, "newest");
    });
}

#[tokio::test]
async fn a_writer_in_a_replica_region_reads_its_old_value_unless_it_sets_a_remote_marker() {
    let Regions { primary, replica } = &Regions::start();
    let cache = replica.cluster.library(Role::Replica);
    let read = async || read_user(&cache, &primary.database, &replica.database).await;

    rename(&primary.database, "new", "/* cistern:invalidate user:1 */");
    cache.delete("user:1").await.unwrap();
    assert_eq!(read().await, ("old".into(), Some(Source::Replica)));

    write_user(&cache, &primary.database, "newer").await;
    assert_eq!(read().await, ("newer".into(), Some(Source::Primary)));
    assert_eq!(name_in(&replica.database), "old");

    // The replicated log clears the marker with the key.
    replica.database.delay(0);
    replica.cluster.await_gone(&["marker:user:1", "user:1"]);
    assert_eq!(read().await, ("newer".into(), Some(Source::Replica)));
}
