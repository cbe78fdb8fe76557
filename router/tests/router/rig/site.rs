//! A namespace's worth of real servers, and their map. Slots are named `POOL/NUMBER`, or `POOL/NUMBER.GENERATION`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::time::Duration;

use cistern_harness::{Client, Server, binary, eventually, free_address};
use cistern_protocol::link::Probe;
use cistern_servermap::{Cluster, Layout, Live, Pool, Replication, Scope, ServerMap, Slot, SlotId, Strategy};

use super::records::{NAMESPACE, Records};
use super::relay::{Relay, Rule};

/// With this, a busy machine is never taken for a failed node.
pub const PATIENT: &str = "--timeout=25s";
/// With this, a router that cannot reach a node records a debt even if its peers can.
pub const NO_ERRANDS: &str = "--disable-errands";
/// Longer than any test, so that no gutter entry is hidden by its expiry.
const GUTTER_TTL: u32 = 300;

pub fn cluster(name: &str) -> Scope {
    Scope::Cluster(name.into())
}

pub fn region(name: &str) -> Scope {
    Scope::Region(name.into())
}

pub fn name_of(slot: &SlotId) -> String {
    slot.to_string().trim_end_matches(".0").to_owned()
}

pub struct Node {
    pub server: Server,
    /// The map has this address.
    pub relay: Relay,
}

impl Node {
    /// The node's identity, if it answers through its relay in time.
    pub fn probe(&self, patience: Duration) -> Option<u64> {
        let mut stream = TcpStream::connect(self.relay.address).ok()?;
        stream.set_read_timeout(Some(patience)).and_then(|()| stream.write_all(Probe::REQUEST)).ok()?;
        let mut line = Vec::new();
        BufReader::new(stream).read_until(b'\n', &mut line).ok()?;
        Some(Probe::parse(&line)?.identity)
    }

    pub fn identity(&self) -> u64 {
        eventually("the node answers", || self.probe(Duration::from_secs(5)))
    }
}

pub struct Router {
    server: Server,
    /// Where its connections to nodes come from.
    pub source: IpAddr,
    pub admin: SocketAddr,
    /// Its own way to etcd.
    pub etcd: Relay,
}

impl Deref for Router {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Router {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

pub struct Site {
    pub map: ServerMap,
    pub nodes: BTreeMap<String, Node>,
    pub records: Records,
    pub etcd: Server,
    /// A folder with an earlier release's programs, which every other node and router is then of.
    pub earlier: Option<PathBuf>,
    /// Variables to set for the routers.
    pub environment: Vec<String>,
    started: usize,
}

impl Site {
    /// Clusters `a` and `b` in the region `east`, and `c` in `west`, with no pools.
    pub fn new() -> Self {
        let etcd = Server::etcd(&[]);
        let cluster =
            |(name, region): (&str, &str)| Cluster { name: name.into(), region: region.into(), ..Cluster::default() };
        let clusters = [("a", "east"), ("b", "east"), ("c", "west")].map(cluster).into();
        let map = ServerMap { clusters, ..ServerMap::default() };
        Self {
            map,
            nodes: BTreeMap::new(),
            records: Records::new(etcd.url()),
            etcd,
            earlier: None,
            environment: Vec::new(),
            started: 0,
        }
    }

    /// Cluster `a` has the wildcard pool `main`, and a `gutter` of one slot.
    pub fn with_gutter(slots: u32) -> Self {
        let mut site = Self::new();
        site.add_pool("main", cluster("a"), &[""], slots);
        site.add_gutter("gutter", cluster("a"), 1);
        site
    }

    /// Moves to another etcd. No router may have started.
    pub fn move_to(&mut self, etcd: Server) {
        (self.records, self.etcd) = (Records::new(etcd.url()), etcd);
    }

    fn next_program(&mut self, name: &str) -> PathBuf {
        self.started += 1;
        self.earlier
            .as_ref()
            .filter(|_| self.started.is_multiple_of(2))
            .map_or_else(|| binary(name), |folder| folder.join(name))
    }

    /// Starts a node for a slot.
    pub fn new_slot(&mut self, pool: &str, number: u32, generation: u32) -> Slot {
        let server = Server::node_of(self.next_program("cistern-node"), &["-t", "1"]);
        let node = Node { relay: Relay::to(server.address), server };
        let (address, identity) = (Some(node.relay.address.to_string()), Some(node.identity()));
        self.nodes.insert(name_of(&SlotId { pool: pool.into(), number, generation }), node);
        Slot { number, generation, address, identity, up: true, ..Slot::default() }
    }

    pub fn add_pool(&mut self, name: &str, scope: Scope, prefixes: &[&str], slots: u32) -> &mut Pool {
        let slots = (0..slots).map(|number| self.new_slot(name, number, 0)).collect();
        let layout = Layout { prefixes: prefixes.iter().map(ToString::to_string).collect(), slots };
        self.map.pools.push(Pool::plain(name.into(), scope, 1 << 20, layout));
        self.pool(name)
    }

    pub fn add_gutter(&mut self, name: &str, scope: Scope, slots: u32) {
        self.add_pool(name, scope, &[], slots).gutter_ttl = Some(GUTTER_TTL);
    }

    /// A pool of cluster `a` with one slot for each copy.
    pub fn add_replicated(&mut self, name: &str, prefix: &str, copies: u32, strategy: Strategy) {
        self.add_pool(name, cluster("a"), &[prefix], copies).replication = Some(Replication { copies, strategy });
    }

    pub fn pool(&mut self, name: &str) -> &mut Pool {
        self.map.pools.iter_mut().find(|pool| pool.name == name).unwrap()
    }

    pub fn node(&mut self, slot: &str) -> &mut Node {
        self.nodes.get_mut(slot).unwrap()
    }

    /// A client of the node itself.
    pub fn at(&self, slot: &str) -> Client {
        self.nodes[slot].server.client()
    }

    /// The slots whose nodes have a value for `key`.
    pub fn holders(&self, key: &str) -> Vec<&str> {
        self.nodes.keys().map(String::as_str).filter(|slot| self.at(slot).get(key).is_some()).collect()
    }

    /// Sets the rule for one router's links to a slot.
    pub fn link(&self, router: &Router, slot: &str, rule: Rule) {
        self.nodes[slot].relay.set(Some(router.source), rule);
    }

    /// Changes a slot's entry, on both sides of any change.
    pub fn edit_slot(&mut self, name: &str, edit: impl Fn(&mut Slot)) {
        for Pool { name: pool, layout, change, .. } in &mut self.map.pools {
            let layouts = layout.iter_mut().chain(change.iter_mut().flat_map(|change| &mut change.to));
            for slot in layouts.flat_map(|layout| &mut layout.slots) {
                if name_of(&SlotId { pool: pool.clone(), number: slot.number, generation: slot.generation }) == name {
                    edit(slot);
                }
            }
        }
    }

    /// Writes the map as a new epoch. Returns whether etcd took it.
    pub fn try_publish(&mut self) -> bool {
        self.map.epoch += 1;
        self.records.with(async |mirror| mirror.publish(&self.map).await) == Some(true)
    }

    /// The same, and waits until every router that is present uses it.
    pub fn publish(&mut self) {
        eventually("etcd takes the map", || self.try_publish().then_some(()));
        let epoch = self.map.epoch;
        self.await_live("the routers use the map", |live| live.routers.values().all(|router| router.epoch >= epoch));
    }

    pub fn live(&mut self) -> Live {
        eventually("etcd answers", || self.records.with(async |mirror| Ok(mirror.live.clone())))
    }

    #[track_caller]
    pub fn await_live(&mut self, what: &str, holds: impl Fn(&Live) -> bool) -> Live {
        eventually(what, || Some(self.live()).filter(&holds))
    }

    /// The number of routers that owe each slot.
    pub fn debts(&mut self) -> Vec<(String, usize)> {
        self.live().debts.iter().map(|(slot, debtors)| (name_of(slot), debtors.len())).collect()
    }

    /// Waits until every router knows that the slot is owed.
    #[track_caller]
    pub fn await_outage(&mut self, slot: &str) {
        self.await_live("every router knows of the outage", |live| {
            let mut outages = live.outages.iter().filter(|(id, _)| name_of(id) == slot);
            outages.any(|(_, outage)| live.routers.values().all(|router| router.seen >= outage.revision))
        });
    }

    /// Waits until no slot is owed anything, and these routers know it.
    #[track_caller]
    pub fn await_paid(&mut self, routers: &[&Router]) {
        self.await_live("the debts are paid", |live| live.outages.is_empty());
        for router in routers {
            eventually("the router knows", || (router.client().stat("outages") == 0).then_some(()));
        }
    }

    /// Starts a router, and waits until it uses the map. The first one has the map published.
    pub fn router(&mut self, cluster: &str, flags: &[&str]) -> Router {
        if self.map.epoch == 0 {
            self.publish();
        }
        let (admin, etcd) = (free_address(), Relay::to(self.etcd.address));
        let source = admin.ip();
        let own = format!(
            "--etcd=http://{} --namespace={NAMESPACE} --cluster={cluster} --name={source} --source-ip={source} --admin={admin}",
            etcd.address
        );
        let server = Server::router_of(
            self.next_program("cistern-router"),
            &self.environment,
            &own.split(' ').chain(flags.iter().copied()).collect::<Vec<_>>(),
        );
        let (name, epoch) = (source.to_string(), self.map.epoch);
        self.await_live("the router joins", |live| {
            live.routers.values().any(|it| it.name == name && it.epoch >= epoch)
        });
        Router { server, source, admin, etcd }
    }

    /// Routers of cluster `a` that never time out.
    pub fn routers<const N: usize>(&mut self) -> [Router; N] {
        std::array::from_fn(|_| self.router("a", &[PATIENT]))
    }

    /// The same, but they do not help each other, so one cut link is enough for a debt.
    pub fn lone_routers<const N: usize>(&mut self) -> [Router; N] {
        std::array::from_fn(|_| self.router("a", &[PATIENT, NO_ERRANDS]))
    }
}
