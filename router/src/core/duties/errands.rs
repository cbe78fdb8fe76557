//! Runs the errands of the peers that cannot reach a node.

use std::collections::BTreeSet;
use std::rc::Rc;

use cistern_servermap::Errand;

use crate::core::engine::Engine;
use crate::core::recovery;

/// Tries each errand once for as long as it falls to this router. After a failure it falls to another.
pub async fn run(engine: Rc<Engine>) {
    let mut tried = BTreeSet::new();
    loop {
        let world = engine.world();
        tried.retain(|id| world.errands.iter().any(|errand| errand.id == *id));
        for errand in world.errands.iter().filter(|errand| tried.insert(errand.id)) {
            engine.host.spawn(Box::pin(run_one(engine.clone(), errand.clone())));
        }
        engine.wait_for(|| engine.world().generation != world.generation).await;
    }
}

async fn run_one(engine: Rc<Engine>, errand: Errand) {
    let Some(slot) = engine.slot(&errand.slot) else { return };
    if let Some(link) = slot.reachable()
        && recovery::pay(&link, engine.open_terms(), errand.fence, &errand.flushes, &errand.keys).await
    {
        let world = engine.world();
        engine.board.report(|reports| {
            reports.ran.retain(|id| world.errands.iter().any(|errand| errand.id == *id));
            reports.ran.insert(errand.id);
        });
    } else {
        recovery::check(&engine, &slot);
    }
}
