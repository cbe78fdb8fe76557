//! Pings some nodes with no client asking.
//!
//! That brings the witnesses the news, tells the operator whether a node that it cannot reach is alive, and lets a
//! router that can reach no node find out before it is given clients.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::SlotId;

use crate::core::engine::Engine;
use crate::core::recovery;
use crate::core::route::Slot;
use crate::host::Moment;
use crate::link::Command;

const AT_REST: Duration = Duration::from_secs(1);
const IN_DOUBT: Duration = Duration::from_millis(250);

pub async fn run(engine: Rc<Engine>) {
    let (mut told, mut doubts, mut round_at) = ((0, 0), Vec::new(), Moment::default());
    // Without errands there are no rounds and no recovery, so a node that has missed the news is pinged until it answers.
    let missed = Rc::<RefCell<BTreeSet<SlotId>>>::default();
    loop {
        let (world, routes, now) = (engine.world(), engine.routes(), engine.host.now());
        let mut slots: Vec<Rc<Slot>> = world.doubts.iter().filter_map(|id| engine.slot(id)).collect();
        if let Some(home) = routes.cluster_named(&engine.board.clusters[0]) {
            let region = |cluster: usize| &routes.map.clusters[cluster].region;
            let has_news = told != (world.origin, world.news) && world.following;
            let has_round = now >= round_at && engine.board.settings.errands;
            let visited = |at: &usize| (has_news && region(*at) == region(home)) || (has_round && *at == home);
            slots.extend(
                (0..routes.clusters.len()).filter(visited).flat_map(|at| &routes.clusters[at].witnesses).cloned(),
            );
        }
        if now >= round_at {
            round_at = now + AT_REST;
            slots.extend(missed.take().iter().filter_map(|id| engine.slot(id)));
        }
        slots.into_iter().for_each(|slot| engine.host.spawn(Box::pin(ping(engine.clone(), slot, missed.clone()))));
        if world.following {
            told = (world.origin, world.news);
        }
        if doubts != world.doubts {
            doubts.clone_from(&world.doubts);
            engine.board.report(|reports| reports.vouches.retain(|slot| doubts.contains(slot)));
        }
        drop(routes);
        let changed = || {
            let world = engine.world();
            (world.following && told != (world.origin, world.news)) || doubts != world.doubts
        };
        engine.wait_until(if doubts.is_empty() { round_at } else { now + IN_DOUBT }, changed).await;
    }
}

async fn ping(engine: Rc<Engine>, slot: Rc<Slot>, missed: Rc<RefCell<BTreeSet<SlotId>>>) {
    let answered = match slot.reachable() {
        Some(link) => link.call(engine.open_terms(), Command::Ping, false).await.is_ok(),
        None => false,
    };
    if !answered && engine.board.settings.errands {
        recovery::check(&engine, &slot);
    } else if !answered {
        missed.borrow_mut().insert(slot.id.clone());
    }
    if engine.world().doubts.contains(&slot.id) {
        engine.board.report(|reports| match answered {
            true => drop(reports.vouches.insert(slot.id.clone())),
            false => drop(reports.vouches.remove(&slot.id)),
        });
    }
}
