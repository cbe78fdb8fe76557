//! Planned changes, and their reversals.

use std::time::Duration;

use cistern_crds::{Phase, Pool, PoolSpec, PoolType, Service, Size, WarmupPhase};
use cistern_operator::decide::template_of;
use cistern_operator::model::{PodState, slots_of};
use futures::future::join;
use kube::ResourceExt;
use serde_json::json;

use super::{Weather, adoptions};
use crate::model::{between, chance, ms, pick};
use crate::site::Site;

/// A prefill that was broken off tries again for half a minute, and so does the operator's roll call for ten seconds.
const LONGEST_CHANGE: Duration = ms(90_000);

/// A change that has not ended, if there is one.
pub fn under_way(site: &Site) -> Option<String> {
    let resources = site.resources.borrow();
    let is_changing = |pool: &&Pool| {
        let slots = slots_of(pool);
        pool.status.as_ref().is_none_or(|status| status.change.is_some())
            || pool.metadata.deletion_timestamp.is_some()
            || slots.len() as u32 != pool.spec.nodes * pool.spec.copies()
            || slots.iter().any(|slot| slot.template != template_of(pool) || slot.lodging)
    };
    let away = site.plan.clusters().iter().find(|cluster| site.service(cluster).0 != Some(Service::Serving));
    let pool = resources.pools.iter().find(is_changing).map(|pool| format!("pool {} is changing", pool.name_any()));
    let is_evicted = site.pods.borrow().values().any(|pod| pod.view.borrow().leaves_by.is_some());
    pool.or(adoptions::is_under_way(site).then(|| format!("the adoption is at {:?}", site.adoption_step())))
        .or(is_evicted.then(|| "a pod is terminating".into()))
        .or(away.map(|cluster| format!("cluster {cluster} is {:?}", site.service(cluster).0)))
}

pub fn is_copying(site: &Site) -> bool {
    let is_copying = |pool: &Pool| pool.status.iter().flat_map(|it| &it.change).any(|it| it.phase == Phase::Copying);
    site.resources.borrow().pools.iter().any(is_copying)
}

impl Weather {
    /// Changes a spec, and may put it back at any phase.
    pub(super) async fn change(&self) {
        if self.site.plan.adopts.is_none() {
            return self.change_pools_or_clusters().await;
        }
        match fastrand::u8(..10) {
            0..6 => self.change_adoption().await,
            6..8 => drop(join(self.change_adoption(), self.change_pools_or_clusters()).await),
            _ => self.change_pools_or_clusters().await,
        }
    }

    async fn change_pools_or_clusters(&self) {
        let (site, cluster) = (&self.site, *pick(self.site.plan.clusters()));
        let pool = pick(&site.resources.borrow().pools).clone();
        let (name, dedicated) = (pool.name_any(), format!("{cluster}-own"));
        let begin = |kind| {
            site.journal.count(kind);
            site.journal.event(format_args!("{kind}: cluster {cluster} or pool {name}"));
        };
        if chance(20) {
            return self.evict();
        }
        match fastrand::u8(..if site.plan.siblings { 14 } else { 9 }) {
            0..4 => {
                begin("change: a resize");
                let others =
                    (1..=if pool.spec.replication.is_some() { 2 } else { 4 }).filter(|nodes| *nodes != pool.spec.nodes);
                site.change_pool(&name, |pool| pool.spec.nodes = *pick(&Vec::from_iter(others)));
            }
            4..7 => {
                begin("change: a roll-out");
                site.change_pool(&name, |pool| {
                    pool.spec.memory = Size(if pool.spec.memory.0 == "8Mi" { "9Mi" } else { "8Mi" }.into())
                });
            }
            7..9 => {
                begin("change: a pool is added or removed");
                let pools = &mut site.resources.borrow_mut().pools;
                match pools.iter_mut().find(|pool| pool.spec.kind == PoolType::Dedicated) {
                    // Its keys could not go to a pool that is adopting.
                    Some(_) if site.plan.adopts.is_some() => {}
                    Some(pool) => pool.metadata.deletion_timestamp = pool.metadata.creation_timestamp.clone(),
                    None => pools.push(site.plan.pool(
                        &dedicated,
                        json!({ "type": "Dedicated", "cluster": cluster, "prefixes": ["d:"] }),
                        site.sim.date(),
                    )),
                }
                return pools.sort_by_key(ResourceExt::name_any);
            }
            9..11 => {
                begin("change: a warm-up");
                site.resources.borrow_mut().warmups.push(site.plan.warmup(cluster, site.sim.date()));
                return site.sim.sleep(between(0..3000)).await;
            }
            _ => {
                begin("change: a drain and a return");
                let drain = |drained| {
                    site.resources
                        .borrow_mut()
                        .clusters
                        .iter_mut()
                        .filter(|it| it.name_any() == cluster)
                        .for_each(|it| it.spec.drained = drained)
                };
                drain(true);
                site.sim.sleep(between(0..3000)).await;
                return drain(false);
            }
        }
        if chance(35) {
            for _ in 0..fastrand::u8(..5) {
                site.sim.within(ms(1500), site.publishing.notified()).await;
            }
            site.sim.sleep(between(0..20)).await;
            begin("change: a spec is put back");
            site.change_pool(&name, |changed| {
                changed.spec = PoolSpec { adopt: changed.spec.adopt.take(), ..pool.spec }
            });
        }
    }

    /// Evicts a pod or two, as a drain does.
    fn evict(&self) {
        for _ in 0..fastrand::u8(1..=2) {
            let pod = fastrand::choice(Vec::from_iter(self.site.pods.borrow().values().cloned()));
            if let Some(pod) = pod.filter(|pod| pod.view.borrow().state == PodState::Running) {
                self.site.journal.count("change: an eviction");
                self.site.journal.event(format_args!("pod {} is evicted", pod.name));
                self.site.evict_pod(&pod, LONGEST_CHANGE / 2);
            }
        }
    }

    /// Evicts a pod while no machine has room for another, so that its slot lodges in the gutter for a time.
    pub(super) async fn evict_with_no_room(&self) {
        let site = &self.site;
        let pods = Vec::from_iter(site.pods.borrow().values().filter(|pod| !pod.slot.contains("gutter")).cloned());
        site.journal.count("change: an eviction with no room");
        site.is_full.set(true);
        site.evict_pod(pick(&pods), ms(12_000));
        site.sim.sleep(between(4000..11_000)).await;
        site.is_full.set(false);
    }

    /// With nothing failing, every change must end. Warm-ups are stopped once they have had some time.
    pub(super) async fn await_changes(&self) {
        let (site, limit) = (&self.site, self.site.sim.now() + LONGEST_CHANGE);
        let is_open = |warmup: &cistern_crds::Warmup| {
            warmup.status.as_ref().is_none_or(|status| status.phase != WarmupPhase::Complete)
        };
        let open = || site.resources.borrow().warmups.iter().any(is_open).then(|| "a warm-up is open".into());
        while let Some(change) = under_way(site).or_else(open) {
            if site.sim.now() > limit {
                return site.journal.fail("", format_args!("nothing is failing, and still {change}"));
            }
            site.sim.sleep(ms(100)).await;
            site.resources.borrow_mut().warmups.iter_mut().for_each(|warmup| warmup.spec.stop |= chance(10));
        }
        site.resources.borrow_mut().warmups.clear();
    }
}
