//! The `stats` command, under memcached's names.

use std::sync::atomic::Ordering::Relaxed;

use cistern_protocol::MEMCACHED_VERSION;
use cistern_protocol::encode::Stats;
use nix::sys::resource::{UsageWho, getrusage};

use crate::config::Protocol;
use crate::node::Node;
use crate::store::geometry::{CHUNK_SIZES, CHUNKS_PER_PAGE, GROWTH_PERCENT, LARGEST_CHUNK, PAGE, SMALLEST_CHUNK};
use crate::store::{Report, Time};

pub fn stats(node: &Node, group: &[u8], mut out: Stats<'_>, now: Time) {
    match group {
        b"" => general(node, &node.store.report(now, false), now, &mut out),
        b"settings" => settings(node, &mut out),
        b"slabs" => slabs(&node.store.report(now, false), &mut out),
        b"items" => items(&node.store.report(now, true), &mut out),
        b"sizes" => out.add("sizes_status", "disabled"),
        b"reset" => {
            node.reset_counters();
            return out.was_reset();
        }
        _ => return out.unknown(),
    }
    out.end();
}

fn general(node: &Node, report: &Report, now: Time, out: &mut Stats<'_>) {
    out.add("pid", std::process::id());
    out.add("uptime", node.clock.uptime().as_secs());
    out.add("time", now.seconds());
    out.add("version", MEMCACHED_VERSION);
    out.add("cistern_version", env!("CARGO_PKG_VERSION"));
    out.add("cistern_identity", node.store.identity());
    out.add("pointer_size", usize::BITS);
    if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
        for (name, time) in [("rusage_user", usage.user_time()), ("rusage_system", usage.system_time())] {
            out.add(name, format_args!("{}.{:06}", time.tv_sec(), time.tv_usec()));
        }
    }
    let (totals, usage) = (report.totals(), report.usage());
    let own = [
        ("max_connections", node.config.conn_limit.into()),
        ("curr_connections", node.connections.get()),
        ("total_connections", node.total_connections.get()),
        ("rejected_connections", node.rejected_connections.get()),
        ("shed_connections", node.shed_connections.get()),
        ("idle_kicks", node.idle_kicks.get()),
        ("detail_overflows", node.prefixes.overflows()),
        ("connection_structures", node.connections.get()),
        ("router_links", node.links.count() as u64),
        ("cmd_get", totals.get_hits + report.counters.get_misses),
        ("cmd_flush", node.flushes.get()),
        ("bytes_read", node.total(|traffic| &traffic.bytes_read)),
        ("bytes_written", node.total(|traffic| &traffic.bytes_written)),
        ("limit_maxbytes", node.store.settings().memory as u64),
        ("accepting_conns", 1),
        ("listen_disabled_num", 0),
        ("threads", node.config.threads.into()),
        ("conn_yields", node.total(|traffic| &traffic.yields)),
        ("hash_power_level", report.index_buckets.next_power_of_two().ilog2().into()),
        ("hash_bytes", report.index_bytes as u64),
        ("hash_is_expanding", 0),
        ("slab_reassign_rescues", report.counters.chunks_rescued),
        ("slab_global_page_pool", report.free_pages as u64),
        ("bytes", usage.bytes as u64),
        ("curr_items", usage.items as u64),
        ("evictions", totals.evicted),
        ("hits_lost_at_half", report.curve.lost_at_half),
        ("hits_won_at_double", report.curve.won_at_double),
        ("hits_won_at_quadruple", report.curve.won_at_quadruple),
    ];
    let counted = totals.named().chain(report.counters.named());
    let counted = counted.filter(|(name, _)| !matches!(*name, "evicted" | "evicted_nonzero" | "chunks_rescued"));
    // These count work that this design never does. memcached's exporter fails a scrape that lacks them.
    let idle = ["get_flushed", "malloc_fails", "direct_reclaims", "lru_crawler_starts", "crawler_items_checked"]
        .into_iter()
        .chain(["crawler_reclaimed", "moves_to_cold", "moves_to_warm", "moves_within_lru", "auth_cmds", "auth_errors"]);
    for (name, value) in own.into_iter().chain(counted).chain(idle.map(|name| (name, 0))) {
        out.add(name, value);
    }
}

fn settings(node: &Node, out: &mut Stats<'_>) {
    let (config, store) = (&node.config, node.store.settings());
    out.add("maxbytes", store.memory);
    out.add("maxconns", config.conn_limit);
    out.add("tcpport", config.tcp_port());
    out.add("udpport", config.udp_port());
    out.add("domain_socket", config.unix_socket.as_ref().map_or("NULL".into(), |path| path.to_string_lossy()));
    out.add("umask", format_args!("{:o}", config.unix_mask));
    out.add("tcp_backlog", config.listen_backlog);
    out.add("inter", if config.listen.is_empty() { "NULL".to_owned() } else { config.listen.join(",") });
    out.add("verbosity", node.verbosity.load(Relaxed));
    out.add("growth_factor", GROWTH_PERCENT as f64 / 100.0);
    out.add("chunk_size", SMALLEST_CHUNK);
    out.add("slab_chunk_max", LARGEST_CHUNK);
    out.add("num_threads", config.threads);
    out.add("item_size_max", store.item_limit);
    out.add("memory_file", config.memory_file.as_ref().map_or("(null)".into(), |path| path.to_string_lossy()));
    out.add("lease_seconds", config.lease_seconds);
    out.add("stale_seconds", config.stale_seconds);
    out.add("evictions", if store.evicts { "on" } else { "off" });
    out.add("idle_timeout", config.idle_timeout().unwrap_or_default().as_secs());
    out.add("stat_key_prefix", char::from(node.prefixes.delimiter));
    let protocol = match config.protocol {
        Protocol::Auto => "auto-negotiate",
        Protocol::Ascii => "ascii",
        Protocol::Binary => "binary",
    };
    out.add("binding_protocol", protocol);
    let switches = [
        ("ssl_enabled", config.tls_cert.is_some()),
        ("shutdown_command", config.enable_shutdown),
        ("detail_enabled", node.prefixes.is_on()),
        ("flush_enabled", !config.disable_flush_all),
        ("dump_enabled", !config.disable_dumping),
    ];
    switches.into_iter().for_each(|(name, on)| out.add(name, if on { "yes" } else { "no" }));
    // No flag changes these.
    let fixed = [
        ("cas_enabled", "yes"),
        ("auth_enabled_sasl", "no"),
        ("auth_enabled_ascii", "no"),
        ("maxconns_fast", "yes"),
        ("slab_reassign", "yes"),
        ("slab_automove", "1"),
        ("lru_crawler", "no"),
        ("lru_maintainer_thread", "no"),
        ("lru_segmented", "no"),
        ("hash_algorithm", "xxh3"),
        ("track_sizes", "no"),
        ("client_flags_size", "4"),
    ];
    fixed.into_iter().for_each(|(name, value)| out.add(name, value));
}

fn slabs(report: &Report, out: &mut Stats<'_>) {
    let active = || report.classes.iter().enumerate().filter(|(_, class)| class.pages > 0);
    for (number, class) in active() {
        let chunks = class.pages * CHUNKS_PER_PAGE[number];
        let sizes = [
            ("chunk_size", CHUNK_SIZES[number]),
            ("chunks_per_page", CHUNKS_PER_PAGE[number]),
            ("total_pages", class.pages),
            ("total_chunks", chunks),
            ("used_chunks", chunks - class.free_chunks),
            ("free_chunks", class.free_chunks),
            ("free_chunks_end", 0),
        ];
        let commands = report.counters.classes[number].named().filter(|(name, _)| !is_about_removal(name));
        for (name, value) in sizes.into_iter().map(|(name, value)| (name, value as u64)).chain(commands) {
            out.add(format_args!("{}:{name}", number + 1), value);
        }
    }
    out.add("active_slabs", active().count());
    out.add("total_malloced", active().map(|(_, class)| class.pages * PAGE).sum::<usize>());
}

fn items(report: &Report, out: &mut Stats<'_>) {
    for (number, class) in report.classes.iter().enumerate().filter(|(_, class)| class.usage.items > 0) {
        let counters = &report.counters.classes[number];
        let own = [
            ("number", class.usage.items as u64),
            ("age", class.age.into()),
            ("mem_requested", class.usage.bytes as u64),
            ("evicted_time", counters.evicted_time.into()),
            ("outofmemory", 0),
            ("tailrepairs", 0),
        ];
        for (name, value) in own.into_iter().chain(counters.named().filter(|(name, _)| is_about_removal(name))) {
            out.add(format_args!("items:{}:{name}", number + 1), value);
        }
    }
}

/// memcached lists these under `stats items`, and a class's other counters under `stats slabs`.
fn is_about_removal(counter: &str) -> bool {
    ["evicted", "expired", "reclaimed"].iter().any(|prefix| counter.starts_with(prefix))
}
