//! A recorded trace, and the work that is made of it.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::load::{Sizes, Tally};
use crate::report::percent;

/// The sizes of memory that are compared.
pub const MEBIBYTES: [u32; 3] = [32, 64, 128];
/// Copies of a trace run side by side until their values come to this, so that no server can hold them all.
const LEAST_BYTES: u64 = 320 << 20;
pub const KEY_BYTES: usize = 20;

pub struct Trace {
    pub name: String,
    /// Numbered from 0, in the order that they first appear.
    pub keys: Vec<u32>,
    objects: u32,
}

/// A trace with made-up sizes.
pub struct Work<'a> {
    pub trace: &'a Trace,
    pub sizing: &'static str,
    /// Of each key's value.
    pub sizes: Vec<u32>,
    pub copies: u32,
}

#[derive(Clone, Copy)]
pub struct Read {
    pub copy: u32,
    pub key: u32,
    pub size: u32,
    /// No cache could hit it, so it is left out of the figures.
    pub is_first: bool,
}

impl Read {
    pub fn tally(self, hit: bool) -> Tally {
        if self.is_first {
            return Tally::default();
        }
        let (bytes, misses) = (f64::from(self.size), f64::from(!hit));
        Tally { reads: 1.0, misses, bytes, missed_bytes: bytes * misses, errors: 0.0 }
    }

    pub fn name(self) -> [u8; KEY_BYTES] {
        let mut name = *b"copy0000:00000000000";
        for (mut number, digits) in [(self.copy, 4..8), (self.key, 9..KEY_BYTES)] {
            for digit in name[digits].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        }
        name
    }
}

/// The misses, and the missed bytes in brackets.
pub fn both(tally: Tally) -> String {
    format!("{} ({})", percent(tally.miss_ratio()), percent(tally.byte_ratio()))
}

impl Trace {
    /// Reads big-endian 32-bit keys, from a file that is compressed if its name ends in `.xz`.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            if path.extension().is_none_or(|extension| extension != "xz") {
                return Ok(std::fs::read(path)?);
            }
            let output = Command::new("xz").args(["-dc", "--"]).arg(path).output().context("cannot run xz")?;
            ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
            Ok(output.stdout)
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = name.split('.').next().unwrap_or_default().replace(|letter: char| !letter.is_alphanumeric(), "-");
        read()
            .and_then(|bytes| Self::parse(name, &bytes))
            .with_context(|| format!("cannot read the trace {}", path.display()))
    }

    fn parse(name: String, bytes: &[u8]) -> Result<Self> {
        let (words, rest) = bytes.as_chunks();
        ensure!(rest.is_empty(), "its length is not a multiple of 4 bytes");
        let mut numbers = HashMap::<[u8; 4], u32>::new();
        let keys = Vec::from_iter(words.iter().map(|word| {
            let next = numbers.len() as u32;
            *numbers.entry(*word).or_insert(next)
        }));
        ensure!(keys.len() > numbers.len(), "no key is in it twice");
        ensure!(numbers.len() >= 100, "it has {} keys, and at least 100 are needed", numbers.len());
        Ok(Self { name, keys, objects: numbers.len() as u32 })
    }

    /// With the sizes of the paper's wildcard pool, and with one size, where a policy can gain nothing by sizes.
    pub fn works(&self) -> [Work<'_>; 2] {
        let mixed = Vec::from_iter((0..self.objects).map(|key| Sizes::WILDCARD.of(key.into()) as u32));
        [("mixed", mixed), ("1,000 B", vec![1000; self.objects as usize])].map(|(sizing, sizes)| {
            let copies = LEAST_BYTES.div_ceil(sizes.iter().map(|size| u64::from(*size)).sum()) as u32;
            Work { trace: self, sizing, sizes, copies }
        })
    }
}

impl Work<'_> {
    /// The reads of `copies` copies, which take turns.
    pub fn reads(&self, copies: u32) -> impl Iterator<Item = Read> {
        let mut seen = 0;
        self.trace.keys.iter().flat_map(move |&key| {
            let (size, is_first) = (self.sizes[key as usize], key == seen);
            seen += u32::from(is_first);
            (0..copies).map(move |copy| Read { copy, key, size, is_first })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_keys_first_read_in_each_copy_is_left_out() {
        let bytes = Vec::from_iter((0..300u32).flat_map(|read| (read * 7 % 100).to_be_bytes()));
        let trace = Trace::parse("t".into(), &bytes).unwrap();
        let mut score = Tally::default();
        trace.works()[1].reads(3).for_each(|read| score += read.tally(read.copy > 0));
        assert_eq!((score.reads, score.misses), (600.0, 200.0));
        assert!(Trace::parse("t".into(), &bytes[1..]).is_err_and(|error| error.to_string().contains("multiple of 4")));
    }
}
