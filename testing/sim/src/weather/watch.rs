//! The promises that no one client can judge: what stays in service, how soon all recovers, and what is held in memory.

use std::rc::Rc;
use std::time::Duration;

use cistern_crds::SlotState;
use cistern_operator::model::{slot_id, slots_of};
use cistern_servermap::timing::{PROBATION, RECOVERY};

use super::faults::Blame;
use crate::model::ms;
use crate::site::{BUFFER_SIZE, Router, SPOOL_SIZE, Site};

const LOOK: Duration = ms(100);
/// A router that has no node must be unready by then. It has a patrol, a time-out and a second of errands to go through.
const UNREADY_WITHIN: Duration = ms(3500);
/// A change that a fault held up then starts its pods, one after another, and that is no part of recovery.
const STARTING: Duration = ms(30_000);

/// The slots that are not up in their pools' statuses, other than new ones, or that have an outage.
fn out_of_service(site: &Site) -> Vec<String> {
    let resources = site.resources.borrow();
    let down = resources
        .each_slot()
        .filter(|(_, slot)| slot.state == SlotState::Down)
        .map(|(pool, slot)| slot_id(pool, slot).to_string());
    down.chain(site.outages()).collect()
}

/// A slot or a router that is not serving, if there is one.
fn outage(site: &Site) -> Option<String> {
    let of_router = |router: &Rc<Router>| {
        let complaint =
            router.unready().or_else(|| router.life().board.complaint(router.life().process.moment(site.sim.now())))?;
        Some(format!("{}: {complaint}", router.name))
    };
    let slot = out_of_service(site).pop().map(|slot| format!("slot {slot} is out of service"));
    slot.or_else(|| site.routers.borrow().iter().find_map(of_router))
}

/// Something that is not as it is with nothing failing or starting, if anything is.
pub fn disorder(site: &Site) -> Option<String> {
    let image = site.image.borrow();
    let is_coming = |pod: &&Rc<crate::site::Pod>| pod.process.borrow().is_dead() || pod.view.borrow().image != *image;
    let pod = site.pods.borrow().values().find(is_coming).map(|pod| format!("pod {} is not running", pod.name));
    let unprobed =
        (!site.observed_well.get()).then(|| "the operator has not heard from every node, or from etcd".to_owned());
    outage(site).or(pod).or(unprobed)
}

/// How many times a router has put a sibling's slot out of service, sooner than leave it showing old values.
pub fn floods(site: &Site) -> u64 {
    site.journal.total("deletes for a sibling outrun their errands")
}

/// Runs until it is dropped.
pub async fn healthy_parts(site: &Site, blame: &Blame) {
    loop {
        site.sim.sleep(LOOK).await;
        let Some(slots) = blame.slots.as_ref().filter(|_| floods(site) == blame.floods) else { continue };
        if let Some(slot) = out_of_service(site).into_iter().find(|slot| !slots.contains(slot)) {
            site.journal.fail("", format_args!("the healthy slot {slot} is out of service"));
        }
        for router in site.routers.borrow().iter().filter(|router| router.suspect_until.get() < site.sim.now()) {
            if let Some(why) = router.unready().filter(|_| !blame.bad_luck) {
                site.journal.fail("", format_args!("the healthy {} is unready: {why}", router.name));
            }
        }
    }
}

pub fn cut_off_router(site: &Site, blame: &Blame, lasted: Duration) {
    if let Some(router) = blame.cut_off.as_ref().filter(|router| lasted > UNREADY_WITHIN && router.unready().is_none())
    {
        site.journal.fail("", format_args!("{} reaches no node that its peers do, and is still ready", router.name));
    }
}

/// How many times a router has held a slot out for longer than after a first failure.
pub fn relapses(site: &Site) -> u64 {
    site.journal.total("a node that keeps failing is held out longer")
}

/// Only a node that keeps failing may take longer, by the routers' and the operator's stated back-offs.
pub fn recovery_limit(site: &Site, relapses_before: u64) -> Duration {
    let failures = site.resources.borrow().pools.iter().flat_map(slots_of).map(|slot| slot.failures).max().unwrap_or(0);
    let operators = if failures > 2 { Duration::from_secs(1 << (failures - 2).min(6)) } else { Duration::ZERO };
    RECOVERY + operators + if relapses(site) > relapses_before { PROBATION[1] } else { Duration::ZERO }
}

/// Waits until all has been in order for a moment, and fails if that did not begin in time.
pub async fn recovery(site: &Site, limit: impl Fn() -> Duration) {
    let (began, mut orderly) = (site.sim.now(), 0);
    while orderly < 3 {
        orderly = match disorder(site) {
            Some(what) if site.sim.now() > began + limit() + outage(site).map_or(STARTING, |_| Duration::ZERO) => {
                return site.journal.fail("", format_args!("the site did not recover in {:?}: {what}", limit()));
            }
            Some(_) => 0,
            None => orderly + 1,
        };
        site.sim.sleep(LOOK).await;
    }
}

/// Buffers may go over their budget by what is on its way to being refused, and by what idle connections keep.
pub async fn bounds(site: Rc<Site>) {
    loop {
        site.sim.sleep(LOOK).await;
        for router in site.routers.borrow().iter() {
            for worker in &router.life().workers {
                let (buffered, spooled) = (worker.buffered_bytes(), worker.engine.spooled_bytes());
                if buffered > BUFFER_SIZE * 3 / 2 || spooled > SPOOL_SIZE {
                    let name = &router.name;
                    site.journal.fail("", format_args!("a thread of {name} holds too much memory: {buffered} bytes in buffers, and {spooled} in spools"));
                }
            }
        }
    }
}
