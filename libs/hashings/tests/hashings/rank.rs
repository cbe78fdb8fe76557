//! Working out a fleet's hashing from a sample of its keys.

use cistern_hashings::{Candidate, Hashing, Placement, Seen, rank};

use crate::keys::KEYS;

type Sample = Vec<(usize, Vec<u8>)>;

/// Pods, as the CLI would find them. Their addresses are in another order than their names.
fn fleet(count: usize) -> Vec<Seen> {
    let seen = |at| Seen {
        server: format!("mc-{at}.mc.shop.svc:11211").parse().unwrap(),
        aliases: vec![ip(at), format!("mc-{at}.mc.shop"), format!("mc-{at}.mc"), format!("mc-{at}")],
    };
    (0..count).map(seen).collect()
}

fn ip(at: usize) -> String {
    format!("10.0.0.{}", (at * 37 + 101) % 251)
}

/// The clients' list, in an order of their own. `N` and `IP` in the pattern stand for a server's number and address.
fn list(count: usize, pattern: &str) -> Vec<String> {
    let entry =
        |at: usize| format!("mc-N.mc.shop.svc:11211{pattern}").replace('N', &at.to_string()).replace("IP", &ip(at));
    let mut list: Vec<_> = (0..count).map(entry).collect();
    fastrand::Rng::with_seed(3).shuffle(&mut list);
    list
}

fn place(seen: &[Seen], placement: &Placement, keys: &[String], prefix: &str) -> Sample {
    let holder = |address: &String| seen.iter().position(|seen| seen.server.address == *address).unwrap();
    let holders: Vec<_> = placement.servers().iter().map(|server| holder(&server.address)).collect();
    let keys = keys.iter().map(|key| [prefix, key].concat().into_bytes());
    keys.map(|key| (holders[placement.server_of(&key)], key)).collect()
}

fn sample(seen: &[Seen], list: &[String], hashing: &str, count: usize) -> Sample {
    let prefix = hashing.split_once("prefix=").map_or("", |(_, prefix)| prefix);
    let mut sample = place(seen, &Placement::parse(list, Some(hashing)).unwrap(), &KEYS[..count], prefix);
    sample.sort_by_key(|(holder, _)| *holder);
    sample
}

/// The candidate, read back from its text as it would be from a manifest.
fn placement_of(candidate: &Candidate) -> Placement {
    let servers: Vec<_> = candidate.servers.iter().map(ToString::to_string).collect();
    Placement::parse(&servers, Some(&candidate.hashing.to_string())).unwrap()
}

fn summary(candidates: &[Candidate]) -> Vec<String> {
    candidates.iter().map(|found| format!("{} {} {}", found.hashing, found.servers[0], found.share)).collect()
}

/// Asserts that one candidate stands out, and that it is right about keys outside the sample too.
#[track_caller]
fn assert_finds(seen: &[Seen], list: &[String], hashing: &str, expected: &str) {
    let found = rank(seen, &sample(seen, list, hashing, 2000));
    assert_eq!(found[0].hashing.to_string(), expected, "{hashing}: {:#?}", summary(&found));
    assert!(found[0].share == 1.0 && found[1].share < 1.0, "{hashing}: {:#?}", summary(&found));
    let prefix = hashing.split_once("prefix=").map_or("", |(_, prefix)| prefix);
    let [ours, theirs] = [placement_of(&found[0]), Placement::parse(list, Some(hashing)).unwrap()];
    assert!(place(seen, &ours, &KEYS[95_000..], prefix) == place(seen, &theirs, &KEYS[95_000..], prefix), "{hashing}");
}

#[test]
fn each_hashing_is_found_in_a_shuffled_list_under_each_naming() {
    for hashing in Hashing::names() {
        let patterns = match hashing {
            "spymemcached-ketama" => [" mc-N.mc.shop.svc/IP:11211", " mc-N.mc/IP:11211", " IP"],
            _ => ["", " mc-N.mc", " IP"],
        };
        for pattern in patterns {
            assert_finds(&fleet(7), &list(7, pattern), hashing, hashing);
        }
    }
}

#[test]
fn options_are_found() {
    for hashing in [
        "libmemcached-consistent,hash=murmur3",
        "libmemcached-ketama,prefix=shop_",
        "libmemcached-modulo,hash=crc32,prefix=app",
        "pymemcache,keys=bytes",
        "pymemcache,prefix=v2:",
        "spymemcached-ketama,hash=native",
        "twemproxy-ketama,hash=murmur,tag={}",
        "twemproxy-modula,hash=crc16,tag=$$",
    ] {
        assert_finds(&fleet(7), &list(7, " IP"), hashing, hashing);
    }
}

#[test]
fn given_names_and_weights_are_tried_and_so_is_their_absence() {
    let (mut seen, mut given) = (fleet(5), Vec::new());
    for (at, seen) in seen.iter_mut().enumerate() {
        (seen.server.weight, seen.server.name) = (at as u32 + 1, Some(format!("shard-{}", 5 - at)));
        given.push(seen.server.to_string());
    }
    for hashing in ["twemproxy-ketama", "twemproxy-modula", "dalli"] {
        assert_finds(&seen, &given, hashing, hashing);
        assert_finds(&seen, &list(5, ""), hashing, hashing);
    }
    assert_finds(&seen, &list(5, ""), "gomemcache", "gomemcache");
}

#[test]
fn an_order_that_comes_from_unknown_names_is_recovered() {
    let named: Vec<_> = list(12, "").iter().zip(0..).map(|(server, at)| format!("{server} secret-{at}")).collect();
    assert_finds(&fleet(12), &named, "jump", "jump");
    assert_finds(&fleet(12), &named, "twemproxy-modula,tag={}", "twemproxy-modula,tag={}");
}

#[test]
fn hashings_that_place_every_key_alike_are_merged_into_the_plainer() {
    assert_finds(&fleet(7), &list(7, ""), "twemproxy-ketama,hash=md5", "libmemcached-ketama");
    assert_finds(&fleet(7), &list(7, ""), "libmemcached-ketama,hash=fnv1a_64", "twemproxy-ketama");
    assert_finds(&fleet(7), &list(7, ""), "twemproxy-modula,hash=crc32a", "gomemcache");
    for count in [2, 4, 8] {
        assert_finds(&fleet(count), &list(count, ""), "twemproxy-modula,hash=fnv1a_32", "twemproxy-modula");
    }
}

#[test]
fn hashings_that_only_the_sample_cannot_tell_apart_stay_separate() {
    let seen = fleet(7);
    let placement = Placement::parse(&list(7, ""), Some("twemproxy-ketama")).unwrap();
    let tagged = Placement::parse(&list(7, ""), Some("twemproxy-ketama,tag={}")).unwrap();
    let mut sample = place(&seen, &placement, &KEYS[..3000], "");
    sample.retain(|(_, key)| placement.server_of(key) == tagged.server_of(key));
    let found = rank(&seen, &sample);
    assert_eq!([found[0].share, found[1].share], [1.0, 1.0]);
    assert_eq!(found[1].hashing.to_string(), "twemproxy-ketama,tag={}");
}

#[test]
fn two_servers_with_no_sampled_keys_leave_the_order_open() {
    let seen = fleet(7);
    let mut sample = sample(&seen, &list(7, ""), "gomemcache", 2000);
    sample.retain(|(holder, _)| *holder >= 2);
    let found = rank(&seen, &sample);
    assert_eq!([found[0].share, found[1].share], [1.0, 1.0]);
    assert_ne!(found[0].servers, found[1].servers);
}

#[test]
fn a_fleet_with_a_tenth_of_leftovers_is_still_explained() {
    let seen = fleet(20);
    for hashing in ["libmemcached-ketama", "libmemcached-modulo", "pymemcache", "jump"] {
        let mut sample = sample(&seen, &list(20, " IP"), hashing, 4000);
        let mut random = fastrand::Rng::with_seed(4);
        sample.iter_mut().step_by(10).for_each(|(holder, _)| *holder = (*holder + random.usize(1..20)) % 20);
        let found = rank(&seen, &sample);
        assert_eq!((found[0].hashing.to_string().as_str(), found[0].share), (hashing, 0.9));
        assert!(found[1].share < 0.9, "{:#?}", summary(&found));
    }
}

#[test]
fn keys_placed_at_random_give_no_high_share() {
    let mut random = fastrand::Rng::with_seed(5);
    for (servers, keys, limit) in [(2, 2000, 0.56), (10, 2000, 0.14), (50, 2000, 0.04), (50, 100, 0.15)] {
        let sample: Sample = KEYS[..keys].iter().map(|key| (random.usize(..servers), key.clone().into())).collect();
        let found = rank(&fleet(servers), &sample);
        assert!(found[0].share < limit && found.is_sorted_by(|a, b| a.share >= b.share), "{:#?}", summary(&found));
    }
}

#[test]
fn twenty_thousand_keys_on_fifty_servers_are_explained() {
    let seen = fleet(50);
    for hashing in ["pymemcache,prefix=a-long-prefix-that-all-the-keys-share:", "gomemcache"] {
        let sample = sample(&seen, &list(50, " IP"), hashing, 20_000);
        let found = rank(&seen, &sample);
        assert_eq!((found[0].hashing.to_string().as_str(), found[0].share), (hashing, 1.0));
    }
}

#[test]
fn too_little_to_go_by_is_no_failure() {
    let key = |holder| (holder, b"a:{b}:c".to_vec());
    assert_eq!(rank(&fleet(3), &[]), []);
    assert_eq!(rank(&[], &[key(0)]), []);
    assert_eq!(rank(&fleet(1), &[key(0), key(0)]).len(), 1);
    assert_eq!(rank(&fleet(3), &[key(9), (usize::MAX, Vec::new())])[0].share, 0.0);
    assert_eq!(rank(&fleet(3), &[key(1)])[1].share, 1.0);
}
