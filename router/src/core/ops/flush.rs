//! `flush_all`: empties every slot that one of the cluster's keys could come back from.

use std::rc::Rc;

use cistern_protocol::{Fault, Status, Ttl};
use futures::future::join_all;

use super::{Effort, Origin};
use crate::core::recovery;
use crate::core::route::{Routes, Slot};
use crate::link::Command;

impl Origin<'_> {
    pub async fn flush(self, delay: Ttl) -> Result<(), Fault> {
        if self.engine.board.settings.disable_flush_all {
            return Err(Fault::FlushDisabled);
        }
        self.leases.end_misses();
        let effort = self.effort();
        let attempt = async |routes: &Rc<Routes>| {
            let cluster = routes.cluster_named(self.cluster).ok_or(Fault::NoPool)?;
            let clusters =
                || routes.clusters[cluster].handover.map(|(sibling, _)| sibling).into_iter().chain([cluster]);
            let gutters = clusters().flat_map(|cluster| routes.gutters_of(cluster)).map(|gutter| &gutter.table);
            let tables = clusters().map(|cluster| &routes.clusters[cluster].table).chain(gutters);
            let mut result = Ok(());
            for stage in tables.flat_map(|table| table.stages()) {
                let results = join_all(stage.into_iter().map(|slot| flush_slot(&effort, routes, slot, delay))).await;
                result = results.into_iter().fold(result, Result::and);
            }
            result
        };
        effort.run(self.engine.write_grace(), attempt).await?
    }
}

async fn flush_slot(effort: &Effort<'_>, routes: &Routes, slot: &Rc<Slot>, delay: Ttl) -> Result<(), Fault> {
    let engine = effort.engine;
    if let Some(link) = slot.reachable()
        && let answer = link.call(engine.terms(routes, effort.deadline), Command::Flush(delay), false).await
        && let Ok(reply) = effort.heed(answer).await
    {
        match reply.outcome.status {
            // A stock memcached with `-F` would refuse the debt too, and so never serve again.
            Status::Failed(Fault::FlushDisabled) => return Err(Fault::FlushDisabled),
            Status::Failed(_) => {}
            _ => return Ok(()),
        }
    }
    let now = engine.host.unix_time();
    let ticket =
        recovery::owe(engine, slot, |spool| spool.add_flush((delay != Ttl::NEVER).then(|| delay.deadline(now)), now));
    recovery::secured(engine, slot, ticket, true, effort.deadline).await
}
