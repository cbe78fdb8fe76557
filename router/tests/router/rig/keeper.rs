//! Keeps a site's map by the operator's rules. It acts only while it is called.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cistern_harness::eventually;
use cistern_servermap::Live;

use super::site::{Site, name_of};

const TICK: Duration = Duration::from_millis(100);
const PROBE_TIMEOUT: Duration = Duration::from_millis(400);
/// A slot stays down until no router can still trust a map in which it had its old rank.
const SHORTEST_DOWN: Duration = Duration::from_secs(1);
/// After a wipe, a router with no presence may only be on its way back.
const ROLL_CALL: Duration = Duration::from_secs(10);
/// Time for reads to copy some items.
const SHORTEST_PHASE: Duration = Duration::from_millis(300);

pub struct Keeper {
    down_since: HashMap<String, Instant>,
    origin: Option<u64>,
    roll_call_ends: Instant,
    stepped: Instant,
    /// The pool whose change has ended, and whose nodes still hold what has moved.
    untidy: Option<String>,
}

impl Keeper {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { down_since: HashMap::new(), origin: None, roll_call_ends: now, stepped: now, untidy: None }
    }

    pub fn tend_for(&mut self, site: &mut Site, time: Duration) {
        let started = Instant::now();
        while started.elapsed() < time {
            self.tend(site);
        }
    }

    /// Tends the site until every slot serves, nothing is changing, and this many routers use the map.
    #[track_caller]
    pub fn tend_until_calm(&mut self, site: &mut Site, routers: usize) {
        eventually("the site is calm", || {
            let live = self.tend(site)?;
            let current = live.routers.values().filter(|router| router.epoch == site.map.epoch).count();
            let steady = self.untidy.is_none() && site.map.pools.iter().all(|pool| pool.change.is_none());
            (steady && self.down_since.is_empty() && live.outages.is_empty() && current >= routers).then_some(())
        });
    }

    fn tend(&mut self, site: &mut Site) -> Option<Live> {
        std::thread::sleep(TICK);
        let (origin, published, live) =
            site.records.with(async |mirror| Ok((mirror.origin, mirror.map.clone(), mirror.live.clone())))?;
        if std::mem::replace(&mut self.origin, origin).is_some_and(|known| Some(known) != origin) {
            self.roll_call_ends = Instant::now() + ROLL_CALL;
        }
        let was_published = published.is_some_and(|map| *map == site.map);
        if was_published && Instant::now() >= self.roll_call_ends {
            forgive(site, &live);
            self.step(site, &live);
        }
        let before = site.map.clone();
        self.follow_health(site);
        if !was_published || site.map != before {
            site.try_publish().then_some(())?;
        }
        Some(live)
    }

    fn follow_health(&mut self, site: &mut Site) {
        let slots: HashMap<_, _> = site.map.slots().map(|(id, slot)| (name_of(&id), slot.identity)).collect();
        let rank = site.map.slots().map(|(_, slot)| slot.rank).max().unwrap_or(0) + 1;
        self.down_since.retain(|name, _| slots.contains_key(name));
        for (name, expected) in slots {
            match (site.nodes[&name].probe(PROBE_TIMEOUT), self.down_since.get(&name)) {
                (identity, None) if identity != expected => {
                    site.edit_slot(&name, |slot| slot.up = false);
                    site.try_publish();
                    self.down_since.insert(name, Instant::now());
                }
                (identity @ Some(_), Some(since)) if since.elapsed() >= SHORTEST_DOWN => {
                    site.edit_slot(&name, |slot| (slot.up, slot.identity, slot.rank) = (true, identity, rank));
                    self.down_since.remove(&name);
                }
                _ => {}
            }
        }
    }

    fn step(&mut self, site: &mut Site, live: &Live) {
        if self.stepped.elapsed() < SHORTEST_PHASE || live.routers.values().any(|router| router.epoch < site.map.epoch)
        {
            return;
        }
        if let Some(pool) = site.map.pools.iter().find(|pool| pool.change.is_some()).map(|pool| pool.name.clone()) {
            site.advance(&pool);
            site.try_publish();
            (self.stepped, self.untidy) = (Instant::now(), Some(pool));
        } else if let Some(pool) = self.untidy.take_if(|_| self.down_since.is_empty()) {
            site.tidy(&pool);
        }
    }
}

/// Empties the nodes that are owed by routers that have gone, and then clears those debts.
fn forgive(site: &mut Site, live: &Live) {
    for (slot, debtor) in live.each_debt().filter(|(_, debtor)| !live.routers.contains_key(debtor)) {
        if let Some(node) = site.nodes.get(&name_of(slot)) {
            if node.probe(PROBE_TIMEOUT).is_none() {
                continue;
            }
            assert_eq!(node.server.client().ask("cistern reset"), "OK");
        }
        site.records.with(async |mirror| mirror.forgive_debt(slot, debtor).await);
    }
}
