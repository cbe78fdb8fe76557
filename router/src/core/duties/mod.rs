//! What a router does unasked. The engines share the bulk copies, and the rest falls to the first.

mod bulk;
mod errands;
mod guard;
mod late_writes;
mod lookout;
mod patrol;
mod strangers;

use std::rc::Rc;

use super::engine::Engine;

/// An engine's main task. It runs until the router has stopped.
pub async fn run(engine: Rc<Engine>) {
    engine.host.spawn(Box::pin(bulk::run(engine.clone())));
    engine.host.spawn(Box::pin(late_writes::run(engine.clone())));
    if engine.number == 0 {
        engine.host.spawn(Box::pin(lookout::run(engine.clone())));
    }
    if engine.number == 0 && engine.board.settings.managed {
        engine.host.spawn(Box::pin(errands::run(engine.clone())));
        engine.host.spawn(Box::pin(guard::run(engine.clone())));
        engine.host.spawn(Box::pin(patrol::run(engine.clone())));
    }
    engine.follow().await;
}
