//! What the user should know of the old servers, for standard error.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::ask::{Answers, Kind};
use super::fleet::Member;
use crate::harmless;

/// A finding about more servers than this names only the first few.
const MOST_NAMED: usize = 5;

/// Writes each finding as it is made, so that those before an error are not lost.
pub struct Findings(io::Stderr);

impl Findings {
    pub fn new() -> Self {
        Self(io::stderr())
    }

    pub fn say(&mut self, line: String) {
        // The manifests are still worth printing if nobody reads this.
        _ = writeln!(self.0, "{}", harmless(&line));
    }

    pub fn note(&mut self, line: String) {
        self.say(format!("note: {line}"));
    }

    pub fn warn(&mut self, line: String) {
        self.say(format!("warning: {line}"));
    }

    pub fn list_servers(&mut self, fleet: &[Member]) {
        let width = fleet.iter().map(|member| member.server.address.len()).max().unwrap_or(0);
        for Member { server, answers, .. } in fleet {
            if let Ok(answers) = answers {
                self.say(format!("{:width$}  {}", server.address, describe(answers)));
            }
        }
    }

    /// Says what will work less well than with a recent memcached. Servers that share a limit share its line.
    pub fn list_limits(&mut self, fleet: &[Member]) {
        let mut shared = BTreeMap::<String, Vec<&str>>::new();
        for member in fleet {
            for limit in limits(member) {
                shared.entry(limit).or_default().push(&member.server.address);
            }
        }
        for (limit, servers) in shared {
            let is_all = servers.len() == fleet.len() && servers.len() > 1;
            self.warn(format!("{}: {limit}", if is_all { "every server".to_owned() } else { some_of(&servers) }));
        }
    }
}

pub fn some_of(names: &[&str]) -> String {
    let (named, rest) = names.split_at(names.len().min(MOST_NAMED));
    named.join(", ") + &if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) }
}

fn describe(answers: &Answers) -> String {
    let Answers { kind, version, stats, sample, .. } = answers;
    let count = |number: Option<u64>| number.map_or_else(|| "?".to_owned(), |number| number.to_string());
    let mebibytes = |bytes: Option<u64>| count(bytes.map(|bytes| bytes.div_ceil(1 << 20)));
    match kind {
        Kind::Mute => "closes the connection at `version`".to_owned(),
        Kind::Twemproxy => "a proxy: it closes the connection at `stats`, as twemproxy does".to_owned(),
        Kind::OtherProxy => format!("a proxy, version {version}"),
        Kind::Memcached => format!(
            "memcached {version}, {} items, {} of {} MiB used, {} connections, {} keys sampled",
            count(stats.number("curr_items")),
            mebibytes(stats.number("bytes")),
            mebibytes(answers.memory()),
            // One of them is this program's.
            count(stats.number("curr_connections").map(|connections| connections.saturating_sub(1))),
            sample.keys.len()
        ),
    }
}

fn limits(member: &Member) -> Vec<String> {
    let is_local = member.ips().any(|ip| ip.to_canonical().is_loopback() || ip.is_unspecified());
    let local = is_local.then(|| "pods cannot reach a loopback address, so this suits only `cistern dev`.".to_owned());
    let Ok(answers) = &member.answers else { return Vec::from_iter(local) };
    let no_copy = |cause| format!("no bulk copy, so only items that are read get moved: {cause}.");
    let fixed = [
        (
            answers.kind == Kind::Mute,
            "taken for twemproxy before 0.5, which answers only gets and writes. Make sure that it is one.",
        ),
        (
            !answers.has_meta,
            "no meta commands, so an item's TTL cannot be told when it is read. Its copy gets assumedTtl, even if it is \
             a lock or a counter. On a return to Forward, nothing is copied back to any server.",
        ),
        (
            answers.refuses_flush(),
            "flush_all is refused. If it misses more deletes than routers can remember, it cannot be emptied, and \
             stays unread until it restarts.",
        ),
        (
            answers.stats.number("extstore_limit_maxbytes").is_some(),
            "extstore keeps items on disk, and the pool is sized for its memory alone. Raise --memory to hold them.",
        ),
        (answers.settings.says("evictions", "off"), "evictions are off (-M), but the pool evicts when it is full."),
    ];
    let fixed = fixed.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.to_owned());
    fixed.chain(answers.sample.no_dump.as_ref().map(no_copy)).chain(local).collect()
}
