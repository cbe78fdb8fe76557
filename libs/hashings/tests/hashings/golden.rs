//! Fixed placements. Routers of two versions serve one fleet during an upgrade, so these must never change.

use cistern_hashings::{Hashing, Placement};

const SERVERS: [&str; 5] = ["10.0.0.10:11211", "10.0.0.9:11311", "10.0.1.2:11211", "10.0.0.1:11211", "[fd00::a]:11211"];

/// Each hashing, and the server of each of `keys()`.
const GOLDEN: &[(&str, &str)] = &[
    ("libmemcached-ketama", "03411001110002441232344120231330"),
    ("libmemcached-consistent", "34223244404003202203210111422233"),
    ("libmemcached-modulo", "22144323023020441320110132314120"),
    ("libmemcached-modulo,hash=murmur3", "44031111030411430112443301413030"),
    ("libmemcached-modulo,prefix=app:", "22144310130122104200021300301211"),
    ("spymemcached-ketama", "10013031414310421232341122240434"),
    ("spymemcached-ketama,hash=native", "00000004401101022244104420414340"),
    ("spymemcached-ketama,names=libmemcached", "03411001110002441232344120231330"),
    ("spymemcached-modulo", "23300202241422421344101132104101"),
    ("pymemcache", "33324241223023423102033440240202"),
    ("pymemcache,keys=bytes", "13201003113304230023131110023220"),
    ("dalli", "43134323301320200120220240322303"),
    ("gomemcache", "21013214304330244041101030111101"),
    ("jump", "13102422323411002332023244411040"),
    ("twemproxy-ketama", "10241312221021340420404222001140"),
    ("twemproxy-ketama,tag={}", "10241311111111111111111111000000"),
    ("twemproxy-modula", "30103012023140413332140321143431"),
    ("twemproxy-modula,hash=one_at_a_time", "22311020420424113024334302031324"),
    ("twemproxy-modula,hash=md5", "21430221111222303433320104304314"),
    ("twemproxy-modula,hash=crc16", "12413303331001224203221233311301"),
    ("twemproxy-modula,hash=crc32", "20304200000321414221422102224232"),
    ("twemproxy-modula,hash=crc32a", "23430231041004211413343404333343"),
    ("twemproxy-modula,hash=fnv1_64", "03144304321032242104434243304003"),
    ("twemproxy-modula,hash=fnv1_32", "32213010313413400240141100314413"),
    ("twemproxy-modula,hash=fnv1a_32", "42121432433014133313222144223232"),
    ("twemproxy-modula,hash=hsieh", "04403011014304322032422013220443"),
    ("twemproxy-modula,hash=murmur", "30042131114244310442133300414012"),
    ("twemproxy-modula,hash=jenkins", "44043100042220011210312444021104"),
];

fn keys() -> impl Iterator<Item = Vec<u8>> {
    let odd: [&[u8]; 6] = [b"a", "é".as_bytes(), "日本語".as_bytes(), "x🙂".as_bytes(), b"it's", b"\xff\x80\xfe"];
    let plain = (0..26).map(|number| format!("app:{{{}}}{}", number / 2, "k".repeat(number)).into_bytes());
    odd.into_iter().map(Vec::from).chain(plain)
}

#[test]
fn each_hashing_places_keys_as_it_always_has() {
    for (hashing, expected) in GOLDEN {
        let placement = Placement::parse(&SERVERS.map(String::from), Some(hashing)).unwrap();
        let places: String = keys().map(|key| placement.server_of(&key).to_string()).collect();
        assert_eq!(places, *expected, "{hashing}");
    }
    assert!(Hashing::names().all(|name| GOLDEN.iter().any(|(hashing, _)| *hashing == name)));
}
