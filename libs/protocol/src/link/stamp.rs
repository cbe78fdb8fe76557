//! What link version 2 adds: stamps, which let a node refuse requests that are late or on an old map.

use std::fmt;

use crate::Stamp;
use crate::decode::Words;
use crate::number::unsigned;

/// A node sends this between replies while a large request is arriving, so that the router does not take it for silent.
pub const MORE: &[u8] = b"MORE\r\n";

impl fmt::Display for Stamp {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { epoch, floor, origin, news, until } = self;
        write!(out, "cistern stamp {epoch} {floor} {origin} {news} {until}\r\n")
    }
}

/// A node's answer to a stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    /// The node's clock, in milliseconds.
    pub clock: u64,
    /// The latest that any router has told it of etcd, or zeroes.
    pub origin: u64,
    pub news: u64,
}

impl Receipt {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = Words::new(line.trim_ascii_end().strip_prefix(b"STAMPED ")?);
        let mut number = || unsigned(words.next()?);
        Some(Self { clock: number()?, origin: number()?, news: number()? })
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "STAMPED {} {} {}\r\n", self.clock, self.origin, self.news)
    }
}
