//! What a router does unasked. It all falls to the first engine.

mod errands;
mod guard;
mod patrol;
mod prefill;

use std::rc::Rc;

use super::engine::Engine;

/// An engine's main task. It runs until the router has stopped.
pub async fn run(engine: Rc<Engine>) {
    if engine.number == 0 {
        engine.host.spawn(Box::pin(prefill::run(engine.clone())));
        if engine.board.settings.managed {
            engine.host.spawn(Box::pin(errands::run(engine.clone())));
            engine.host.spawn(Box::pin(guard::run(engine.clone())));
            engine.host.spawn(Box::pin(patrol::run(engine.clone())));
        }
    }
    engine.follow().await;
}
