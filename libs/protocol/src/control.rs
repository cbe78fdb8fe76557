//! Commands that address a server and not a key.

use crate::Ttl;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control<'a> {
    /// `flush_all`, at once if the TTL is [`Ttl::NEVER`].
    Flush(Ttl),
    /// `stats`, with the words after it.
    Stats(&'a [u8]),
    Verbosity(u32),
    /// `lru_crawler metadump` or `mgdump`, of the slab classes whose bits are set.
    Dump(DumpFormat, u128),
    /// `cistern hello`: a router opens a link.
    Hello(Hello),
    /// `cistern probe`: report identity and counters in one line.
    Probe,
    /// `cistern auth TOKEN`: ask for the right to reset, retain and drop.
    Auth(&'a [u8]),
    /// `cistern reset`: close every link and drop every item.
    Reset,
    /// `cistern retain SLOT SLOTS`: drop the items that a pool of this many slots keeps elsewhere.
    Retain {
        slot: u32,
        slots: u32,
    },
    /// `cistern drop PREFIX [EXCEPT...]`: drop the items whose keys start with the prefix and with no exception.
    Drop {
        prefix: &'a [u8],
        /// The exceptions, with spaces between.
        except: &'a [u8],
    },
    /// `cistern route KEY`: say where a key goes.
    Route(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DumpFormat {
    Metadata,
    Keys,
}

/// The first line on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The newest link version that the router speaks.
    pub version: u32,
    /// One thread of one run of one router.
    pub owner: u64,
    /// Counts the owner's connections. A node serves only the newest.
    pub sequence: u64,
}
