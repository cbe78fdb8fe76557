//! Compares two servers' replies, allowing for their clocks and their CAS values.

use std::fmt::Write;

use crate::Dialect;
use crate::binary::{self, HEADER, number};
use crate::script::KEYS;

/// How far two TTLs may differ, in seconds.
const DRIFT: u64 = 100;

/// The CAS values that each key has shown, as pairs of the reference's and the subject's, oldest first.
#[derive(Default)]
pub struct Versions([Vec<[u64; 2]>; KEYS]);

impl Versions {
    pub fn of(&self, key: usize) -> &[[u64; 2]] {
        &self.0[key]
    }

    /// Whether the pair is new on both sides, or known on both.
    fn agree(&mut self, key: usize, pair: [u64; 2]) -> bool {
        let Some(known) = self.0.get_mut(key).filter(|_| !pair.contains(&0)) else { return pair[0] == pair[1] };
        let found = known.iter().find(|known| known[0] == pair[0] || known[1] == pair[1]).copied();
        known.extend(found.is_none().then_some(pair));
        found.is_none_or(|found| found == pair)
    }
}

#[derive(Debug, Default)]
struct Reply {
    /// All that must be the same, in a form that people can read.
    text: String,
    data: Vec<u8>,
    key: usize,
    cas: u64,
    ttl: u64,
}

/// Escapes bytes, and leaves out the middle of a long run.
pub fn show(bytes: &[u8]) -> String {
    if bytes.len() <= 120 {
        return bytes.escape_ascii().to_string();
    }
    format!("{}..{} more..{}", show(&bytes[..30]), bytes.len() - 110, show(&bytes[bytes.len() - 80..]))
}

/// Returns a diff if the answers differ.
pub fn check(dialect: Dialect, answers: &[Vec<u8>; 2], versions: &mut Versions) -> Result<(), String> {
    let read = if dialect == Dialect::Binary { packet } else { lines };
    let [expected, actual] = answers.each_ref().map(|answer| {
        let mut rest = &answer[..];
        Vec::from_iter(std::iter::from_fn(|| (!rest.is_empty()).then(|| read(&mut rest))))
    });
    let (mut diff, mut same) = (String::new(), true);
    for index in 0..expected.len().max(actual.len()) {
        let pair = [expected.get(index), actual.get(index)];
        let alike = matches!(pair, [Some(a), Some(b)] if a.text == b.text && a.data == b.data
            && a.ttl.abs_diff(b.ttl) <= DRIFT && versions.agree(a.key, [a.cas, b.cas]));
        same &= alike;
        for (mark, reply) in if alike { &[' '][..] } else { &['-', '+'] }.iter().zip(pair) {
            if let Some(Reply { text, data, cas, ttl, .. }) = reply {
                writeln!(diff, "{mark} {text} {} (cas {cas}, ttl {ttl})", show(data)).expect("a String takes it");
            }
        }
    }
    if same { Ok(()) } else { Err(diff) }
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> &'a [u8] {
    rest.split_off(..length.min(rest.len())).unwrap_or_default()
}

fn packet(rest: &mut &[u8]) -> Reply {
    let header = take(rest, HEADER);
    let mut reply = Reply { text: binary::describe(header), ..Reply::default() };
    if header.len() == HEADER {
        (reply.key, reply.cas) = (number(&header[12..16]) as usize, number(&header[16..]));
        reply.data = take(rest, number(&header[8..12]) as usize).into();
    }
    reply
}

/// A line, with the data block that it announces.
fn lines(rest: &mut &[u8]) -> Reply {
    let line = take(rest, rest.iter().position(|byte| *byte == b'\n').map_or(usize::MAX, |at| at + 1));
    let line = line.escape_ascii().to_string();
    let Some(line) = line.strip_suffix("\\r\\n") else { return Reply { text: line + "<no CRLF>", ..Reply::default() } };
    let mut words: Vec<_> = line.split(' ').collect();
    let mut reply = Reply::default();
    let after = |word: &str, prefix: &str| word.strip_prefix(prefix)?.parse::<u64>().ok();
    let mut length = None;
    match words[..] {
        ["VALUE", key, _, size, ..] => {
            (length, reply.key) = (size.parse().ok(), key.rsplit(':').next().and_then(|n| n.parse().ok()).unwrap_or(0));
            reply.cas = words.drain(4..).find_map(|cas| cas.parse().ok()).unwrap_or(0);
        }
        // memcached 1.6.38 prints `exp` with the wrong sign, and the rest describe each server's own memory.
        ["ME", ..] => words.retain(|word| !word.contains('=') || word.starts_with("fetch=") || word.ends_with('=')),
        [code @ ("VA" | "HD" | "EN" | "NF" | "NS" | "EX"), ..] => {
            length = words.get(1).filter(|_| code == "VA").and_then(|size| size.parse().ok());
            for word in &mut words {
                reply.key = after(word, "O").map_or(reply.key, |key| key as usize);
                for (flag, number) in [("c", &mut reply.cas), ("t", &mut reply.ttl), ("l", &mut 0)] {
                    if let Some(found) = after(word, flag) {
                        (*word, *number) = (flag, found);
                    }
                }
            }
        }
        _ => {}
    }
    reply.text = words.join(" ");
    reply.data = length.map_or(&[][..], |length: usize| take(rest, length + 2)).into();
    reply
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_clocks_and_consistently_renamed_cas_values_may_differ() {
        for (expected, actual, same) in [
            ("HD c1 t500\r\nHD c1\r\n", "HD c9 t499\r\nHD c9\r\n", true),
            ("HD c1\r\nHD c1\r\n", "HD c8\r\nHD c9\r\n", false),
            ("HD c1\r\nHD c2\r\n", "HD c9\r\nHD c9\r\n", false),
            ("HD t500\r\n", "HD t-1\r\n", false),
            ("VALUE k:1 0 1 5\r\na\r\n", "VALUE k:1 0 1\r\na\r\n", false),
            ("VA 1\r\na\r\n", "VA 1\r\nb\r\n", false),
            ("END\r\n", "END\r\nEND\r\n", false),
        ] {
            let result = check(Dialect::Meta, &[expected.into(), actual.into()], &mut Versions::default());
            assert_eq!(result.is_ok(), same, "{expected:?} against {actual:?}");
        }
    }
}
