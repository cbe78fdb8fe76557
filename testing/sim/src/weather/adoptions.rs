//! The changes of an adoption's phase, and what each may cost.

use cistern_crds::{AdoptPhase, AdoptionStep};
use cistern_operator::model::adoption_of;
use kube::ResourceExt;

use super::Weather;
use crate::model::{between, chance, ms};
use crate::site::{ADOPTING, Site};

fn wanted(site: &Site) -> Option<AdoptPhase> {
    let resources = site.resources.borrow();
    resources.pools.iter().find(|pool| pool.name_any() == ADOPTING)?.spec.adopt.as_ref().map(|adopt| adopt.phase)
}

/// Whether the adoption has yet to be as its spec says.
pub fn is_under_way(site: &Site) -> bool {
    let resources = site.resources.borrow();
    match (wanted(site), resources.pools.iter().find_map(adoption_of)) {
        (None, None) => false,
        (Some(AdoptPhase::Forward), Some(adoption)) => adoption.step != AdoptionStep::Forwarding,
        (Some(AdoptPhase::Move), Some(adoption)) => adoption.step != AdoptionStep::Moving || !adoption.copy_ended,
        _ => true,
    }
}

impl Weather {
    /// Takes the adoption to another phase or ends it, and may change its mind at any step.
    pub(super) async fn change_adoption(&self) {
        let site = &self.site;
        let turn = || {
            site.change_pool(ADOPTING, |pool| {
                for adopt in pool.spec.adopt.iter_mut() {
                    adopt.phase = if adopt.phase == AdoptPhase::Move { AdoptPhase::Forward } else { AdoptPhase::Move };
                }
            });
            site.journal.event(format_args!("the adoption is to be {:?}", wanted(site)));
        };
        match wanted(site) {
            None if site.adoption_step().is_none() => return site.adopt_new_servers(),
            Some(_) if chance(15) => return site.change_pool(ADOPTING, |pool| pool.spec.adopt = None),
            _ => turn(),
        }
        while chance(35) {
            for _ in 0..fastrand::u8(..5) {
                site.sim.within(ms(1500), site.publishing.notified()).await;
            }
            site.sim.sleep(between(0..20)).await;
            turn();
        }
    }
}
