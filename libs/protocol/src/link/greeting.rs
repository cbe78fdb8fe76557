//! The hello, its answer, and the questions about a node's contents. Readers ignore words that they do not know.

use std::fmt;
use std::time::Duration;

use super::Peer;
use crate::Hello;
use crate::decode::Words;
use crate::number::unsigned;

/// The link version that this build speaks. Both ends use the lower of their two.
pub const VERSION: u32 = 3;

impl fmt::Display for Hello {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "cistern hello {} {} {}\r\n", self.version, self.owner, self.sequence)
    }
}

/// A node's answer to a hello.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub version: u32,
    /// Names the cache's contents. It outlives a warm restart, and nothing else.
    pub identity: u64,
    /// From version 2: the node's clock, in milliseconds.
    pub clock: Option<u64>,
}

impl Greeting {
    pub fn peer(&self) -> Peer {
        if self.version >= 3 { Peer::Cistern } else { Peer::EarlierCistern }
    }

    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = Words::new(line.trim_ascii_end().strip_prefix(b"CISTERN ")?);
        let (version, identity) = (unsigned(words.next()?)?, unsigned(words.next()?)?);
        Some(Self { version, identity, clock: words.next().and_then(unsigned).filter(|_| version >= 2) })
    }
}

impl fmt::Display for Greeting {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "CISTERN {} {}", self.version, self.identity)?;
        self.clock.iter().try_for_each(|clock| write!(out, " {clock}"))?;
        out.write_str("\r\n")
    }
}

/// A node's answer to `cistern probe`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Probe {
    pub identity: u64,
    pub items: u64,
    pub hits: u64,
    pub misses: u64,
    /// Left out of the line while there are none, and no curve.
    pub evictions: u64,
    /// A node gives it once it has had enough gets to judge by.
    pub curve: Option<Curve>,
}

/// A node's gets whose result would differ with other memory. Each count is an estimate from a sample of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Curve {
    /// Hits that half the memory would have missed.
    pub lost_at_half: u64,
    /// Misses that twice the memory would have hit.
    pub won_at_double: u64,
    pub won_at_quadruple: u64,
}

impl Probe {
    pub const REQUEST: &[u8] = b"cistern probe\r\n";

    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = Words::new(line.trim_ascii_end().strip_prefix(b"PROBE ")?);
        let mut number = || unsigned(words.next()?);
        let (identity, items, hits, misses) = (number()?, number()?, number()?, number()?);
        let evictions = number().unwrap_or(0);
        let mut curve =
            || Some(Curve { lost_at_half: number()?, won_at_double: number()?, won_at_quadruple: number()? });
        Some(Self { identity, items, hits, misses, evictions, curve: curve() })
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "PROBE {} {} {} {}", self.identity, self.items, self.hits, self.misses)?;
        if self.evictions > 0 || self.curve.is_some() {
            write!(out, " {}", self.evictions)?;
        }
        if let Some(Curve { lost_at_half, won_at_double, won_at_quadruple }) = self.curve {
            write!(out, " {lost_at_half} {won_at_double} {won_at_quadruple}")?;
        }
        out.write_str("\r\n")
    }
}

/// A node's answer to `cistern age`: how long ago it was started or last emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Age(pub Duration);

impl Age {
    pub const REQUEST: &[u8] = b"cistern age\r\n";

    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = Words::new(line.trim_ascii_end().strip_prefix(b"AGE ")?);
        unsigned(words.next()?).map(Duration::from_millis).map(Self)
    }
}

impl fmt::Display for Age {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "AGE {}\r\n", self.0.as_millis())
    }
}
