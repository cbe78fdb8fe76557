//! `-o`: the extended options of every release of memcached 1.6.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};

use super::foreign::{NO_WATCH, SLABS, not_needed};
use super::values;
use Takes::{Anything, Between, Fraction, OneOf, Optional, Positive, Value, Whole};

/// What memcached accepts after an option's name.
#[derive(Clone, Copy)]
enum Takes {
    /// No value, or any.
    Anything,
    Value,
    /// What starts with a number in this range.
    Between(i64, i64),
    /// That, or no value.
    Optional(i64, i64),
    /// A number in this range, with nothing after it.
    Whole(i64, i64),
    Fraction,
    /// A number above 0 and at most this, with or without a fraction.
    Positive(f64),
    OneOf(&'static [&'static str]),
}

const MOST: i64 = u32::MAX as i64;
const COUNT: Takes = Whole(0, MOST);

struct Family {
    /// Why these options are not needed, unless they are honoured.
    reason: Option<&'static str>,
    options: &'static [(&'static str, Takes)],
}

const fn unneeded(reason: &'static str, options: &'static [(&'static str, Takes)]) -> Family {
    Family { reason: Some(reason), options }
}

#[rustfmt::skip]
const FAMILIES: &[Family] = &[
    Family { reason: None, options: &[("idle_timeout", Value), ("sock_cookie_id", Value)] },
    unneeded("it chooses among memcached's own defaults", &[
        ("modern", Anything), ("no_modern", Anything), ("inline_ascii_resp", Anything),
        ("no_inline_ascii_resp", Anything),
    ]),
    unneeded("a connection over -c is always turned away", &[
        ("maxconns_fast", Anything), ("no_maxconns_fast", Anything),
    ]),
    unneeded("the index grows a segment at a time, and hashes with xxh3", &[
        ("hashpower", Between(12, 32)), ("no_hashexpand", Anything),
        ("hash_algorithm", OneOf(&["jenkins", "murmur3", "xxh3"])),
    ]),
    unneeded(SLABS, &[
        ("slab_reassign", Anything), ("no_slab_reassign", Anything), ("slab_automove", Optional(0, 2)),
        ("no_slab_automove", Anything), ("slab_automove_ratio", Positive(1.0)),
        ("slab_automove_window", Between(3, MOST)),
        ("slab_automove_freeratio", Fraction), ("slab_sizes", Value), ("slab_chunk_max", Whole(1, 1 << 20)),
        ("no_chunked_items", Anything),
    ]),
    unneeded("items are freed as they expire, with no crawler", &[
        ("lru_crawler", Anything), ("no_lru_crawler", Anything), ("lru_crawler_sleep", Between(0, 1_000_000)),
        ("lru_crawler_tocrawl", COUNT),
    ]),
    unneeded("the node evicts by a clock hand, and has no LRU lists", &[
        ("lru_maintainer", Anything), ("no_lru_maintainer", Anything), ("hot_lru_pct", Between(1, 79)),
        ("warm_lru_pct", Between(1, 79)), ("hot_max_factor", Positive(f64::INFINITY)),
        ("warm_max_factor", Positive(f64::INFINITY)), ("temporary_ttl", Value), ("tail_repair_time", Between(10, MOST)),
    ]),
    unneeded("the connections' buffers are always bounded in sum", &[
        ("read_buf_mem_limit", COUNT), ("resp_obj_mem_limit", Anything),
    ]),
    unneeded(NO_WATCH, &[("watcher_logbuf_size", COUNT), ("worker_logbuf_size", COUNT)]),
    unneeded("`stats sizes` stays disabled, and --admin serves a histogram of sizes", &[("track_sizes", Anything)]),
    unneeded("meta commands always answer HD, as in later releases of memcached", &[("meta_response_old", Anything)]),
    unneeded("the node filters no system calls, so leave that to systemd or the container runtime", &[
        ("drop_privileges", Anything), ("no_drop_privileges", Anything), ("relaxed_privileges", Anything),
    ]),
    unneeded("the node keeps no items on disk, so the cache holds only what fits in -m", &[
        ("ext_path", Value), ("ext_page_size", COUNT), ("ext_wbuf_size", COUNT), ("ext_threads", COUNT),
        ("ext_io_depth", COUNT), ("ext_item_size", COUNT), ("ext_item_age", COUNT), ("ext_low_ttl", COUNT),
        ("ext_recache_rate", COUNT), ("ext_compact_under", COUNT), ("ext_drop_under", COUNT), ("ext_max_sleep", COUNT),
        ("ext_max_frag", Fraction), ("ext_drop_unread", Anything),
    ]),
    unneeded("without -Z it turns no TLS on, in memcached either; for that use --tls-cert", &[
        ("ssl_chain_cert", Value), ("ssl_key", Value), ("ssl_keyformat", COUNT), ("ssl_verify_mode", Whole(0, 3)),
        ("ssl_ciphers", Value), ("ssl_ca_cert", Value), ("ssl_wbuf_size", COUNT), ("ssl_session_cache", Anything),
        ("ssl_kernel_tls", Anything), ("ssl_min_version", Whole(0, 3)),
    ]),
    unneeded("the node is no proxy; for that use cistern-router", &[
        ("proxy_arg", Value), ("proxy_uring", Anything), ("proxy_memprofile", Anything),
    ]),
];

/// The options of one `-o`.
#[derive(Clone, Debug)]
pub struct Extended(Vec<Given>);

#[derive(Clone, Debug)]
struct Given {
    name: &'static str,
    value: Option<String>,
    unneeded: Option<&'static str>,
}

impl Extended {
    pub fn parse(list: &str) -> Result<Self> {
        list.trim_ascii_start().split_terminator(',').map(Given::parse).collect::<Result<_>>().map(Self)
    }
}

impl Given {
    fn parse(option: &str) -> Result<Self> {
        let (name, value) = option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        ensure!(
            name != "proxy_config",
            "proxy_config is refused, since the node would keep the writes and deletes that are meant for other \
             servers: use cistern-router --nodes"
        );
        let mut known = FAMILIES.iter().flat_map(|family| family.options.iter().map(|option| (option, family.reason)));
        let (&(name, takes), unneeded) = known
            .find(|(option, _)| option.0 == name)
            .with_context(|| format!("memcached 1.6 has no option {name:?}"))?;
        match (takes, value) {
            (Anything, _) | (Value, Some(_)) | (Optional(..), None) => {}
            (_, None) => bail!("{name} needs a value, as in {name}=VALUE"),
            (Fraction, Some(value)) => ensure!(value.trim_ascii().parse::<f64>().is_ok(), "{name} must be a number"),
            (Whole(..), Some(value)) if value.trim_ascii().parse::<i64>().is_err() => {
                bail!("{name} must be a whole number")
            }
            (Between(least, most) | Optional(least, most) | Whole(least, most), Some(value)) => {
                ensure!((least..=most).contains(&values::integer(value)), "{name} must be from {least} to {most}");
            }
            (Positive(most), Some(value)) => {
                ensure!(values::fraction(value) > 0.0, "{name} must be above 0");
                ensure!(values::fraction(value) <= most, "{name} must be at most {most}");
            }
            (OneOf(words), Some(value)) => {
                ensure!(words.contains(&value), "{name} must be one of {}", words.join(", "))
            }
        }
        Ok(Self { name, value: value.map(str::to_owned), unneeded })
    }
}

fn given(lists: &[Extended]) -> impl DoubleEndedIterator<Item = &Given> {
    lists.iter().flat_map(|list| &list.0)
}

pub fn last_number(lists: &[Extended], name: &str) -> Option<i64> {
    given(lists).rfind(|option| option.name == name)?.value.as_deref().map(values::integer)
}

/// One line for each option that is not needed, however often it was given.
pub fn remarks(lists: &[Extended]) -> BTreeSet<String> {
    given(lists).filter_map(|option| Some(not_needed(&format!("-o {}", option.name), option.unneeded?))).collect()
}
