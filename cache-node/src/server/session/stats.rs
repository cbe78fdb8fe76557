//! `stats`. Two of its groups list keys, and take several turns.

use cistern_protocol::encode::Stats;
use cistern_protocol::{Style, cachedump_arguments};

use super::state::Session;
use super::walk::Walk;
use crate::node::Node;
use crate::report;
use crate::store::Time;
use crate::store::geometry::CLASSES;

/// Tools try every class up to memcached's last.
const LAST_CLASS: u32 = 63;
const _: () = assert!(CLASSES <= LAST_CLASS as usize);

/// The binary protocol sends `stats detail dump` as one value, so it cannot be spread over turns.
const LONGEST_BINARY_LIST: usize = 64 << 10;

impl Session {
    pub(super) fn stats(&mut self, node: &Node, group: &[u8], style: Style<'_>, out: &mut Vec<u8>, now: Time) {
        let mut words = group.split(|byte| *byte == b' ').filter(|word| !word.is_empty());
        let (is_binary, may_list) = (matches!(style, Style::Binary { .. }), !node.config.disable_dumping);
        let line = match words.next().unwrap_or_default() {
            b"detail" if is_binary && may_list => return binary_detail(node, words.next(), Stats::new(out, style)),
            b"detail" if !is_binary && may_list => self.detail(node, words.next()),
            b"detail" if !is_binary => "CLIENT_ERROR stats detail not allowed\r\n",
            b"cachedump" if !is_binary && may_list => self.cachedump(words),
            b"cachedump" if !is_binary => "CLIENT_ERROR stats cachedump not allowed\r\n",
            _ => return report::stats(node, group, Stats::new(out, style), now),
        };
        out.extend_from_slice(line.as_bytes());
    }

    fn detail(&mut self, node: &Node, word: Option<&[u8]>) -> &'static str {
        match word {
            Some(word @ (b"on" | b"off")) => {
                node.prefixes.turn(word == b"on");
                "OK\r\n"
            }
            Some(b"dump") => {
                self.next_prefix = Some(Vec::new());
                ""
            }
            _ => "CLIENT_ERROR usage: stats detail on|off|dump\r\n",
        }
    }

    fn cachedump<'a>(&mut self, words: impl Iterator<Item = &'a [u8]>) -> &'static str {
        match cachedump_arguments(words) {
            Err(line) => line,
            Ok((class, _)) if class > LAST_CLASS => "CLIENT_ERROR Illegal slab id\r\n",
            Ok((class, limit)) => {
                self.walk = Some(Box::new(Walk::cachedump(class as u8, limit)));
                ""
            }
        }
    }
}

/// The list is one value here and cannot be sent in turns, so it stops at the size of a small value.
fn binary_detail(node: &Node, word: Option<&[u8]>, mut out: Stats<'_>) {
    match word {
        Some(word @ (b"on" | b"off")) => node.prefixes.turn(word == b"on"),
        Some(b"dump") | None => {
            let mut list = Vec::new();
            if node.prefixes.list(b"", &mut list, LONGEST_BINARY_LIST).is_some() {
                list.extend_from_slice(b"SERVER_ERROR the list is too long for the binary protocol\r\n");
            }
            out.add("detailed", String::from_utf8_lossy(&list));
        }
        Some(_) => return out.unknown(),
    }
    out.end();
}
