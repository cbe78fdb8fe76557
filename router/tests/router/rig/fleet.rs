//! Old servers for a site's pool `main` to adopt. They are its slots `old_fleet/NUMBER`.

use cistern_harness::Server;
use cistern_servermap::{Adoption, Fleet, Layout, Phase, Pool, Sighting, Slot};

use super::relay::Relay;
use super::site::{Node, Site, cluster};

pub const OLD: &str = "old_fleet";

impl Site {
    /// Has `main` forward to these servers, in the unpublished map.
    pub fn adopt(&mut self, servers: impl IntoIterator<Item = Server>) {
        let mut slots = Vec::new();
        for (number, server) in (0..).zip(servers) {
            let node = Node { relay: Relay::to(server.address), server };
            slots.push(Slot { number, address: Some(node.relay.address.to_string()), up: true, ..Slot::default() });
            self.nodes.insert(format!("{OLD}/{number}"), node);
        }
        let servers = slots.iter().flat_map(|slot| slot.address.clone()).collect();
        let fleet = Fleet { servers, hashing: Some("gomemcache".into()), tls: None, assumed_ttl: 60 };
        let pool = Pool::plain(OLD.into(), cluster("a"), 1 << 20, Layout { prefixes: Vec::new(), slots });
        self.map.pools.push(Pool { fleet: Some(fleet), ..pool });
        self.pool("main").adoption =
            Some(Adoption { fleet: OLD.into(), phase: Phase::Source, returning: false, prefill: None });
    }

    /// Publishes each phase in turn.
    pub fn step_adoption(&mut self, returning: bool, phases: &[Phase]) {
        for phase in phases {
            self.pool("main").adoption = Some(Adoption { fleet: OLD.into(), phase: *phase, returning, prefill: None });
            self.publish();
        }
    }

    /// A key that starts with `prefix`, and that the old clients keep on this server.
    pub fn key_on_old(&mut self, prefix: &str, server: usize) -> String {
        let placement = self.pool(OLD).fleet.as_ref().unwrap().placement().unwrap();
        super::keys(prefix, 1000).into_iter().find(|key| placement.server_of(key.as_bytes()) == server).unwrap()
    }

    #[track_caller]
    pub fn await_sighting(&mut self, server: u32, what: &str, holds: impl Fn(&Sighting) -> bool) {
        self.await_live(what, |live| {
            live.routers.values().filter_map(|it| it.sightings.get(OLD)?.get(&server)).any(&holds)
        });
    }
}
