//! Decides whether a router that has lost etcd may go on using its map.
//!
//! It asks the witnesses. If most answer, and none has news that the router lacks, it is etcd that has failed and
//! nothing can have changed. Otherwise the other routers may have gone on without this one, and it must stop.

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use cistern_servermap::timing::{THAW, TICK, TRUST, WITNESS_TIMEOUT, WITNESSES_AFTER};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tracing::{info, warn};

use crate::core::engine::Engine;
use crate::host::Moment;
use crate::link::{Command, Link};
use crate::testing;

pub async fn run(engine: Rc<Engine>) {
    let (board, host, trust) = (&engine.board, &engine.host, &engine.board.trust);
    let (mut due, mut thawed) = (host.now(), None);
    loop {
        let started = host.now();
        if started - due > TRUST / 2 {
            info!("this process was frozen; checking the map");
            thawed = Some(started);
        }
        // A node that takes no stamps has no news to give, so after a freeze etcd gets its chance first.
        let etcd_is_down = |at: Moment| started >= at + THAW && trust.etcd_failed.end() >= at;
        thawed = thawed.filter(|at| !trust.etcd.holds(started) && !etcd_is_down(*at));
        let asks_at =
            |trusted: Moment| Moment::default() + (trusted - Moment::default()).saturating_sub(TRUST - WITNESSES_AFTER);
        due = started + TICK;
        if thawed.is_none() && started >= asks_at(trust.etcd.end()) {
            due = due + WITNESS_TIMEOUT;
            if !trust.behind.load(SeqCst) {
                host.within(WITNESS_TIMEOUT, ask_witnesses(&engine, started)).await;
            }
            if host.now() - started < TRUST && host.now() >= trust.map() + WITNESS_TIMEOUT {
                board.update(|world| {
                    if world.map.is_some() && !std::mem::replace(&mut world.isolated, true) {
                        warn!("etcd does not answer, and the cache nodes do not vouch for the map; serving only misses and errors");
                        testing::reached("a router is isolated");
                    }
                });
            }
        }
        let wake = (host.now() + TICK).max(asks_at(trust.etcd.end()));
        due = due.max(wake.min(started + TRUST));
        host.sleep_until(wake).await;
    }
}

async fn ask_witnesses(engine: &Engine, asked: Moment) {
    let (board, trust, routes) = (&engine.board, &engine.board.trust, engine.routes());
    let Some(home) = routes.cluster_named(&board.clusters[0]) else { return };
    let witnesses = &routes.clusters[home].witnesses;
    let (mut needed, terms) = (witnesses.len() / 2 + 1, engine.open_terms());
    let ask = async |link: Rc<Link>| link.call(terms, Command::Ping, false).await.ok().map(|_| link.heard.get());
    let mut answers: FuturesUnordered<_> = witnesses.iter().filter_map(|slot| slot.reachable()).map(ask).collect();
    drop(routes);
    while let Some(answer) = answers.next().await {
        let Some(heard) = answer else { continue };
        if heard.origin != 0 && (heard.origin != engine.world().origin || heard.news > trust.revision.load(SeqCst)) {
            testing::reached("a witness has news that a router lacks");
            return trust.fall_behind(engine.host.now());
        }
        needed = needed.wrapping_sub(1);
        if needed == 0 && !trust.behind.load(SeqCst) {
            let had_lapsed = engine.host.now() >= trust.map();
            trust.witnesses.extend_to(asked + TRUST);
            if had_lapsed && engine.host.now() < trust.map() {
                board.update(|world| world.isolated = false);
                board.nudge();
            }
        }
    }
}
