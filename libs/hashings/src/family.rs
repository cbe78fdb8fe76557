//! The known hashings, and what each lets its user set.

use crate::hash::Hash;

/// A hashing without its options. Of two that place every key alike, `rank` prefers the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Family {
    LibmemcachedKetama,
    LibmemcachedConsistent,
    LibmemcachedModulo,
    SpymemcachedKetama,
    SpymemcachedModulo,
    Pymemcache,
    Dalli,
    Gomemcache,
    Jump,
    TwemproxyKetama,
    TwemproxyModula,
}

use Family::*;

impl Family {
    pub const ALL: [Self; 11] = [
        LibmemcachedKetama,
        LibmemcachedConsistent,
        LibmemcachedModulo,
        SpymemcachedKetama,
        SpymemcachedModulo,
        Pymemcache,
        Dalli,
        Gomemcache,
        Jump,
        TwemproxyKetama,
        TwemproxyModula,
    ];

    pub fn name(self) -> &'static str {
        match self {
            LibmemcachedKetama => "libmemcached-ketama",
            LibmemcachedConsistent => "libmemcached-consistent",
            LibmemcachedModulo => "libmemcached-modulo",
            SpymemcachedKetama => "spymemcached-ketama",
            SpymemcachedModulo => "spymemcached-modulo",
            Pymemcache => "pymemcache",
            Dalli => "dalli",
            Gomemcache => "gomemcache",
            Jump => "jump",
            TwemproxyKetama => "twemproxy-ketama",
            TwemproxyModula => "twemproxy-modula",
        }
    }

    pub fn clients(self) -> &'static str {
        match self {
            LibmemcachedKetama => {
                "php-memcached or pylibmc with weighted ketama, or another libketama-compatible client"
            }
            LibmemcachedConsistent => "php-memcached or pylibmc with the consistent distribution",
            LibmemcachedModulo => "php-memcached or pylibmc with the default distribution",
            SpymemcachedKetama => "spymemcached with its ketama locator",
            SpymemcachedModulo => "spymemcached with its default locator",
            Pymemcache => "pymemcache's HashClient, as in Django",
            Dalli => "Dalli, as in Rails",
            Gomemcache => "gomemcache",
            Jump => "Loki, Mimir or Thanos",
            TwemproxyKetama => "twemproxy with the ketama distribution",
            TwemproxyModula => "twemproxy with the modula distribution",
        }
    }

    pub fn options(self) -> &'static [&'static str] {
        match self {
            LibmemcachedKetama | LibmemcachedConsistent | LibmemcachedModulo => &["hash", "prefix"],
            SpymemcachedKetama => &["hash", "names"],
            SpymemcachedModulo => &["hash"],
            Pymemcache => &["keys", "prefix"],
            Dalli | Gomemcache | Jump => &[],
            TwemproxyKetama | TwemproxyModula => &["hash", "tag"],
        }
    }

    pub fn default_hash(self) -> Hash {
        match self {
            LibmemcachedKetama | SpymemcachedKetama => Hash::Md5,
            LibmemcachedConsistent | LibmemcachedModulo => Hash::OneAtATime,
            SpymemcachedModulo => Hash::Java,
            Pymemcache => Hash::Murmur3,
            Dalli | Gomemcache => Hash::Crc32a,
            Jump => Hash::Xxh64,
            TwemproxyKetama | TwemproxyModula => Hash::Fnv1a64,
        }
    }

    /// The key hashes that the client offers, its default among them.
    pub fn hashes(self) -> Vec<Hash> {
        use Hash::*;
        let in_c = [OneAtATime, Md5, Crc32, Fnv164, Fnv1a64, Fnv132, Fnv1a32, Murmur, Jenkins];
        match self {
            // libmemcached has Hsieh's hash too, but is built without it unless asked.
            LibmemcachedKetama | LibmemcachedConsistent | LibmemcachedModulo => [&in_c[..], &[Murmur3]].concat(),
            TwemproxyKetama | TwemproxyModula => [&in_c[..], &[Hsieh, Crc16, Crc32a]].concat(),
            SpymemcachedKetama | SpymemcachedModulo => vec![Java, Md5, Crc32],
            Pymemcache | Dalli | Gomemcache | Jump => vec![self.default_hash()],
        }
    }

    pub fn has_weights(self) -> bool {
        !matches!(self, LibmemcachedModulo | SpymemcachedModulo | Pymemcache | Gomemcache | Jump)
    }

    /// Whether a key's server depends on the list's order, and not on what the servers are called.
    pub fn goes_by_list_order(self) -> bool {
        matches!(self, LibmemcachedModulo | SpymemcachedModulo | Gomemcache)
    }

    /// Whether the client sorts the list by what it calls the servers, and then goes by that order.
    pub fn goes_by_sorted_order(self) -> bool {
        matches!(self, Jump | TwemproxyModula)
    }
}
