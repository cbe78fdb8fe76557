//! The Java, Python, Ruby and Go clients, through their own choice of server.

use std::net::IpAddr;

use crate::client::{Trial, assert_matches};
use crate::fleet::Fleet;

const PYMEMCACHE: &[&str] = &["cistern-python", "with_pymemcache.py"];

fn every_way() -> impl Iterator<Item = Fleet> {
    Fleet::four_ways().into_iter().chain([Fleet::ipv6()])
}

/// Gives each host name the `HOST/IP:PORT` that spymemcached's ketama needs.
fn resolved(fleet: Fleet) -> Fleet {
    fleet.named(|_, server, place| {
        server.host().parse::<IpAddr>().is_err().then(|| format!("{}/{place}", server.host()))
    })
}

#[test]
fn spymemcached_is_matched() {
    let mut trials = Trial::each("default", "spymemcached-modulo", every_way());
    trials.extend(Trial::each("ketama", "spymemcached-ketama", every_way().chain([Fleet::numbered(25)]).map(resolved)));
    trials.push(Trial::new(
        "format,SPYMEMCACHED",
        "spymemcached-ketama",
        resolved(Fleet::mixed().weighted(&[1, 7, 2])),
    ));
    for (theirs, ours) in [("NATIVE_HASH", "native"), ("CRC_HASH", "crc32"), ("KETAMA_HASH", "md5")] {
        for (locator, hashing) in [("ARRAY_MOD", "spymemcached-modulo"), ("CONSISTENT", "spymemcached-ketama")] {
            let (settings, hashing) = (format!("{locator},{theirs}"), format!("{hashing},hash={ours}"));
            trials.push(Trial::new(&settings, &hashing, resolved(Fleet::mixed())));
        }
    }
    // Only host names, because with this format Java would look an address up in DNS.
    let [default_port, other_port, ..] = Fleet::four_ways();
    let fleets = [default_port, other_port.clone(), other_port.weighted(&[3, 1]), Fleet::numbered(25)];
    let fleets = fleets.into_iter().chain(Fleet::with_a_shared_ketama_point());
    trials.extend(Trial::each("format,LIBMEMCACHED", "spymemcached-ketama,names=libmemcached", fleets));
    assert_matches(&["cistern-java", "WithSpymemcached.java"], &trials);
}

/// pymemcache hashes in Python, once for each server, so one short list has all the ways to write a server.
#[test]
fn pymemcache_is_matched_by_names_and_addresses_on_both_ports() {
    let fleet = Fleet::of(["b.test:11211", "IP:11311", "a.test:11311", "IP:11211", "[fd00::a]:11211"]);
    assert_matches(PYMEMCACHE, &[Trial::new("str", "pymemcache", fleet)]);
}

#[test]
fn pymemcache_is_matched_with_bytes_for_keys_and_a_key_prefix() {
    let fleet = Fleet::of(["b.test:11211", "IP:11311"]);
    assert_matches(
        PYMEMCACHE,
        &[Trial::new("bytes,app:", "pymemcache,keys=bytes,prefix=app:", fleet).prefixed("app:")],
    );
}

#[test]
fn dalli_is_matched() {
    let shared_point = Fleet::both_orders("cache-878.test:11211", "cache-1160.test:11211");
    let fleets = every_way().chain([Fleet::mixed().weighted(&[1, 7, 2, 1000, 300])]).chain(shared_point);
    let mut trials = Trial::each("default", "dalli", fleets);
    trials.push(Trial::new("app", "dalli", Fleet::numbered(25)).prefixed("app:"));
    assert_matches(&["ruby", "with_dalli.rb"], &trials);
}

#[test]
fn gomemcache_is_matched() {
    assert_matches(&["cistern-go-selectors"], &Trial::each("gomemcache", "gomemcache", every_way()));
}

#[test]
fn the_jump_hash_of_loki_mimir_and_thanos_is_matched() {
    let fleets = || every_way().chain([Fleet::mixed(), Fleet::numbered(120)]);
    let trials = ["loki", "mimir", "thanos"].into_iter().flat_map(|product| Trial::each(product, "jump", fleets()));
    assert_matches(&["cistern-go-selectors"], &Vec::from_iter(trials));
}
