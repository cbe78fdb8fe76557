//! `flush_all`: empties every slot that one of the cluster's keys could come back from.

use std::rc::Rc;

use cistern_protocol::{Fault, Ttl};
use futures::future::join_all;

use super::{debt, unix_now};
use crate::route::{Routes, Slot};
use crate::serve::Worker;

pub async fn flush(worker: &Rc<Worker>, routes: &Routes, cluster: Option<usize>, delay: Ttl) -> Result<(), Fault> {
    if worker.shared.tuning.disable_flush_all {
        return Err(Fault::FlushDisabled);
    }
    if !worker.may_write().await {
        return Err(Fault::Isolated);
    }
    let cluster = cluster.ok_or(Fault::NoPool)?;
    let clusters = || routes.clusters[cluster].handover.map(|(sibling, _)| sibling).into_iter().chain([cluster]);
    let gutters = clusters().flat_map(|cluster| routes.gutters_of(cluster)).map(|gutter| &gutter.table);
    let mut result = Ok(());
    for stage in
        clusters().map(|cluster| &routes.clusters[cluster].table).chain(gutters).flat_map(|table| table.stages())
    {
        let results = join_all(stage.into_iter().map(|slot| flush_slot(worker, slot, delay))).await;
        result = results.into_iter().fold(result, Result::and);
    }
    result
}

async fn flush_slot(worker: &Rc<Worker>, slot: &Rc<Slot>, delay: Ttl) -> Result<(), Fault> {
    if let Some(link) = slot.reachable()
        && debt::took_effect(&link.flush(delay).await)
    {
        return Ok(());
    }
    debt::change_spool(worker, slot, |spool| match delay {
        Ttl::NEVER => spool.owe_everything(),
        _ => spool.flush_at = Some(Ttl(delay.deadline(unix_now()))),
    });
    debt::secured(worker, slot, true).await
}
