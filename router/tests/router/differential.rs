//! The router against memcached. `DIFFERENTIAL_SEEDS=500` runs more seeds than the usual one.

use cistern_differential::{Dialect, MEMCACHED_FLAGS, Options, compare};
use cistern_harness::Server;
use cistern_servermap::Strategy;

use crate::rig::{PATIENT, Site, standalone};

fn agree(router: &Server, dialects: &[Dialect]) {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").map_or(1, |count| count.parse().expect("a count of seeds"));
    let memcached = Server::memcached(MEMCACHED_FLAGS);
    for dialect in dialects {
        (0..seeds).for_each(|seed| compare(memcached.address, router.address, *dialect, seed, Options::ROUTER));
    }
}

fn agree_on_copies(strategy: Strategy, dialects: &[Dialect]) {
    let mut site = Site::new();
    site.add_replicated("main", "", 2, strategy);
    agree(&site.routers::<1>()[0], dialects);
}

#[test]
fn three_nodes_give_memcacheds_replies() {
    let (router, _nodes) = standalone::<3>(&[]);
    agree(&router, &Dialect::ALL);
}

/// The commands come on one connection, so nothing can overtake a fill.
#[test]
fn transparent_leases_change_no_reply() {
    let (router, _nodes) = standalone::<3>(&["--transparent-leases"]);
    agree(&router, &Dialect::ALL);
    let stock = [(); 2].map(|()| Server::memcached(MEMCACHED_FLAGS));
    let router =
        Server::standalone_router(&stock.each_ref().map(|node| node.address), &[], &[PATIENT, "--transparent-leases"]);
    agree(&router, &[Dialect::Text, Dialect::Binary]);
}

/// Meta commands can see the CAS value of a stale item, which changes when a copy takes a lease on it.
#[test]
fn a_pool_that_is_being_resized_gives_memcacheds_text_and_binary_replies() {
    let mut site = Site::with_gutter(1);
    site.resize("main", 3);
    site.advance("main");
    agree(&site.routers::<1>()[0], &[Dialect::Text, Dialect::Binary]);
}

#[test]
fn a_primary_with_a_warm_backup_gives_memcacheds_replies() {
    agree_on_copies(Strategy::PrimaryWithWarmBackup, &Dialect::ALL);
}

/// Meta commands can ask whether an item has been read, and each copy knows only of its own reads.
#[test]
fn copies_that_take_turns_give_memcacheds_text_and_binary_replies() {
    agree_on_copies(Strategy::WriteAllReadAny, &[Dialect::Text, Dialect::Binary]);
}
