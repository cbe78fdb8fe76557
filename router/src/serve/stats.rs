//! The answer to `stats`: the router's own counters, and what the nodes behind it have said.

use std::sync::atomic::Ordering::Relaxed;

use cistern_protocol::MEMCACHED_VERSION;
use cistern_protocol::encode::Stats;

use crate::core::contents::{Findings, Group};
use crate::core::{Board, Engine, Stage};
use crate::host::Moment;

pub fn write(engine: &Engine, group: Group, findings: &Findings, mut out: Stats<'_>) {
    match group {
        Group::General => general(engine, &mut out),
        Group::Settings => settings(engine, &mut out),
        Group::Items | Group::Slabs => {}
    }
    findings.figures.write(&mut out);
    // Tools take every name in the other groups to be a slab class's.
    if matches!(group, Group::General | Group::Settings) {
        out.add("nodes", findings.nodes);
        out.add("nodes_unanswered", findings.unanswered);
    }
    out.end();
}

fn general(engine: &Engine, out: &mut Stats<'_>) {
    let (host, board) = (&engine.host, &engine.board);
    out.add("pid", std::process::id());
    out.add("uptime", (host.now() - Moment::default()).as_secs());
    out.add("time", host.unix_time());
    out.add("version", MEMCACHED_VERSION);
    out.add("cistern_version", env!("CARGO_PKG_VERSION"));
    out.add("pointer_size", usize::BITS);
    for (name, time) in ["rusage_user", "rusage_system"].into_iter().zip(host.processor_time().into_iter().flatten()) {
        out.add(name, format_args!("{}.{:06}", time.as_secs(), time.subsec_micros()));
    }
    for (name, value) in connections(board).into_iter().chain(requests(board)).chain(routing(board)) {
        out.add(name, value);
    }
}

fn connections(board: &Board) -> impl IntoIterator<Item = (&'static str, u64)> {
    [
        ("threads", board.settings.threads as u64),
        ("max_connections", board.settings.max_connections),
        ("curr_connections", board.connections.load(Relaxed)),
        ("total_connections", board.total(|c| &c.connections)),
        ("rejected_connections", board.rejected_connections.load(Relaxed)),
        ("shed_connections", board.total(|c| &c.shed_connections)),
        ("connection_structures", board.connections.load(Relaxed)),
        ("bytes_read", board.total(|c| &c.bytes_read)),
        ("bytes_written", board.total(|c| &c.bytes_written)),
        // A full router turns clients away and does not stop listening, and it has no `-R` to yield for.
        ("accepting_conns", (board.world().stage < Stage::Draining).into()),
        ("listen_disabled_num", 0),
        ("conn_yields", 0),
    ]
}

fn requests(board: &Board) -> impl IntoIterator<Item = (&'static str, u64)> {
    let reads = board.reads();
    let touches = [board.total(|c| &c.outcomes.touch.hits), board.total(|c| &c.outcomes.touch.misses)];
    [
        ("cmd_get", reads.total),
        ("cmd_set", board.total(|c| &c.stores)),
        ("cmd_delete", board.total(|c| &c.deletes)),
        ("cmd_flush", board.total(|c| &c.flushes)),
        ("cmd_touch", touches[0] + touches[1]),
        ("get_hits", reads.hits),
        ("get_misses", reads.total.saturating_sub(reads.hits)),
        ("delete_hits", board.total(|c| &c.outcomes.delete.hits)),
        ("delete_misses", board.total(|c| &c.outcomes.delete.misses)),
        ("incr_hits", board.total(|c| &c.outcomes.incr.hits)),
        ("incr_misses", board.total(|c| &c.outcomes.incr.misses)),
        ("decr_hits", board.total(|c| &c.outcomes.decr.hits)),
        ("decr_misses", board.total(|c| &c.outcomes.decr.misses)),
        ("cas_hits", board.total(|c| &c.outcomes.cas.hits)),
        ("cas_misses", board.total(|c| &c.outcomes.cas.misses)),
        ("cas_badval", board.total(|c| &c.outcomes.cas_mismatches)),
        ("touch_hits", touches[0]),
        ("touch_misses", touches[1]),
        ("store_too_large", board.total(|c| &c.outcomes.too_large)),
        ("store_no_memory", board.total(|c| &c.outcomes.no_memory)),
        ("errors", board.total(|c| &c.errors)),
    ]
}

fn routing(board: &Board) -> impl IntoIterator<Item = (&'static str, u64)> {
    let world = board.world();
    [
        ("gutter_requests", board.total(|c| &c.gutter_requests)),
        ("gutter_hits", board.total(|c| &c.gutter_hits)),
        ("copies", board.total(|c| &c.copies)),
        ("node_bytes", board.total(|c| &c.node_bytes)),
        ("cross_zone_bytes", board.total(|c| &c.cross_zone_bytes)),
        ("debts", board.ledger.slots().len() as u64),
        ("outages", world.outages.len() as u64),
        ("map_epoch", world.map.as_ref().map_or(0, |map| map.epoch)),
    ]
}

fn settings(engine: &Engine, out: &mut Stats<'_>) {
    let settings = &engine.board.settings;
    out.add("maxconns", settings.max_connections);
    out.add("num_threads", settings.threads);
    out.add("item_size_max", engine.routes().item_limit);
    out.add("flush_enabled", if settings.disable_flush_all { "no" } else { "yes" });
    out.add("lru_crawler", "no");
    out.add("udpport", 0);
    out.add("binding_protocol", "auto-negotiate");
}
