//! Copies a batch of keys in three round trips: all the leases, then all the reads, then all the fills.
//!
//! Each key goes through the same steps in the same order as in a single copy, so a delete still voids it.

use std::rc::Rc;

use cistern_protocol::link::Peer;
use cistern_protocol::{Fault, Op, Outcome, Status, View};
use cistern_servermap::Strategy;
use cistern_servermap::hash::routing_hash;
use cistern_servermap::timing::{PROMPT, READ_GRACE};

use super::throttle::Throttle;
use crate::core::contents::Entry;
use crate::core::engine::Engine;
use crate::core::ops::{self, Effort};
use crate::core::recovery;
use crate::core::route::{Path, Routes, Slot};
use crate::link::{Answer, Command, Loss, Mailbox};
use crate::testing::{self, Flaw};

/// What became of one key.
#[derive(Clone)]
pub enum Fate {
    /// It is not moving, or has expired or been deleted.
    Absent,
    Copied,
    /// A client's request had copied or written it.
    There,
    /// A write or another copy came between, or memory was short. The next try settles it.
    Again,
    /// This slot is out of service.
    Blocked(Rc<Slot>),
    /// This source has no address, so its contents are gone.
    Gone(Rc<Slot>),
    /// The new owner cannot hold it.
    Refused,
}

/// One key's way from one slot to another.
#[derive(Clone, Copy)]
struct Step<'a> {
    index: usize,
    from: &'a Rc<Slot>,
    to: &'a Rc<Slot>,
}

struct Batch<'a> {
    effort: &'a Effort<'a>,
    routes: &'a Routes,
    throttle: &'a Throttle,
    keys: &'a [Entry],
}

/// A source that is lodging in a gutter node also lists the gutter's entries. Writes to their keys do not go down the
/// chain, so a copy of one could be an old value.
pub fn is_moving(engine: &Engine, cluster: &str, key: &[u8]) -> bool {
    let routes = engine.routes();
    let outage = key.get(..16).and_then(|name| u64::from_str_radix(str::from_utf8(name).ok()?, 16).ok());
    !outage.is_some_and(|name| engine.world().outages.values().any(|outage| outage.name == name))
        && routes.cluster_named(cluster).is_some_and(|at| routes.path(at, key, routing_hash(key)).is_copying())
}

/// Gives each key's fate, and shows `visit` each slot before it is written to.
pub async fn copy(
    engine: &Rc<Engine>,
    throttle: &Throttle,
    cluster: &str,
    keys: &[Entry],
    visit: impl Fn(&Rc<Slot>),
) -> Vec<Fate> {
    let effort = Effort::background(engine);
    let attempt = async |routes: &Rc<Routes>| {
        let (batch, mut fates) = (Batch { effort: &effort, routes, throttle, keys }, vec![Fate::Absent; keys.len()]);
        let Some(cluster) = routes.cluster_named(cluster) else { return fates };
        engine.pass_gate(&routes.gate, effort.deadline).await;
        let paths = keys.iter().map(|Entry { key, .. }| routes.path(cluster, key, routing_hash(key)));
        let mut plan = Plan::default();
        paths.enumerate().filter(|(_, path)| path.is_copying()).for_each(|(index, path)| plan.add(index, &path));
        let Plan { stages, mut refills, blocked } = plan;
        // The nearest source comes first, and a further one is read only for what that lacks.
        for mut steps in stages {
            steps.retain(|step| matches!(fates[step.index], Fate::Absent));
            steps.iter().for_each(|step| visit(step.to));
            for (step, fate) in steps.iter().zip(batch.run(&steps).await) {
                fates[step.index] = fate;
            }
        }
        refills.retain(|step| matches!(fates[step.index], Fate::Absent | Fate::Copied | Fate::There));
        refills.iter().for_each(|step| visit(step.to));
        for (step, fate) in refills.iter().zip(batch.run(&refills).await) {
            if matches!((&fates[step.index], &fate), (Fate::Absent, _) | (Fate::There, Fate::Copied) | (_, Fate::Again))
            {
                fates[step.index] = fate;
            }
        }
        blocked.into_iter().for_each(|(index, slot)| fates[index] = Fate::Blocked(slot.clone()));
        fates
    };
    effort.run(READ_GRACE, attempt).await.unwrap_or_else(|_| vec![Fate::Again; keys.len()])
}

#[derive(Default)]
struct Plan<'a> {
    /// The steps that bring keys to their primaries: from their nearest sources, then from the next, and so on.
    stages: Vec<Vec<Step<'a>>>,
    /// The steps that take them on to the other copies.
    refills: Vec<Step<'a>>,
    /// Keys for a replacement copy that is out of service. The other copies serve, but it must not be left empty.
    blocked: Vec<(usize, &'a Rc<Slot>)>,
}

impl<'a> Plan<'a> {
    fn add(&mut self, index: usize, path: &Path<'a>) {
        let Some(share) = path.serving else { return };
        let primary = share.primary();
        for (stage, source) in path.sources(primary).enumerate() {
            self.stages.resize_with(self.stages.len().max(stage + 1), Vec::new);
            self.stages[stage].push(Step { index, from: source.slot, to: primary });
        }
        if share.pool.strategy != Some(Strategy::PrimaryWithColdBackup) {
            let later = share.copies.iter().filter(|copy| copy.order() > primary.order() && copy.is_serving());
            self.refills.extend(later.map(|to| Step { index, from: primary, to }));
        }
        let waiting = share.copies.iter().find(|copy| !copy.is_serving() && path.is_successor(copy));
        self.blocked.extend(waiting.map(|slot| (index, slot)));
    }
}

impl Batch<'_> {
    /// Sends each request to its slot if that serves, and waits for all the answers.
    async fn exchange<'s, 'v>(
        &self,
        count: usize,
        mut request: impl FnMut(usize) -> Option<(&'s Rc<Slot>, usize, Op, &'v [u8])>,
    ) -> Rc<Mailbox> {
        let (engine, mut is_first) = (self.effort.engine, true);
        let (mailbox, terms) = (Mailbox::new(&engine.budget, count), engine.terms(self.routes, self.effort.deadline));
        for at in 0..count {
            let Some((slot, index, op, value)) = request(at) else { continue };
            if let Some(link) = slot.serving() {
                // One value is always taken, however short memory is, so that the copy gets on.
                mailbox.expect(at as u32, std::mem::take(&mut is_first) || !matches!(op, Op::Get(_)));
                link.send(terms, Command::Op(&self.keys[index].key, &op, value), &mailbox, at as u32);
            }
        }
        mailbox.gathered().await;
        if !is_first {
            self.throttle.take_turn().await;
        }
        if mailbox.contents().answers.iter().any(|answer| matches!(answer, Answer::Lost(Loss::Outdated))) {
            let _never = self.effort.heed::<()>(Err(Loss::Outdated)).await;
        }
        mailbox
    }

    /// The fate of a key whose request to `slot` got no outcome.
    fn setback(&self, slot: &Rc<Slot>) -> Fate {
        recovery::check(self.effort.engine, slot);
        if slot.is_serving() { Fate::Again } else { Fate::Blocked(slot.clone()) }
    }

    async fn read(&self, steps: &[Step<'_>], wanted: impl Fn(usize) -> bool) -> Rc<Mailbox> {
        // Whether a source has a debt is asked after the leases are taken, as in a single copy.
        let trusted = self.effort.engine.await_trust(READ_GRACE, self.effort.deadline).await;
        let read = ops::item(View::Plain, true, true);
        let request = |at| (trusted && wanted(at)).then(|| (steps[at].from, steps[at].index, read, &[][..]));
        self.exchange(steps.len(), request).await
    }

    async fn run(&self, steps: &[Step<'_>]) -> Vec<Fate> {
        let (engine, lease) = (self.effort.engine, ops::item(View::Lease, true, false));
        let early = if testing::has(Flaw::BulkReadsFirst) { Some(self.read(steps, |_| true).await) } else { None };
        if early.is_some() {
            engine.host.sleep(PROMPT).await;
        }
        // A lease that could not be filled would keep the key's readers waiting.
        let request = |at: usize| steps[at].from.is_serving().then(|| (steps[at].to, steps[at].index, lease, &[][..]));
        let leases = outcomes(&*self.exchange(steps.len(), request).await);
        let held = |at: usize| leases[at].filter(|lease| !lease.is_hit() && (lease.won || lease.waiting));

        let items = match early {
            Some(items) => items,
            None => self.read(steps, |at| held(at).is_some()).await,
        };
        let (found, now) = (outcomes(&items), engine.host.unix_time());
        let (answers, values) = items.take();
        let request = |at: usize| {
            let (lease, Step { from, to, index }) = (held(at)?, steps[at]);
            match &answers[at] {
                Answer::Got(item, range) if item.is_hit() => {
                    // An early memcached tells an item's TTL only in its list.
                    let is_classic = from.link().is_some_and(|link| matches!(link.peer(), Some(Peer::Classic { .. })));
                    let listed = self.keys[index].expires.map(|time| time.saturating_sub(now));
                    let item = Outcome { ttl: if is_classic { listed } else { item.ttl }, ..*item };
                    Some((to, index, ops::fill(&item, &lease, now), &values[range.clone()]))
                }
                _ => lease.won.then(|| (to, index, ops::release(&lease), &[][..])),
            }
        };
        let fills = outcomes(&*self.exchange(steps.len(), request).await);

        let fate = |(at, step): (usize, &Step<'_>)| match (leases[at], found[at], fills[at]) {
            (Some(lease), ..) if lease.is_hit() => Fate::There,
            (Some(_), ..) if held(at).is_none() => Fate::Refused,
            (None, ..) if step.from.is_serving() => self.setback(step.to),
            (None, ..) | (_, None, _) if step.from.link().is_none() => Fate::Gone(step.from.clone()),
            (None, ..) | (_, None, _) => self.setback(step.from),
            (_, Some(item), _) if item.status == Status::Miss => Fate::Absent,
            (_, Some(item), _) if !item.is_hit() => Fate::Again,
            (.., None) => self.setback(step.to),
            (.., Some(fill)) => match fill.status {
                Status::Done => Fate::Copied,
                Status::Failed(Fault::TooLarge) => Fate::Refused,
                // An old server that does not evict stays full.
                Status::Failed(Fault::OutOfMemory) if step.to.id.is_adopted() => Fate::Refused,
                _ => Fate::Again,
            },
        };
        let fates = Vec::from_iter(steps.iter().enumerate().map(fate));
        engine.counters().copies.add(fates.iter().filter(|fate| matches!(fate, Fate::Copied)).count() as u64);
        fates
    }
}

fn outcomes(mailbox: &Mailbox) -> Vec<Option<Outcome>> {
    let outcome = |answer: &Answer| if let Answer::Got(outcome, _) = answer { Some(*outcome) } else { None };
    mailbox.contents().answers.iter().map(outcome).collect()
}
