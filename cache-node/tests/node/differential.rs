//! The node against memcached. `DIFFERENTIAL_SEEDS=500` runs more seeds than the usual few.

use cistern_differential::{Dialect, MEMCACHED_FLAGS, Options, compare};
use cistern_harness::Server;

fn agree(dialect: Dialect) {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").map_or(4, |count| count.parse().expect("a count of seeds"));
    let (memcached, node) = (Server::memcached(MEMCACHED_FLAGS), Server::node(&["-m", "1024"]));
    let run = |seed| compare(memcached.address, node.address, dialect, seed, Options::NODE);
    let failed: Vec<_> = (0..seeds).filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds differ: {failed:?}");
}

#[test]
fn text_commands_get_memcacheds_replies() {
    agree(Dialect::Text);
}

#[test]
fn meta_commands_get_memcacheds_replies() {
    agree(Dialect::Meta);
}

#[test]
fn binary_commands_get_memcacheds_replies() {
    agree(Dialect::Binary);
}
