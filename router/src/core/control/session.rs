//! Keeps the world in step with etcd, and etcd in step with the ledger and the reports.

use std::collections::VecDeque;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use cistern_servermap::etcd::member::Member;
use cistern_servermap::etcd::{Error, Lease, Mirror};
use cistern_servermap::timing::{CONFIRM_INTERVAL, CONFIRM_TIMEOUT, LEASE_TRUST, RENEW_INTERVAL, TICK, TRUST};
use cistern_servermap::{Phase, Reads};
use futures::future::{Either, select};
use tracing::{info, warn};

use super::digest::Digest;
use super::spare::Spare;
use crate::core::state::{Board, Stage};
use crate::host::{Host, Moment};
use crate::testing;

struct Session<'a, M> {
    host: &'a Rc<dyn Host>,
    mirror: Mirror<M>,
    spare: &'a Spare,
}

/// The lease that the router's presence is under.
struct Tenure {
    lease: Lease,
    /// When the lease, or its latest renewal, was asked for.
    asked: Moment,
    /// That request is a renewal, and has no answer yet.
    renewing: bool,
}

/// Runs until the router has stopped. `connect` gives the next member of etcd in turn.
pub async fn follow<M: Member>(
    board: &Board,
    host: &Rc<dyn Host>,
    name: String,
    mut connect: impl AsyncFnMut() -> Result<Mirror<M>, Error>,
) {
    let (mut digest, mut last_error) = (Digest::new(board, name), String::new());
    let mut next = None;
    while board.world().stage != Stage::Stopped {
        let (started, mirror) = match next.take() {
            Some(attempt) => attempt,
            None => (host.now(), Box::pin(connect()).await),
        };
        let spare = Spare::default();
        let error = {
            let session = Box::pin(async {
                let mut session = Session { host, mirror: mirror?, spare: &spare };
                let tenure = session.join(&mut digest).await?;
                info!(incarnation = %board.incarnation, "following etcd");
                last_error.clear();
                session.run(&mut digest, tenure).await
            });
            let successor = pin!(spare.connect(board, host, &mut connect));
            let (error, mirror) = match select(session, successor).await {
                Either::Left((Ok(()), _)) => return,
                Either::Left((Err(error), _)) if spare.begun.get().is_none() => (error, None),
                Either::Left((Err(error), successor)) => {
                    spare.wanted.set(true);
                    (error, Some(successor.await))
                }
                Either::Right((mirror, _)) => (Error::Timeout, Some(mirror)),
            };
            next = spare.begun.get().zip(mirror);
            error
        };
        if error.to_string() != last_error {
            warn!(%error, "cannot follow etcd; serving from the last map");
            last_error = error.to_string();
        }
        board.trust.etcd_failed.extend_to(started);
        board.update(|world| world.following = false);
        // A member that was silent has cost time enough.
        if !matches!(error, Error::Timeout) && next.is_none() {
            host.sleep(TICK * 2).await;
        }
    }
}

impl<M: Member> Session<'_, M> {
    /// Takes a lease and appears in etcd. If etcd has been wiped, puts back every debt that this router knew of: a
    /// living owner takes its own over again, and the operator settles the others.
    async fn join(&mut self, digest: &mut Digest<'_>) -> Result<Tenure, Error> {
        let (mirror, me, asked) = (&mut self.mirror, digest.board.incarnation, self.host.now());
        let lease = mirror.grant_lease().await?;
        // Counted before the answer too, since that may be lost and the next attempt find the presence there.
        digest.lapses += u64::from(!mirror.live.routers.contains_key(&me));
        let lasted = mirror.join(me, &digest.presence(0, None, None, self.host.now()), &lease).await?;
        digest.lapses += u64::from(!lasted);
        mirror.ensure_origin().await?;
        if digest.origin.is_some() && mirror.origin != digest.origin {
            warn!("etcd has lost its data; recording the known debts again");
            testing::reached("a router finds etcd wiped");
            digest.note_wipe(self.host.now());
            // Each outage gets a new name: another router may have seen it end, and stopped invalidating its entries.
            for (slot, debtor) in &digest.debts {
                mirror.record_debt(slot, *debtor, fastrand::u64(..)).await?;
            }
        }
        digest.origin = mirror.origin;
        Ok(Tenure { lease, asked, renewing: false })
    }

    /// Renews the lease when that is due, without waiting: a slow renewal must not hold up a debt. One that stays
    /// unanswered gives way to a new lease, which etcd grants as it takes any write.
    async fn keep(&mut self, tenure: &mut Tenure, digest: &mut Digest<'_>) -> Result<(), Error> {
        let now = self.host.now();
        if tenure.renewing && self.mirror.renewed {
            tenure.renewing = false;
        } else if tenure.renewing && now >= tenure.asked + CONFIRM_TIMEOUT {
            testing::reached("a lease whose renewal is held up is replaced");
            self.note_call();
            *tenure = self.join(digest).await?;
        } else if !tenure.renewing && now >= tenure.asked + RENEW_INTERVAL {
            self.mirror.request_renewal(&tenure.lease);
            (tenure.asked, tenure.renewing) = (now, true);
        }
        Ok(())
    }

    async fn run(&mut self, digest: &mut Digest<'_>, mut tenure: Tenure) -> Result<(), Error> {
        let (board, host) = (digest.board, self.host);
        let (mut confirm_at, mut trusted) = (Moment::default(), None);
        // Worlds that some engine has yet to apply, each with the latest outage in it.
        let mut unapplied = VecDeque::new();
        let (mut seen, mut reads) = (0, None);
        loop {
            self.keep(&mut tenure, digest).await?;
            let now = host.now();
            if now >= confirm_at {
                self.note_call();
                host.within(CONFIRM_TIMEOUT, self.mirror.confirm()).await.ok_or(Error::Timeout)??;
                digest.note_confirmation(now);
            }
            if self.mirror.origin != digest.origin {
                return Err(Error::WatchEnded);
            }
            let generation = digest.publish(&self.mirror, host.now());
            // Only now, since the ledger has just learned of any debt that was forgiven while the router was away.
            if !tenure.renewing && trusted != Some(tenure.asked) {
                (trusted, reads) = (Some(tenure.asked), self.reads(board));
                self.renew_trust(board, || board.trust.lease.extend_to(tenure.asked + LEASE_TRUST));
            }
            if now >= confirm_at {
                confirm_at = now + CONFIRM_INTERVAL;
                board.trust.behind.store(false, SeqCst);
                self.renew_trust(board, || board.trust.etcd.extend_to(now + TRUST));
            }

            confirm_at = confirm_at.min(digest.next_verdict());

            let latest = self.mirror.live.outages.values().map(|outage| outage.revision).max().unwrap_or(0);
            if latest > unapplied.back().map_or(seen, |(_, revision)| *revision) {
                unapplied.push_back((generation, latest));
            }
            let applied = board.slowest(|lane| &lane.generation);
            while let Some((_, revision)) = unapplied.pop_front_if(|(generation, _)| *generation <= applied) {
                seen = revision;
            }

            let stopped = board.world().stage == Stage::Stopped;
            self.note_call();
            if self.write_one_debt(board).await? {
                continue;
            }
            if stopped {
                return self.mirror.revoke(tenure.lease).await;
            }
            let (written, now) = (self.mirror.live.routers.get(&board.incarnation), host.now());
            let presence = digest.presence(seen, reads, written, now);
            if written != Some(&presence) {
                digest.note_written(&presence, now);
                self.mirror.announce(board.incarnation, &presence, &tenure.lease).await?;
                continue;
            }
            self.spare.asked.set(None);
            let wake = if digest.errands_at > now { confirm_at.min(digest.errands_at) } else { confirm_at };
            let wake = wake.min(digest.next_settling(now));
            let (watched, called) = (pin!(self.mirror.next()), pin!(board.attention.notified()));
            if let Some(Either::Left((Err(error), _))) = host.until(wake, select(watched, called)).await {
                return Err(error);
            }
        }
    }

    fn note_call(&self) {
        self.spare.asked.set(Some(self.host.now()));
    }

    /// Extends some trust, and wakes the requests that may have been waiting for it.
    fn renew_trust(&self, board: &Board, extend: impl FnOnce()) {
        let (trust, now) = (&board.trust, self.host.now());
        let had_lapsed = !trust.etcd.holds(now) || !trust.lease.holds(now);
        extend();
        if trust.etcd.holds(now) && board.world().isolated {
            info!("no longer isolated");
            board.update(|world| world.isolated = false);
        }
        if had_lapsed {
            board.nudge();
        }
    }

    /// Makes one write towards etcd showing what the ledger does. Returns whether there was one to make.
    async fn write_one_debt(&mut self, board: &Board) -> Result<bool, Error> {
        let (me, owed, mirror) = (board.incarnation, board.ledger.slots(), &mut self.mirror);
        if let Some(slot) = owed.iter().find(|slot| !mirror.live.owes(me, slot)) {
            mirror.record_debt(slot, me, fastrand::u64(..)).await?;
            info!(%slot, "recorded a debt");
            return Ok(true);
        }
        let paid = mirror.live.each_debt().find(|(slot, debtor)| *debtor == me && !owed.contains(slot));
        let Some(slot) = paid.map(|(slot, _)| slot.clone()) else { return Ok(false) };
        mirror.clear_debt(&slot, me).await?;
        info!(%slot, "cleared a debt");
        Ok(true)
    }

    /// The operator needs hit rates only to judge a warm-up. At other times a router at rest writes nothing.
    fn reads(&self, board: &Board) -> Option<Reads> {
        let clusters = self.mirror.map.iter().flat_map(|map| &map.clusters);
        let mut handovers = clusters.filter_map(|cluster| cluster.handover.as_ref());
        handovers.any(|handover| handover.phase == Phase::Copying).then(|| board.reads())
    }
}
