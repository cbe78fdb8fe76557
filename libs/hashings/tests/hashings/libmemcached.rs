//! libmemcached, through php-memcached's own choice of server and through pylibmc's connections.

use std::slice;

use crate::client::{Trial, assert_matches, run};
use crate::fleet::Fleet;
use crate::listeners::observe;

const PHP: &[&str] = &["php", "with_php_memcached.php"];
const PHP_DISTRIBUTIONS: [(&str, &str); 3] = [
    ("LIBKETAMA_COMPATIBLE=1", "libmemcached-ketama"),
    ("DISTRIBUTION=DISTRIBUTION_CONSISTENT", "libmemcached-consistent"),
    ("default", "libmemcached-modulo"),
];

#[test]
fn php_memcached_is_matched_by_names_and_addresses_on_both_ports() {
    let fleets = || Fleet::four_ways().into_iter().chain([Fleet::ipv6()]);
    let trials = PHP_DISTRIBUTIONS.into_iter().flat_map(|(settings, hashing)| Trial::each(settings, hashing, fleets()));
    assert_matches(PHP, &Vec::from_iter(trials));
}

#[test]
fn php_memcached_is_matched_with_each_of_its_hashes() {
    let hashes = [
        ("DEFAULT", "one_at_a_time"),
        ("MD5", "md5"),
        ("CRC", "crc32"),
        ("FNV1_64", "fnv1_64"),
        ("FNV1A_64", "fnv1a_64"),
        ("FNV1_32", "fnv1_32"),
        ("FNV1A_32", "fnv1a_32"),
        ("MURMUR", "murmur"),
        // PHP has no constants for these two, but passes libmemcached's numbers on.
        ("9", "jenkins"),
        ("10", "murmur3"),
    ];
    let mut trials = Vec::new();
    for (settings, hashing) in PHP_DISTRIBUTIONS {
        for (theirs, ours) in hashes {
            let start = if theirs.parse::<u8>().is_ok() { "" } else { "HASH_" };
            let (settings, hashing) = (format!("{settings},HASH={start}{theirs}"), format!("{hashing},hash={ours}"));
            trials.push(Trial::new(&settings, &hashing, Fleet::mixed()));
        }
    }
    assert_matches(PHP, &trials);
}

#[test]
fn php_memcached_is_matched_with_weights_many_servers_and_shared_points() {
    let mut trials = Vec::new();
    for (settings, hashing) in &PHP_DISTRIBUTIONS[..2] {
        let weighted = [&[1, 7, 2, 1000, 300][..], &[5], &[1, 2_000_000_000]].map(|each| Fleet::mixed().weighted(each));
        let fleets = weighted.into_iter().chain([25, 100].map(Fleet::numbered));
        trials.extend(Trial::each(settings, hashing, fleets.chain(Fleet::with_a_shared_ketama_point())));
    }
    assert_matches(PHP, &trials);
}

#[test]
fn php_memcached_is_matched_with_a_key_prefix() {
    let trials = PHP_DISTRIBUTIONS.map(|(settings, hashing)| {
        Trial::new(&format!("{settings},PREFIX_KEY=app:"), &format!("{hashing},prefix=app:"), Fleet::mixed())
            .prefixed("app:")
    });
    assert_matches(PHP, &trials);
}

fn assert_pylibmc_matches(trials: impl IntoIterator<Item = Trial>) {
    for trial in trials {
        let get_every_key = || drop(run(&["cistern-python", "with_pylibmc.py"], slice::from_ref(&trial)));
        trial.assert_none_misplaced(&observe(&trial, get_every_key));
    }
}

#[test]
fn pylibmc_is_matched_by_names_and_addresses_on_both_ports() {
    assert_pylibmc_matches(Trial::each(r#"{"ketama_weighted":true}"#, "libmemcached-ketama", Fleet::four_ways()));
    assert_pylibmc_matches(Trial::each(r#"{"ketama":true}"#, "libmemcached-consistent", Fleet::four_ways()));
    assert_pylibmc_matches(Trial::each("{}", "libmemcached-modulo", Fleet::four_ways()));
}

#[test]
fn pylibmc_is_matched_with_weights_and_with_another_hash() {
    let weighted = || Fleet::mixed().weighted(&[1, 7, 2]);
    assert_pylibmc_matches([
        Trial::new(r#"{"ketama_weighted":true}"#, "libmemcached-ketama", weighted()),
        Trial::new(r#"{"ketama":true}"#, "libmemcached-consistent", weighted()),
        Trial::new(r#"{"hash":"crc"}"#, "libmemcached-modulo,hash=crc32", Fleet::mixed()),
    ]);
}
