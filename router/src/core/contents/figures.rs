//! The nodes' statistics that the router passes on, and how those of several nodes become one.
//!
//! Only those that describe the items and their memory are taken. A node's connections and traffic are the routers'.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use cistern_protocol::encode::Stats;

const GENERAL: &[&str] = &[
    "limit_maxbytes",
    "bytes",
    "curr_items",
    "total_items",
    "evictions",
    "reclaimed",
    "expired_unfetched",
    "evicted_unfetched",
    "evicted_active",
    "get_expired",
    "get_flushed",
    "hash_power_level",
    "hash_bytes",
    "hash_is_expanding",
    "slabs_moved",
    "slab_reassign_running",
    "slab_reassign_rescues",
    "slab_global_page_pool",
    "malloc_fails",
    "direct_reclaims",
    "lru_crawler_starts",
    "crawler_reclaimed",
    "crawler_items_checked",
    "lrutail_reflocked",
    "moves_to_cold",
    "moves_to_warm",
    "moves_within_lru",
];
const SETTINGS: &[&str] = &[
    "maxbytes",
    "evictions",
    "growth_factor",
    "chunk_size",
    "slab_chunk_max",
    "cas_enabled",
    "slab_reassign",
    "slab_automove",
    "dump_enabled",
];
const ITEMS: &[&str] = &[
    "number",
    "number_hot",
    "number_warm",
    "number_cold",
    "age_hot",
    "age_warm",
    "age",
    "mem_requested",
    "evicted",
    "evicted_nonzero",
    "evicted_time",
    "outofmemory",
    "tailrepairs",
    "reclaimed",
    "expired_unfetched",
    "evicted_unfetched",
    "evicted_active",
    "crawler_reclaimed",
    "crawler_items_checked",
    "lrutail_reflocked",
    "moves_to_cold",
    "moves_to_warm",
    "moves_within_lru",
    "direct_reclaims",
    "hits_to_hot",
    "hits_to_warm",
    "hits_to_cold",
    "hits_to_temp",
];
const SLABS: &[&str] = &[
    "chunk_size",
    "chunks_per_page",
    "total_pages",
    "total_chunks",
    "used_chunks",
    "free_chunks",
    "free_chunks_end",
    "get_hits",
    "cmd_set",
    "delete_hits",
    "incr_hits",
    "decr_hits",
    "cas_hits",
    "cas_badval",
    "touch_hits",
    "total_malloced",
];
/// A sum of these would mean nothing, so the largest is shown.
const UNSUMMED: &[&str] = &[
    "hash_power_level",
    "hash_is_expanding",
    "slab_reassign_running",
    "chunk_size",
    "chunks_per_page",
    "slab_chunk_max",
    "slab_automove",
    "age",
    "age_hot",
    "age_warm",
    "evicted_time",
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    General,
    Settings,
    Items,
    Slabs,
}

impl Group {
    /// By the word after `stats`.
    pub fn named(word: &[u8]) -> Option<Self> {
        match word {
            b"" => Some(Self::General),
            b"settings" => Some(Self::Settings),
            b"items" => Some(Self::Items),
            b"slabs" => Some(Self::Slabs),
            _ => None,
        }
    }

    pub(super) fn command(self) -> &'static str {
        match self {
            Self::General => "stats\r\n",
            Self::Settings => "stats settings\r\n",
            Self::Items => "stats items\r\n",
            Self::Slabs => "stats slabs\r\n",
        }
    }

    fn names(self) -> &'static [&'static str] {
        match self {
            Self::General => GENERAL,
            Self::Settings => SETTINGS,
            Self::Items => ITEMS,
            Self::Slabs => SLABS,
        }
    }

    /// What comes before the number of a slab class in a figure's name.
    fn prefix(self) -> &'static str {
        if self == Self::Items { "items:" } else { "" }
    }
}

enum Value {
    Number(u64),
    /// A setting such as `on`. If nodes differ, any one's is shown.
    Word(Box<str>),
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(out),
            Self::Word(word) => word.fmt(out),
        }
    }
}

pub struct Figures {
    group: Group,
    /// By slab class, if the figure has one, and by the place of its name in the group's list. Those bound it.
    values: BTreeMap<(Option<u8>, u8), Value>,
}

impl Figures {
    /// Those of no node. The figures that clients count on are there, as zeroes.
    pub(super) fn new(group: Group) -> Self {
        let is_needed = |name: &&str| group == Group::General || matches!(*name, "maxbytes" | "total_malloced");
        let needed = (0..).zip(group.names()).filter(|(_, name)| is_needed(name));
        Self { group, values: needed.map(|(place, _)| ((None, place), Value::Number(0))).collect() }
    }

    /// Takes in what follows `STAT` on a line of a node's answer, if it is one of those that are passed on.
    pub(super) fn read(&mut self, line: &[u8]) -> Option<()> {
        let (name, value) = str::from_utf8(line).ok()?.split_once(' ')?;
        let (class, name) = match name.strip_prefix(self.group.prefix())?.split_once(':') {
            Some((class, name)) if matches!(self.group, Group::Items | Group::Slabs) => {
                (Some(class.parse().ok()?), name)
            }
            _ => (None, name),
        };
        let place = self.group.names().iter().position(|known| *known == name)? as u8;
        let value = match value.parse() {
            Ok(number) => Value::Number(number),
            Err(_) => (self.group == Group::Settings).then(|| Value::Word(value.into()))?,
        };
        self.values.insert((class, place), value);
        Some(())
    }

    pub(super) fn add(&mut self, other: Self) {
        for ((class, place), value) in other.values {
            match (self.values.get_mut(&(class, place)), value) {
                (Some(Value::Number(total)), Value::Number(number)) => {
                    let is_summed = !UNSUMMED.contains(&self.group.names()[usize::from(place)]);
                    *total = if is_summed { total.saturating_add(number) } else { number.max(*total) };
                }
                (Some(_), _) => {}
                (None, value) => drop(self.values.insert((class, place), value)),
            }
        }
    }

    pub fn write(&self, out: &mut Stats<'_>) {
        let (name, mut classes) = (|place: &u8| self.group.names()[usize::from(*place)], BTreeSet::new());
        for ((class, place), value) in &self.values {
            if let Some(class) = class {
                classes.insert(class);
                out.add(format_args!("{}{class}:{}", self.group.prefix(), name(place)), value);
            }
        }
        if self.group == Group::Slabs {
            out.add("active_slabs", classes.len());
        }
        for ((_, place), value) in self.values.range(..(Some(0), 0)) {
            out.add(name(place), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use cistern_protocol::{Style, TextReply};

    use super::*;

    fn joined(group: Group, nodes: &[&[&str]]) -> String {
        let (mut total, mut out) = (Figures::new(group), Vec::new());
        for lines in nodes {
            let mut figures = Figures::new(group);
            for line in *lines {
                figures.read(line.as_bytes());
            }
            total.add(figures);
        }
        total.write(&mut Stats::new(&mut out, Style::Text { reply: TextReply::Word, noreply: false }));
        String::from_utf8(out).unwrap().replace("STAT ", "").replace("\r\n", ",")
    }

    #[test]
    fn counts_are_summed_by_class_and_ages_and_sizes_are_not() {
        let items =
            joined(Group::Items, &[&["items:10:number 2", "items:10:age 7"], &["items:10:age 5", "items:2:number 1"]]);
        assert_eq!(items, "items:2:number 1,items:10:number 2,items:10:age 7,");
        let node: &[_] = &["1:chunk_size 96", "1:used_chunks 3", "active_slabs 1", "total_malloced 8"];
        assert_eq!(
            joined(Group::Slabs, &[node, node]),
            "1:chunk_size 96,1:used_chunks 6,active_slabs 1,total_malloced 16,"
        );
    }

    #[test]
    fn what_is_unknown_or_malformed_is_left_out() {
        let lines = ["items:1:novel 1", "items:999:number 1", "items:1:number many", "items:1:number", "", "number 1"];
        assert_eq!(joined(Group::Items, &[&lines]), "");
        let node: &[_] = &["maxbytes 18446744073709551615", "evictions on", "tcpport 11211"];
        assert_eq!(joined(Group::Settings, &[node, node]), "maxbytes 18446744073709551615,evictions on,");
    }
}
