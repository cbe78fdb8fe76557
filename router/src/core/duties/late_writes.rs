//! Undoes the stores that reach an old server after their router has given them up.
//!
//! A frozen server, or a mesh's proxy on the way to it, can hold a store and run it after a later delete. So the
//! connection is not reset, but read to its end. Each answer on it shows that a store has landed, and its keys are then
//! invalidated again. If the connection breaks, a proxy may still deliver the stores, and no answer will tell. Their
//! values are then looked for on the server.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cistern_protocol::View;
use cistern_servermap::hash::routing_hash;
use futures::future::join;
use futures::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Semaphore;

use crate::core::engine::{ABANDONED, Engine};
use crate::core::ops::{Call, Effort, item};
use crate::core::recovery;
use crate::core::route::{Owed, Routes, Slot};
use crate::link::{Abandoned, Unanswered};
use crate::testing;

/// After this the connection is reset.
const LONGEST: Duration = Duration::from_secs(600);
/// A proxy that has closed the connection may have just passed the stores on. The server gets this long to run them.
const AFTER_CLOSE: Duration = Duration::from_secs(1);
/// How often a value is looked for after that, with pauses that double from `AFTER_CLOSE`: about as long as `LONGEST`.
const LOOKS: u32 = 9;
/// The most stores whose values one thread looks for. Further ones are only invalidated twice.
const MOST_SOUGHT: usize = 4096;
const KEYS_AT_ONCE: usize = 64;

pub async fn run(engine: Rc<Engine>) {
    let Some(mut abandoned) = engine.abandoned.take() else { return };
    let connections = futures::stream::poll_fn(|context| abandoned.poll_recv(context));
    let room = Arc::new(Semaphore::new(MOST_SOUGHT));
    connections.for_each_concurrent(ABANDONED, |connection| watch(&engine, connection, &room)).await;
}

async fn watch(engine: &Rc<Engine>, connection: Abandoned, room: &Arc<Semaphore>) {
    let Abandoned { stream, address, stores, is_cut_short } = connection;
    testing::reached("a connection to an old server is given up with stores on it");
    let (mut answers, mut requests) = tokio::io::split(stream);
    let undo =
        || futures::stream::iter(&stores).for_each_concurrent(KEYS_AT_ONCE, |it| invalidate(engine, &address, &it.key));
    // Either makes the server close once it has run the stores. `quit` is better, since many proxies close both ways when
    // one side does, and the answers are then lost.
    let finish = async {
        if is_cut_short {
            return requests.shutdown().await;
        }
        requests.write_all(b"quit\r\n").await?;
        requests.flush().await
    };
    let follow = async {
        let (mut buffer, mut has_answered) = (vec![0; 16 << 10], false);
        loop {
            let read = answers.read(&mut buffer).await;
            // The end counts too, since the answers may have been lost.
            undo().await;
            match read {
                Ok(1..) => has_answered = true,
                end => return has_answered && end.is_ok(),
            }
        }
    };
    let ended = engine.host.within(LONGEST, join(finish, follow)).await;
    drop((answers, requests));
    let has_run_all = !is_cut_short && matches!(ended, Some((Ok(()), true)));
    if has_run_all {
        return;
    }
    engine.host.sleep(AFTER_CLOSE).await;
    undo().await;
    for store in stores.into_iter().filter(Unanswered::can_be_recognised) {
        let Ok(permit) = room.clone().try_acquire_owned() else { break };
        let search = seek(engine.clone(), address.clone(), store);
        engine.host.spawn(Box::pin(search.map(|()| drop(permit))));
    }
}

/// Invalidates the key whenever the server is found to hold the store's value. That may be a later write of the same
/// value, so finding it once does not end the search.
async fn seek(engine: Rc<Engine>, address: String, store: Unanswered) {
    for look in 0..LOOKS {
        engine.host.sleep(AFTER_CLOSE * (1 << look)).await;
        if is_held(&engine, &address, &store).await {
            invalidate(&engine, &address, &store.key).await;
        }
    }
}

async fn is_held(engine: &Rc<Engine>, address: &str, store: &Unanswered) -> bool {
    let (effort, routes, key) = (Effort::background(engine), engine.routes(), &*store.key);
    let Some((cluster, chain)) = chains(&routes, address, key).pop() else { return false };
    let Some(slot) = chain.into_iter().find(|slot| is_at(slot, address)) else { return false };
    let call = Call { effort: &effort, routes: &routes, cluster, key, client: None };
    let reply = call.ask(slot, &item(View::Plain, true, true), &[]).await;
    reply.is_some_and(|reply| reply.outcome.is_hit() && store.would_store(&reply.value))
}

fn is_at(slot: &Slot, address: &str) -> bool {
    slot.link().is_some_and(|link| link.target.address == address)
}

/// The clusters that keep the key at this server, each with its whole chain, since the value may have been copied on.
fn chains<'a>(routes: &'a Routes, address: &str, key: &[u8]) -> Vec<(usize, Vec<&'a Rc<Slot>>)> {
    let all = (0..routes.clusters.len()).map(|at| (at, routes.path(at, key, routing_hash(key)).chain().to_vec()));
    all.filter(|(_, chain)| chain.iter().any(|slot| is_at(slot, address))).collect()
}

async fn invalidate(engine: &Rc<Engine>, address: &str, key: &[u8]) {
    let effort = Effort::background(engine);
    let attempt = async |routes: &Rc<Routes>| {
        for (cluster, chain) in chains(routes, address, key) {
            let call = Call { effort: &effort, routes, cluster, key, client: None };
            call.invalidate_all(&chain, Owed::default(), false).await.ok()?;
        }
        Some(())
    };
    if effort.run(engine.write_grace(), attempt).await.ok().flatten().is_none() {
        let routes = engine.routes();
        for slot in chains(&routes, address, key).into_iter().flat_map(|(_, chain)| chain) {
            recovery::owe(engine, slot, |spool| spool.add(key, Owed::default()));
        }
    }
}
