//! Warm backups. A write has invalidated the backup already; this refills it afterwards, in order, with back-off.

use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::timing::READ_GRACE;
use futures::future::join_all;

use super::{Call, Effort};
use crate::core::engine::Engine;
use crate::core::route::{Routes, Slot};

/// The most keys that one thread holds for one backup. The oldest are given up first.
const BACKLOG: usize = 8192;
const BATCH: usize = 64;
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_secs(1);

pub(super) fn enqueue(call: &Call<'_>, backup: &Rc<Slot>) {
    let mut backlog = backup.backlog.borrow_mut();
    if backlog.keys.len() >= BACKLOG {
        backlog.keys.pop_front();
        call.engine().counters().dropped_backups.add(1);
    }
    backlog.keys.push_back((call.routes.map.clusters[call.cluster].name.clone(), call.key.into()));
    if !std::mem::replace(&mut backlog.running, true) {
        call.engine().host.spawn(Box::pin(work_off(call.engine().clone(), backup.clone())));
    }
}

async fn work_off(engine: Rc<Engine>, backup: Rc<Slot>) {
    let mut retry = FIRST_RETRY;
    while !backup.backlog.borrow().keys.is_empty() && !backup.retired.get() {
        if !backup.is_serving() {
            engine.host.sleep(retry).await;
            retry = (retry * 2).min(LAST_RETRY);
            continue;
        }
        retry = FIRST_RETRY;
        let batch: Vec<_> = std::iter::from_fn(|| backup.backlog.borrow_mut().keys.pop_front()).take(BATCH).collect();
        let refill = async |(cluster, key): &(String, Box<[u8]>)| {
            let effort = Effort::background(&engine);
            let attempt = async |routes: &Rc<Routes>| {
                let call = Call { effort: &effort, routes, cluster: routes.cluster_named(cluster)?, key, client: None };
                let share = call.path().serving?;
                call.refill(share.copies.iter().find(|copy| Rc::ptr_eq(copy, &backup))?, share.primary()).await;
                Some(())
            };
            engine.counters().dropped_backups.add(effort.run(READ_GRACE, attempt).await.is_err().into());
        };
        join_all(batch.iter().map(refill)).await;
        if !backup.is_serving() {
            let keys = &mut backup.backlog.borrow_mut().keys;
            batch.into_iter().rev().take(BACKLOG.saturating_sub(keys.len())).for_each(|key| keys.push_front(key));
        }
    }
    backup.backlog.take();
}
