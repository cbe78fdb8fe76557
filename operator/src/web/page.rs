//! The dashboard. It is drawn on the server, where `maud` escapes every value.

use std::collections::VecDeque;

use cistern_crds::{DatabaseStatus, PoolType, Service, Slot, SlotState};
use cistern_servermap::SlotId;
use maud::{DOCTYPE, Markup, html};

use super::Board;
use super::topology::{ClusterNode, PoolNode, Readiness, RegionNode, Topology, WarmupNode};
use super::traffic::{Rate, Traffic};
use crate::model::{Notice, Observed};

const EVENTS_SHOWN: usize = 12;

struct Live<'a> {
    observed: &'a Observed,
    traffic: &'a Traffic,
}

pub fn render(board: &Board) -> String {
    let state = board.state();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Cistern" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="style.css";
                script src="refresh.js" defer {}
            }
            body {
                header { h1 { "Cistern" } span.offline { "The server does not answer. This is the last that it showed." } }
                main {
                    @if state.namespaces.is_empty() { p { "There are no resources yet. Apply a Region, a FrontendCluster and a Pool." } }
                    @for (name, shown) in &state.namespaces {
                        @if let Some(picture) = &shown.picture {
                            @let (live, topology) = (Live { observed: &picture.observed, traffic: &shown.traffic }, Topology::of(&picture.resources));
                            h2 { "Namespace " (name) }
                            @if let Some(error) = &picture.observed.etcd_error { p.bad { "etcd cannot be reached: " (error) } }
                            @for region in &topology.regions { (live.region(region)) }
                            @if !topology.unplaced_pools.is_empty() { section { h4 { "Pools with no cluster" } (live.pools(&topology.unplaced_pools)) } }
                            @if state.leading { (events(&shown.notices)) } @else { p { small { "This operator is the standby. The leader shows events too." } } }
                        }
                    }
                }
            }
        }
    };
    page.into_string()
}

fn percent(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part * 100.0 / whole)
}

fn show_percent(percent: Option<f64>) -> String {
    percent.map_or_else(|| "–".to_owned(), |percent| format!("{percent:.1}%"))
}

/// A line through percentages, on a scale from 0 to 100.
fn curve(values: impl IntoIterator<Item = f64>, class: &str) -> Markup {
    let points: Vec<_> = values.into_iter().enumerate().map(|(x, y)| format!("{x},{:.1}", 100.0 - y)).collect();
    html! {
        svg class=(class) viewBox=(format!("0 0 {} 100", points.len().max(2) - 1)) preserveAspectRatio="none" aria-hidden="true" {
            polyline points=(points.join(" ")) {}
        }
    }
}

fn figure(label: &str, history: &[Option<f64>], class: &str) -> Markup {
    html! { div.figure { div { b { (show_percent(history.last().copied().flatten())) } small { (label) } } (curve(history.iter().flatten().copied(), class)) } }
}

fn badge(readiness: Option<Readiness<'_>>) -> Markup {
    html! { @if let Some(Readiness { ready, reason, .. }) = readiness { span.badge.good[ready].warn[!ready] { (if ready { "Ready" } else { reason }) } } }
}

impl Live<'_> {
    fn region(&self, region: &RegionNode<'_>) -> Markup {
        html! {
            h3 { "Region " (region.name) " " small { (region.role.map_or("does not exist".to_owned(), |role| format!("{role:?}"))) } }
            @for cluster in &region.clusters { (self.cluster(cluster)) }
            @if !region.pools.is_empty() { section { div.head { h4 { "Shared by the region" } (self.figures(&region.pools)) } (self.pools(&region.pools)) } }
            @if !region.databases.is_empty() { (databases(&region.databases)) }
        }
    }

    fn cluster(&self, cluster: &ClusterNode<'_>) -> Markup {
        html! {
            section {
                div.head {
                    div {
                        h4 {
                            (cluster.name) " " (badge(cluster.readiness))
                            @if let Some(service) = cluster.service.filter(|service| *service != Service::Serving) {
                                span.badge.calm { (format!("{service:?}")) ", with " (cluster.sibling.unwrap_or_default()) }
                            }
                        }
                        small { (cluster.endpoint.unwrap_or_default()) " · routers " (cluster.routers) }
                    }
                    (self.figures(&cluster.pools))
                }
                @if let Some(why) = cluster.readiness.filter(|why| !why.ready && why.reason != "PoolNotReady") { p.warn { (why.message) } }
                (self.pools(&cluster.pools))
                @for found in &cluster.warmups { (warmup(found)) }
            }
        }
    }

    fn figures(&self, pools: &[PoolNode<'_>]) -> Markup {
        let rates = |only_gutter: bool| {
            self.traffic.of(&Vec::from_iter(
                pools
                    .iter()
                    .filter(|pool| !only_gutter || pool.kind == PoolType::Gutter)
                    .map(|pool| pool.name.as_str()),
            ))
        };
        let (all, gutter) = (rates(false), rates(true));
        html! {
            (figure("hit rate", &Vec::from_iter(all.iter().map(|all| percent(all.hits, all.reads))), "good"))
            (figure("gutter share", &Vec::from_iter(all.iter().zip(&gutter).map(|(all, gutter)| percent(gutter.reads, all.reads))), "warn"))
        }
    }

    fn debts(&self, pool: &PoolNode<'_>, slot: &Slot) -> usize {
        let id = SlotId { pool: pool.name.clone(), number: slot.number, generation: slot.generation };
        self.observed.etcd.as_ref().and_then(|etcd| etcd.live.debts.get(&id)).map_or(0, |debtors| debtors.len())
    }

    fn pools(&self, pools: &[PoolNode<'_>]) -> Markup {
        let items = |slot: &Slot| {
            self.observed.health.get(&slot.pod).filter(|health| health.failures == 0)?.probe.map(|probe| probe.items)
        };
        html! {
            table {
                tr { th { "Pool" } th { "Slots" } th.number { "Reads/s" } th.number { "Hit rate" } th.number { "Items" } th.number { "Debts" } }
                @for pool in pools {
                    @let Rate { hits, reads } = self.traffic.of(&[&pool.name]).last().copied().unwrap_or_default();
                    tr {
                        td { (pool.name) br; small { (format!("{:?}", pool.kind)) ", " (pool.shape) } }
                        td {
                            @for slot in pool.slots { (self.slot(pool, slot)) }
                            @if let Some(why) = pool.readiness.filter(|why| !why.ready) { br; small.warn { (why.message) } }
                            @if let Some(rates) = pool.hit_percent { br; small { "Last 10 minutes: " (rates) } }
                            @for sentence in &pool.adoption { br; small { (sentence) } }
                        }
                        td.number { (format!("{reads:.0}")) }
                        td.number { (show_percent(percent(hits, reads))) }
                        td.number { (pool.slots.iter().filter_map(items).sum::<u64>()) }
                        td.number { (pool.slots.iter().map(|slot| self.debts(pool, slot)).sum::<usize>()) }
                    }
                }
            }
        }
    }

    fn slot(&self, pool: &PoolNode<'_>, slot: &Slot) -> Markup {
        let (class, state) = match slot.state {
            SlotState::Up if self.debts(pool, slot) > 0 => ("warn", "owed"),
            SlotState::Up => ("good", "up"),
            SlotState::Down => ("bad", "down"),
            SlotState::Starting => ("calm", "starting"),
            SlotState::Fenced => ("warn", "fenced"),
        };
        html! { span.slot.(class) title=(slot.pod) { (slot.number) " " (state) } }
    }
}

fn warmup(warmup: &WarmupNode<'_>) -> Markup {
    html! {
        @if let Some(status) = warmup.status {
            div.head {
                p { "Warm-up " (warmup.name) " " span.badge.calm { (format!("{:?}", status.phase)) } br; small { (warmup.message.unwrap_or_default()) } }
                div.figure { div { b { (show_percent(status.source_hit_percent)) } small { "source's hit rate" } } }
                div.figure { div { b { (show_percent(status.hit_percent)) } small { "own hit rate" } } (curve(status.history.iter().copied(), "calm wide")) }
            }
        }
    }
}

fn databases(databases: &[DatabaseStatus]) -> Markup {
    html! {
        section {
            h4 { "Invalidators" }
            table {
                tr { th { "Database" } th { "Position" } th.number { "Lag" } }
                @for database in databases {
                    tr {
                        td { (database.name) }
                        td { (database.position.as_deref().unwrap_or("–")) @if let Some(error) = &database.error { br; span.bad { (error) } }
                            @if let Some(gap) = &database.gap { br; span.bad { "Gap: " (gap.cause) } } }
                        td.number { (database.lag_ms.map_or_else(|| "–".to_owned(), |lag| format!("{lag} ms"))) }
                    }
                }
            }
        }
    }
}

fn events(notices: &VecDeque<Notice>) -> Markup {
    html! {
        section {
            h4 { "Recent events" }
            table {
                @for notice in notices.iter().rev().take(EVENTS_SHOWN) {
                    tr { td { time { (notice.at.0.strftime("%H:%M:%S")) } } td { (notice.name) } td.bad[notice.warning] { (notice.message) } }
                }
            }
        }
    }
}
