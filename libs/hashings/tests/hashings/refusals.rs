//! The syntax of servers and hashings, what is refused, and the limits.

use cistern_hashings::{Hashing, MAX_SERVERS, Placement, Server};

use crate::keys::KEYS;

fn parse(servers: &[&str], hashing: Option<&str>) -> Result<Placement, String> {
    let servers: Vec<String> = servers.iter().map(|server| server.to_string()).collect();
    Placement::parse(&servers, hashing).map_err(|error| error.to_string())
}

#[test]
fn a_server_is_written_as_it_was_read() {
    for (text, address, host) in [
        ("cache-0.cache:11211", "cache-0.cache:11211", "cache-0.cache"),
        ("10.0.0.1:11311:3 shard-a", "10.0.0.1:11311", "10.0.0.1"),
        ("[fd00::1]:11211:2", "[fd00::1]:11211", "fd00::1"),
        ("a:1 a/10.0.0.1:1", "a:1", "a"),
    ] {
        let server: Server = text.parse().unwrap();
        assert_eq!((server.to_string().as_str(), server.address.as_str(), server.host()), (text, address, host));
    }
}

#[test]
fn a_hashing_is_written_without_its_defaults() {
    for (text, written) in [
        ("twemproxy-ketama, tag={}, hash=murmur", "twemproxy-ketama,hash=murmur,tag={}"),
        ("twemproxy-modula,hash=fnv1a_64", "twemproxy-modula"),
        ("pymemcache,prefix=a%2Cb=%FF,keys=bytes", "pymemcache,keys=bytes,prefix=a%2Cb=%FF"),
        ("spymemcached-ketama,names=libmemcached", "spymemcached-ketama,names=libmemcached"),
    ] {
        let hashing: Hashing = text.parse().unwrap();
        assert_eq!(hashing.to_string(), written);
        assert_eq!(written.parse(), Ok(hashing));
    }
}

#[test]
fn a_bad_server_is_refused_with_its_fault() {
    for (text, fault) in [
        ("", "needs a host name"),
        ("cache", "has no port"),
        ("[fd00::1]", "has no port"),
        ("cache:0", "port from 1 to 65535"),
        ("cache:65536", "port from 1 to 65535"),
        ("cache:011211", "port from 1 to 65535"),
        ("cache:11211:0", "weight from 1"),
        ("cache:11211:4294967296", "weight from 1"),
        ("fd00::1:11211", "in brackets"),
        ("[cache]:11211", "in brackets"),
        ("/run/memcached.sock:1", "needs a host name"),
        ("cache:11211 a b", "more than one name"),
        (&format!("cache:11211 {}", "n".repeat(261)), "at most 260 bytes"),
    ] {
        let refusal = parse(&[text], None).unwrap_err();
        assert!(refusal.contains(fault) && refusal.contains("HOST:PORT[:WEIGHT][ NAME]"), "{refusal}");
    }
}

#[test]
fn a_bad_hashing_is_refused_with_what_is_known() {
    for (text, fault) in [
        ("ketama", "the known ones are libmemcached-ketama, libmemcached-consistent"),
        ("dalli,hash=md5", "it takes none"),
        ("libmemcached-ketama,tag={}", "it takes hash and prefix"),
        ("libmemcached-modulo,hash=crc16", "one of one_at_a_time, md5"),
        ("twemproxy-ketama,tag={", "two characters"),
        ("twemproxy-ketama,hash=md5,hash=md5", "twice"),
        ("pymemcache,prefix=", "from 1 to 250 bytes"),
        ("pymemcache,keys=text", "str or bytes"),
    ] {
        let refusal = parse(&["a:1"], Some(text)).unwrap_err();
        assert!(refusal.contains(fault), "{refusal}");
    }
}

#[test]
fn a_list_that_does_not_suit_its_hashing_is_refused_with_what_to_write() {
    for (servers, hashing, fault) in [
        (&[][..], None, "at least one server"),
        (&["a:1", "b:1"], None, "2 servers need a hashing: the known ones are"),
        (&["a:1", "A:1:2 other"], Some("dalli"), "a:1 is listed twice"),
        (&["a:1 x", "b:1 x"], Some("twemproxy-ketama"), "as x"),
        (&["a:1", "b:1 a"], Some("jump"), "as a:1"),
        (&["a:1", "b:1 b/10.0.0.1:1"], Some("dalli"), "write the HOST or HOST:PORT"),
        (&["a:1", "b:1"], Some("spymemcached-ketama"), "write \"a:1 a/IP:1\""),
        (&["a:1 a/a:1", "b:1"], Some("spymemcached-ketama"), "write \"a:1 a/IP:1\""),
    ] {
        let refusal = parse(servers, hashing).unwrap_err();
        assert!(refusal.contains(fault), "{refusal}");
    }
    for hashing in ["libmemcached-modulo", "spymemcached-modulo", "pymemcache", "gomemcache", "jump"] {
        assert!(parse(&["a:1", "b:1:2"], Some(hashing)).unwrap_err().contains("ignores weights"));
    }
    let too_many: Vec<_> = (0..=MAX_SERVERS).map(|number| format!("cache-{number}:1")).collect();
    assert!(Placement::parse(&too_many, Some("jump")).unwrap_err().to_string().contains("at most 1000"));
}

#[test]
fn one_server_needs_no_hashing() {
    assert_eq!(parse(&["a:1:5 any/name"], None).unwrap().server_of(b"key"), 0);
}

#[test]
fn a_name_stands_in_for_the_address() {
    for hashing in Hashing::names() {
        let direct = parse(&["10.0.0.10:11211", "10.0.0.9:11311", "10.0.0.2:11311"], Some(hashing)).unwrap();
        // Only twemproxy hashes a name just as it is written.
        let names = match hashing.starts_with("twemproxy") {
            true => ["a:1 10.0.0.10", "b:11311 10.0.0.9:11311", "c:1 10.0.0.2:11311"],
            false => ["a:1 10.0.0.10:11211", "b:11311 10.0.0.9", "c:1 10.0.0.2:11311"],
        };
        let named = parse(&names, Some(hashing)).unwrap();
        let agree = |key: &String| direct.server_of(key.as_bytes()) == named.server_of(key.as_bytes());
        assert!(KEYS[..2000].iter().all(agree), "{hashing}");
    }
}

#[test]
fn any_bytes_have_a_server_among_500_of_any_weights() {
    let mut random = fastrand::Rng::with_seed(2);
    let keys: Vec<Vec<u8>> = (0..300).map(|length| (0..length).map(|_| random.u8(..)).collect()).collect();
    let hashes = "one_at_a_time md5 crc16 crc32 fnv1_64 fnv1_32 fnv1a_32 hsieh murmur jenkins".split(' ');
    let mut hashings: Vec<_> = hashes.map(|hash| format!("twemproxy-modula,tag=%FF%FF,hash={hash}")).collect();
    hashings.extend(Hashing::names().chain(["pymemcache,keys=bytes,prefix=%00"]).map(str::to_owned));
    for hashing in hashings {
        let with = |weights: &[u32]| {
            let server = |at: usize| format!("10.0.{}.{}:11211:{}", at / 250, at % 250, weights[at % weights.len()]);
            Placement::parse(&Vec::from_iter((0..500).map(server)), Some(&hashing))
        };
        let placement = with(&[u32::MAX, 1, u32::MAX - 1]).or_else(|_| with(&[1])).unwrap();
        assert!(keys.iter().all(|key| placement.server_of(key) < 500), "{hashing}");
    }
}
