//! `flush_all` empties every slot that one of the cluster's keys could come back from. `cistern flush` does so for only
//! the keys with some prefixes, where a node can find them, and empties the other slots whole.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::{Fault, Status, Ttl};
use cistern_servermap::timing::TICK;
use futures::future::{Either, join_all, select};

use super::{Effort, Origin};
use crate::core::contents::inquiry;
use crate::core::engine::Engine;
use crate::core::recovery;
use crate::core::route::{Routes, Slot};
use crate::host::Moment;
use crate::link::{Command, ask};

/// How long the nodes have, in all, to visit their keys.
const LONGEST_WALK: Duration = Duration::from_secs(240);

/// Slots in groups, such that items are only ever copied from an earlier group to a later one.
type Stages = Vec<Vec<Rc<Slot>>>;

/// Those of the cluster and of the sibling that it copies from, and then those of their gutters.
fn stages(routes: &Routes, cluster: &str) -> Result<[Stages; 2], Fault> {
    let cluster = routes.cluster_named(cluster).ok_or(Fault::NoPool)?;
    let clusters = || routes.clusters[cluster].handover.map(|(sibling, _)| sibling).into_iter().chain([cluster]);
    let own = clusters().flat_map(|cluster| routes.clusters[cluster].table.stages());
    let gutters = clusters().flat_map(|cluster| routes.gutters_of(cluster)).flat_map(|gutter| gutter.table.stages());
    let owned = |stage: Vec<&Rc<Slot>>| Vec::from_iter(stage.into_iter().cloned());
    Ok([own.map(owned).collect(), gutters.map(owned).collect()])
}

impl Origin<'_> {
    pub async fn flush(self, delay: Ttl) -> Result<(), Fault> {
        self.begin_flush()?;
        flush_stages(&self.effort(), delay, |routes| Ok(stages(routes, self.cluster)?.concat())).await
    }

    /// It holds no routes while the nodes work, and so holds up no new map.
    pub async fn flush_prefixes(self, cluster: &[u8], prefixes: &[u8]) -> Result<(), Fault> {
        self.begin_flush()?;
        let (engine, cluster) = (self.engine, &self.neighbour(cluster)?);
        let (ends_by, request) = (engine.host.now() + LONGEST_WALK, [b"cistern flush . ", prefixes, b"\r\n"].concat());
        let [own, _] = stages(&engine.routes(), cluster)?;
        for stage in own.iter().filter(|_| !prefixes.is_empty()) {
            let walks = join_all(stage.iter().map(|slot| walk(engine, slot, &request, ends_by))).await;
            let left =
                Vec::from_iter(stage.iter().zip(walks).filter(|(_, walk)| walk.is_err()).map(|(slot, _)| slot.clone()));
            flush_stages(&Effort::background(engine), Ttl::NEVER, |_| Ok(vec![left.clone()])).await?;
        }
        // A gutter's keys begin with the name of an outage. And if keys have moved meanwhile, some were missed.
        let addresses = |stages: &Stages| Vec::from_iter(stages.iter().flatten().map(Rc::as_ptr));
        let rest = |routes: &Routes| {
            let [now, gutters] = stages(routes, cluster)?;
            let is_done = !prefixes.is_empty() && addresses(&now) == addresses(&own);
            Ok(if is_done { gutters } else { [now, gutters].concat() })
        };
        flush_stages(&Effort::background(engine), Ttl::NEVER, rest).await
    }

    fn begin_flush(&self) -> Result<(), Fault> {
        if self.engine.board.settings.disable_flush_all {
            return Err(Fault::FlushDisabled);
        }
        self.leases.end_misses();
        Ok(())
    }

    /// The cluster of this region that has the name. A dot is the client's own.
    fn neighbour(&self, name: &[u8]) -> Result<String, Fault> {
        let map = &self.engine.routes().map;
        let home = map.cluster(self.cluster).ok_or(Fault::NoPool)?;
        let named = map.clusters.iter().find(|other| other.name.as_bytes() == name && other.region == home.region);
        Ok(if name == b"." { home } else { named.ok_or(Fault::UnknownRoute)? }.name.clone())
    }
}

async fn flush_stages(
    effort: &Effort<'_>,
    delay: Ttl,
    choose: impl Fn(&Routes) -> Result<Stages, Fault>,
) -> Result<(), Fault> {
    let attempt = async |routes: &Rc<Routes>| {
        let mut result = Ok(());
        for stage in choose(routes)? {
            let results = join_all(stage.iter().map(|slot| flush_slot(effort, routes, slot, delay))).await;
            result = results.into_iter().fold(result, Result::and);
        }
        result
    };
    effort.run(effort.engine.write_grace(), attempt).await?
}

/// Has a node drop the keys itself, on a connection of its own. A stock memcached cannot, nor can an earlier release.
async fn walk(engine: &Engine, slot: &Slot, request: &[u8], ends_by: Moment) -> io::Result<()> {
    let link = slot.serving().ok_or(io::ErrorKind::NotConnected)?;
    let asking = async {
        let (mut stream, _) = inquiry::connect(&*engine.host, &link.target).await?;
        ask(&mut stream, request).await
    };
    let failure = async {
        while engine.host.now() < ends_by && slot.serving().is_some_and(|now| Rc::ptr_eq(&now, &link)) {
            engine.host.sleep(TICK).await;
        }
    };
    match select(pin!(asking), pin!(failure)).await {
        Either::Left((Ok(answer), _)) if answer.trim_ascii_end() == b"OK" => Ok(()),
        _ => Err(io::ErrorKind::Unsupported.into()),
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
    if slot.link().is_some_and(|link| link.leads_to_proxy()) {
        return Err(Fault::FlushDisabled);
    }
    let now = engine.host.unix_time();
    let ticket =
        recovery::owe(engine, slot, |spool| spool.add_flush((delay != Ttl::NEVER).then(|| delay.deadline(now)), now));
    recovery::secured(engine, slot, ticket, true, effort.deadline).await
}
