//! The old servers that a pool adopts. Each is a real node, which routers speak to as they would to a stock memcached.

use std::rc::Rc;

use cistern_crds::{Adopt, AdoptionStep, Span};
use cistern_operator::derive::fleet;
use cistern_operator::model::{adoption_of, scope_of};
use kube::ResourceExt;

use super::Site;
use crate::model::pick;

pub const ADOPTING: &str = "a-main";

impl Site {
    /// Starts some servers in the place of any earlier ones, and has the pool forward to them.
    pub fn adopt_new_servers(self: &Rc<Self>) {
        let servers = Vec::from_iter((0..fastrand::u8(1..=3)).map(|_| self.next_address()));
        let hashing = Some((*pick(&["libmemcached-ketama", "pymemcache", "dalli"])).to_owned());
        let revision = self.sim.now().as_millis() as u32;
        let adopt = Adopt { servers, hashing, revision, assumed_ttl: Some(Span("24h".into())), ..Adopt::default() };
        self.change_pool(ADOPTING, |pool| pool.spec.adopt = Some(adopt.clone()));
        let pool = self.resources.borrow().pools.iter().find(|pool| pool.name_any() == ADOPTING).cloned();
        let pool = pool.expect("every site has that pool");
        let name = fleet::name_of(&scope_of(&pool), &adopt.servers, adopt.hashing.as_deref(), adopt.revision);
        let start = |(number, address): (usize, &String)| {
            self.new_pod(&pool, format!("{name}-{number}"), format!("{name}/{number}.0"), address.clone(), "memcached")
        };
        let servers = Vec::from_iter(adopt.servers.iter().enumerate().map(start));
        self.old_servers.replace(servers.clone()).iter().for_each(|old| self.sim.kill(&old.process.borrow()));
        for server in &servers {
            self.sim.kill(&server.process.borrow());
            self.start_node(server);
        }
    }

    /// Whether every router reads from the nodes, which alone give transparent leases.
    pub fn do_nodes_serve(&self) -> bool {
        self.resources.borrow().pools.iter().find_map(adoption_of).is_none_or(|adoption| match adoption.step {
            AdoptionStep::Moving => adoption.copy_ended,
            step => matches!(step, AdoptionStep::Moved | AdoptionStep::ReturnAnnounced),
        })
    }

    pub fn adoption_step(&self) -> Option<AdoptionStep> {
        self.resources.borrow().pools.iter().find_map(adoption_of).map(|adoption| adoption.step)
    }
}
