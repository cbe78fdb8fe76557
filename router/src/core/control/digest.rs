//! Works out the next world from etcd's records, and this router's record from its engines' reports. It does no I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use cistern_servermap::etcd::Mirror;
use cistern_servermap::etcd::member::Member;
use cistern_servermap::timing::{NEWS_DELAY, ROUTERS_ROLL_CALL, SETTLE};
use cistern_servermap::{Errand, Incarnation, Live, Presence, Reads, ServerMap, SlotId};

use super::peers;
use crate::core::state::{Board, OutageView, Stage};
use crate::host::Moment;

/// The most bytes of errands in a presence, and how many a second a router writes. etcd keeps each version for minutes.
const ERRAND_BYTES: usize = 24 << 10;
const ERRAND_RATE: usize = 256 << 10;

/// It outlives a connection to etcd.
pub struct Digest<'a> {
    pub board: &'a Board,
    name: String,
    pub origin: Option<u64>,
    pub lapses: u64,
    /// The debts and the routers that etcd last showed, in case it is wiped.
    pub debts: Vec<(SlotId, Incarnation)>,
    routers: Vec<Incarnation>,
    /// When this router learned of each outage, by name.
    learned: BTreeMap<u64, Moment>,
    /// After a wipe, routers that are not yet back have no presence to withhold an acknowledgement with. No outage
    /// settles and the floor stays, until they are back or until this time.
    roll_call_ends: Moment,
    /// News that the witnesses have not been told, with when it was learned, and the latest that they have.
    untold: VecDeque<(i64, Moment)>,
    told: i64,
    /// No new errand is written before this.
    pub errands_at: Moment,
    /// The mirror shows all that was written before this.
    confirmed: Moment,
}

fn bytes_of(errand: &Errand) -> usize {
    150 + errand.keys.iter().map(|invalidation| invalidation.key.len() * 4 / 3 + 16).sum::<usize>()
}

impl<'a> Digest<'a> {
    pub fn new(board: &'a Board, name: String) -> Self {
        let (origin, lapses, debts, routers, learned, roll_call_ends, untold, told, errands_at, confirmed) =
            Default::default();
        Self {
            board,
            name,
            origin,
            lapses,
            debts,
            routers,
            learned,
            roll_call_ends,
            untold,
            told,
            errands_at,
            confirmed,
        }
    }

    pub fn note_wipe(&mut self, now: Moment) {
        (self.roll_call_ends, self.untold, self.told) = (now + ROUTERS_ROLL_CALL, VecDeque::new(), 0);
    }

    /// etcd has answered a question that was asked at this moment.
    pub fn note_confirmation(&mut self, asked: Moment) {
        self.confirmed = asked;
        while let Some((news, _)) = self.untold.pop_front_if(|(_, learned)| asked >= *learned + NEWS_DELAY) {
            self.told = news;
        }
    }

    /// Gives the engines what the mirror shows, and returns that world's generation.
    pub fn publish<M: Member>(&mut self, mirror: &Mirror<M>, now: Moment) -> u64 {
        let (board, live, me) = (self.board, &mirror.live, self.board.incarnation);
        self.debts = live.each_debt().map(|(slot, debtor)| (slot.clone(), debtor)).collect();
        let all_back = now >= self.roll_call_ends || self.routers.iter().all(|id| live.routers.contains_key(id));
        if all_back {
            (self.roll_call_ends, self.routers) = (now, live.routers.keys().copied().collect());
        }
        if mirror.news() > self.untold.back().map_or(self.told, |(news, _)| *news) {
            self.untold.push_back((mirror.news(), now));
        }
        self.learned.retain(|name, _| live.outages.values().any(|outage| outage.name == *name));
        let all_seen = live.routers.values().map(|router| router.seen).min();
        // A router that has just come has used no map yet, and its first is at least as new as its presence.
        let all_use = live.routers.values().map(|router| router.epoch).filter(|epoch| all_back && *epoch > 0).min();
        let cluster = || live.routers.iter().filter(|(_, router)| router.cluster == board.clusters[0]);
        // With no map in etcd, the last one still serves.
        let map = mirror.map.clone().or_else(|| board.world().map.clone());
        let (cut_off, answered) = map.as_ref().map(|map| self.answer_pleas(map, live, now)).unwrap_or_default();
        let falls_to_me =
            |slot: &SlotId, owner| map.as_ref().is_some_and(|map| peers::helpers(map, live, slot, owner).contains(&me));
        let errands = live.routers.iter().flat_map(|(owner, router)| {
            router.errands.iter().filter(|errand| falls_to_me(&errand.slot, Some(*owner))).cloned()
        });

        let generation = board.update(|world| {
            let was_settled = |slot, name| world.outages.get(slot) == Some(&OutageView { name, settled: true });
            let outages = live.outages.iter().map(|(slot, outage)| {
                let age = now - *self.learned.entry(outage.name).or_insert(now);
                let known = all_seen >= Some(outage.revision) || age >= SETTLE;
                let settled = was_settled(slot, outage.name) || (all_back && known);
                (slot.clone(), OutageView { name: outage.name, settled })
            });
            world.outages = outages.collect();
            world.floor = world.floor.max(all_use.unwrap_or(0)).min(map.as_ref().map_or(0, |map| map.epoch));
            world.map.clone_from(&map);
            (world.origin, world.following, world.news) = (self.origin.unwrap_or(0), true, self.told as u64);
            (world.lapses, world.cut_off, world.errands) = (self.lapses, cut_off, errands.collect());
            world.doubts = mirror.doubts.iter().filter(|slot| falls_to_me(slot, None)).cloned().collect();
            world.count_connections(
                live.routers.iter().filter(|(id, _)| **id != me).map(|(_, it)| &it.fleet_connections),
            );
            world.orphans = live.orphans().filter(|_| all_back).collect();
            let sharers = || cluster().filter(|(_, router)| router.shares_jobs);
            let all_cut_off = sharers().all(|(_, router)| router.cut_off);
            world.copiers = sharers().filter(|(_, it)| !it.cut_off || all_cut_off).map(|(id, _)| *id).collect();
            let jobs = cluster().filter(|(id, _)| **id != me).flat_map(|(_, router)| &router.progress);
            world.copied_by_peers =
                jobs.flat_map(|(job, progress)| progress.finished.iter().map(|place| (*job, *place))).collect();
        });
        board.trust.revision.store(mirror.revision() as u64, SeqCst);
        if board.ledger.note_records(generation, |slot| live.owes(me, slot)) | answered {
            board.nudge();
        }
        generation
    }

    /// Returns a slot that is to make the router unready, if any, and whether some answer has changed.
    fn answer_pleas(&self, map: &ServerMap, live: &Live, now: Moment) -> (Option<SlotId>, bool) {
        let (me, cluster) = (self.board.incarnation, &self.board.clusters[0]);
        let (mut cut_off, mut changed) = (None, false);
        for ((slot, _), plea) in &mut self.board.reports.lock().pleas {
            let ran = |errand: &Errand| live.routers.values().any(|router| router.ran.contains(&errand.id));
            let done = plea.done || plea.errand.as_ref().is_some_and(|(_, errand)| ran(errand));
            let hopeless = peers::helpers(map, live, slot, Some(me)).is_empty();
            let shown = |errand: &Errand| {
                live.routers.get(&me).is_some_and(|own| own.errands.iter().any(|it| it.id == errand.id))
            };
            plea.written =
                plea.errand.as_ref().is_some_and(|(_, errand)| shown(errand)).then(|| plea.written.unwrap_or(now));
            let overdue = plea.written.is_some_and(|written| self.confirmed >= written + plea.patience);
            changed |= (plea.done, plea.hopeless, plea.overdue) != (done, hopeless, overdue);
            (plea.done, plea.hopeless, plea.overdue) = (done, hopeless, overdue);
            if plea.cut_off && cut_off.is_none() && peers::uses(map, cluster, slot) {
                cut_off = Some(slot.clone());
            }
        }
        (cut_off.filter(|_| peers::may_turn_unready(live, cluster, me)), changed)
    }

    /// When etcd must next be asked whether an errand has been run, if ever.
    pub fn next_verdict(&self) -> Moment {
        let reports = self.board.reports.lock();
        let open = reports.pleas.values().filter(|plea| !plea.done && !plea.overdue);
        open.filter_map(|plea| Some(plea.written? + plea.patience)).min().unwrap_or(Moment::NEVER)
    }

    /// When an outage will next have settled by its age, if ever.
    pub fn next_settling(&self, now: Moment) -> Moment {
        self.learned.values().map(|learned| *learned + SETTLE).filter(|due| *due > now).min().unwrap_or(Moment::NEVER)
    }

    /// What this router's record should say. `written` is what it says now.
    pub fn presence(&self, seen: i64, reads: Option<Reads>, written: Option<&Presence>, now: Moment) -> Presence {
        let (board, world) = (self.board, self.board.world());
        let (reports, cluster) = (board.reports.lock(), board.clusters[0].clone());
        let open = reports.pleas.values().filter(|plea| !plea.done && !plea.hopeless);
        let mut errands: Vec<_> = open.filter_map(|plea| plea.errand.as_ref()).collect();
        errands.sort_by_key(|(made, _)| *made);
        let is_written =
            |errand: &Errand| written.is_some_and(|written| written.errands.iter().any(|it| it.id == errand.id));
        let mut bytes = 0;
        let errands =
            errands.into_iter().map(|(_, errand)| errand).filter(|errand| now >= self.errands_at || is_written(errand));
        let errands = errands.take_while(|errand| {
            let fits = bytes < ERRAND_BYTES;
            bytes += bytes_of(errand);
            fits
        });
        let own = |slot| world.map.as_ref().is_some_and(|map| peers::uses(map, &cluster, slot));
        Presence {
            name: self.name.clone(),
            seen,
            epoch: board.slowest(|lane| &lane.epoch),
            prefilled: reports.finished_jobs(&world.copied_by_peers),
            shares_jobs: true,
            progress: reports.progress_by_job(),
            reads,
            helps: board.settings.errands && world.stage < Stage::Draining,
            unreached: reports.pleas.keys().map(|(slot, _)| slot.clone()).collect(),
            cut_off: reports.pleas.iter().any(|((slot, _), plea)| plea.cut_off && own(slot)),
            errands: errands.cloned().collect(),
            ran: reports.ran.clone(),
            vouches: reports.vouches.iter().filter(|slot| world.doubts.contains(slot)).cloned().collect(),
            adopts: true,
            fleet_connections: board.fleet_connections.by_address(),
            sightings: reports.sightings.clone(),
            emptied: reports.emptied.intersection(&world.orphans).cloned().collect(),
            cluster,
        }
    }

    pub fn note_written(&mut self, presence: &Presence, now: Moment) {
        let bytes: usize = presence.errands.iter().map(bytes_of).sum();
        self.errands_at = self.errands_at.max(now + Duration::from_secs(1) * bytes as u32 / ERRAND_RATE as u32);
    }
}
