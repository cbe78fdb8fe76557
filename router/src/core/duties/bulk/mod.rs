//! The bulk copy, which brings the items that are moving to their new owners without waiting for clients.
//!
//! The map's orders become a [`plan`] with one part for each source, and a cluster's routers and their threads share
//! those. A [`sweep`] takes one source's listing in batches at the [`throttle`]'s pace, and [`transfer`]s each by
//! the rules of any other copy.

mod census;
mod filled;
mod plan;
mod sweep;
mod throttle;
mod transfer;
mod window;

use std::collections::BTreeMap;
use std::rc::Rc;

use cistern_servermap::Incarnation;
use cistern_servermap::hash::routing_hash;
use futures::future::{AbortHandle, Abortable, FutureExt};
use tokio::sync::Semaphore;

use crate::core::engine::Engine;
use crate::core::state::World;
use plan::Part;
use throttle::{Rate, Throttle};

/// The most sources that one thread reads at a time. Each has about 1.5 MiB in flight, or six large items.
const SWEEPS: usize = 8;

/// Starts the parts that each world gives this thread, and stops those that it no longer has.
pub async fn run(engine: Rc<Engine>) {
    let mut running = BTreeMap::<(u64, u32), (AbortHandle, Rc<Rate>)>::new();
    let (throttle, turns) = (Rc::<Throttle>::default(), Rc::new(Semaphore::new(SWEEPS)));
    loop {
        let world = engine.world();
        let jobs = world.map.as_ref().map(|map| plan::jobs(map, &engine.board.clusters)).unwrap_or_default();
        let is_mine = |part: &&Part| falls_to(&engine, &world, part);
        let mine: BTreeMap<_, _> = jobs.values().flatten().filter(is_mine).map(|part| (part.id(), part)).collect();
        for (id, (task, _)) in running.extract_if(.., |id, _| !mine.contains_key(id)) {
            task.abort();
            engine.board.report(|reports| drop(reports.progress.remove(&id)));
        }
        let sizes = jobs.iter().map(|(job, parts)| (*job, parts.len() as u32)).collect();
        if engine.number == 0 && engine.board.reports.lock().jobs != sizes {
            engine.board.report(|reports| reports.jobs = sizes);
        }
        for (id, part) in mine {
            let (_, rate) = running.entry(id).or_insert_with(|| {
                let ((task, registration), rate) = (AbortHandle::new_pair(), Rc::<Rate>::default());
                let work = sweep::run(engine.clone(), part.clone(), rate.clone(), throttle.clone(), turns.clone());
                engine.host.spawn(Box::pin(Abortable::new(work, registration).map(drop)));
                (task, rate)
            });
            rate.follow(part);
        }
        let is_news = || {
            let new = engine.world();
            (&new.map, &new.copiers, &new.copied_by_peers) != (&world.map, &world.copiers, &world.copied_by_peers)
        };
        engine.wait_for(is_news).await;
    }
}

/// A part goes to the router that scores highest with it, so one that comes or goes moves only its own parts.
fn falls_to(engine: &Engine, world: &World, part: &Part) -> bool {
    let (board, (job, place)) = (&engine.board, part.id());
    let score = |router: &&Incarnation| routing_hash(format!("{router} {job} {place}").as_bytes());
    let is_finished = || board.reports.lock().progress.get(&part.id()).is_some_and(|it| !it.finished.is_empty());
    let is_chosen = world.copiers.iter().max_by_key(score) == Some(&board.incarnation);
    place as usize % board.settings.threads == engine.number
        && (is_finished() || (is_chosen && !world.copied_by_peers.contains(&part.id())))
}
