use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use cistern_client::{Client, Config, EtcdOptions, Udp};
use cistern_harness::{Server, binary, eventually, free_address};
use cistern_servermap::etcd::{Connector, Mirror};
use cistern_servermap::{Incarnation, ServerMap, SlotId};
use futures::future::join_all;
use serde_json::json;
use tokio::runtime::Runtime;

use crate::{PATIENCE, config, read};

/// A cluster of two nodes and a gutter, under a map in etcd.
struct Cluster {
    runtime: Runtime,
    etcd: Server,
    router: Server,
    nodes: [Server; 3],
}

fn node() -> Server {
    let address = free_address();
    let (host, port) = (address.ip().to_string(), address.port().to_string());
    Server::start(address, binary("cistern-node"), ["-l", &host, "-p", &port, "-U", &port, "-t", "1"])
}

impl Cluster {
    fn start() -> Self {
        let etcd = Server::etcd(&[]);
        let router = Server::router(&["--etcd", &etcd.url(), "--namespace=shop", "--cluster=web", "--timeout=30s"]);
        let cluster = Self { runtime: Runtime::new().unwrap(), etcd, router, nodes: [node(), node(), node()] };
        let slot = |number: u32, node: &Server| {
            let identity = node.client().stat("cistern_identity");
            json!({"number": number, "address": node.address, "identity": identity, "up": true})
        };
        let [first, second, gutter] = &cluster.nodes;
        let map = json!({"version": 1, "epoch": 1, "term": 1, "clusters": [{"name": "web", "region": "eu"}], "pools": [
            {"name": "main", "scope": {"cluster": "web"}, "itemLimit": 1 << 20,
             "layout": {"prefixes": [""], "slots": [slot(0, first), slot(1, second)]}},
            {"name": "gutter", "scope": {"cluster": "web"}, "itemLimit": 1 << 20, "gutterTtl": 600,
             "layout": {"prefixes": [], "slots": [slot(0, gutter)]}},
        ]});
        let map = ServerMap::from_json(map.to_string().as_bytes()).unwrap();
        cluster.in_etcd(async |mirror| mirror.publish(&map).await.ok());
        eventually("the router has the map", || (cluster.router.client().set("up", "1") == "STORED").then_some(()));
        cluster
    }

    fn options(&self) -> EtcdOptions {
        EtcdOptions { endpoints: vec![self.etcd.url()], ..Default::default() }
    }

    fn in_etcd<T>(&self, change: impl AsyncFn(&mut Mirror) -> Option<T>) {
        let open = async || Connector::new(self.options()).open("shop").await.ok();
        eventually("etcd answers", || self.runtime.block_on(async { change(&mut open().await?).await }));
    }

    fn client(&self, port: Option<u16>, timeout: Duration) -> Client {
        let (_inside, udp) = (self.runtime.enter(), Udp { port, timeout, ..Udp::new(self.options(), "shop", "web") });
        Client::new(Config { udp: Some(udp), ..config(&self.router) }).unwrap()
    }

    /// Reads a key until it is, or is not, read over UDP.
    fn await_path(&self, client: &Client, key: &str, udp: bool) -> Option<String> {
        eventually("the get takes that path", || {
            let before = client.stats().udp_answers;
            let value = self.runtime.block_on(client.get(key)).unwrap();
            ((client.stats().udp_answers > before) == udp).then_some(value)
        })
    }
}

fn key_on_first_node() -> String {
    (0..).map(|n| format!("k{n}")).find(|key| cistern_servermap::hash::slot_of(key.as_bytes(), 2) == 0).unwrap()
}

#[test]
fn gets_go_straight_to_the_nodes_and_through_a_router_once_etcd_is_silent() {
    let mut cluster = Cluster::start();
    let client = cluster.client(None, PATIENCE);
    let keys: Vec<_> = (0..300).map(|number| format!("key:{number}")).collect();
    let long: String = std::iter::repeat_with(fastrand::alphanumeric).take(10_000).collect();
    cluster.await_path(&client, "absent", true);
    cluster.runtime.block_on(join_all(keys.iter().map(|key| read(&client, key, key))));
    cluster.runtime.block_on(read(&client, "long", &long));
    eventually("every get is answered over UDP", || {
        let before = client.stats().udp_answers;
        assert_eq!(cluster.runtime.block_on(join_all(keys.iter().map(|key| read(&client, key, "missed")))), keys);
        (client.stats().udp_answers == before + 300).then_some(())
    });
    assert_eq!(cluster.await_path(&client, "long", true), Some(long));

    cluster.etcd.freeze();
    cluster.await_path(&client, "long", false);
}

#[test]
fn a_node_that_is_owed_a_debt_or_has_another_identity_is_not_read() {
    let (mut cluster, key) = (Cluster::start(), key_on_first_node());
    let (client, slot) = (cluster.client(None, PATIENCE), SlotId { pool: "main".into(), number: 0, generation: 0 });
    cluster.nodes[0].client().set(&key, "\"old\"");
    assert_eq!(cluster.await_path(&client, &key, true).unwrap(), "old");

    // Another router has missed a delete of the key.
    cluster.in_etcd(async |mirror| mirror.record_debt(&slot, Incarnation(7), 7).await.ok());
    cluster.await_path(&client, &key, false);
    eventually("the gutter serves the key", || {
        cluster.runtime.block_on(read(&client, &key, "new"));
        cluster.await_path(&client, &key, false).filter(|value| value == "new")
    });
    assert_eq!(cluster.nodes[0].client().get(&key).unwrap(), "\"old\"");
    cluster.in_etcd(async |mirror| mirror.forgive_debt(&slot, Incarnation(7)).await.ok());
    cluster.await_path(&client, &key, true);
    eventually("the router knows too", || (cluster.router.client().stat("outages") == 0).then_some(()));

    cluster.nodes[0].restart();
    cluster.nodes[0].client().set(&key, "\"a stranger's\"");
    let before = client.stats().udp_answers;
    assert_eq!(cluster.runtime.block_on(read(&client, &key, "loaded")), "loaded");
    assert_eq!(client.stats().udp_answers, before);
}

/// Passes one request to `node`, and the datagrams of its reply back after `spoil`.
fn relay(front: &UdpSocket, node: SocketAddr, spoil: fn(&mut Vec<Vec<u8>>)) {
    let (back, mut buffer, mut reply) = (UdpSocket::bind((node.ip(), 0)).unwrap(), [0; 1500], Vec::<Vec<u8>>::new());
    [front, &back].iter().for_each(|socket| socket.set_read_timeout(Some(PATIENCE)).unwrap());
    let (length, client) = front.recv_from(&mut buffer).unwrap();
    back.send_to(&buffer[..length], node).unwrap();
    while reply.first().is_none_or(|first| reply.len() < first[5].into()) {
        let length = back.recv(&mut buffer).unwrap();
        reply.push(buffer[..length].to_vec());
    }
    spoil(&mut reply);
    reply.iter().for_each(|datagram| drop(front.send_to(datagram, client)));
}

#[test]
fn a_dropped_or_reordered_datagram_is_a_miss_with_no_fill() {
    let (cluster, key) = (Cluster::start(), key_on_first_node());
    let (node, cached) = (&cluster.nodes[0], format!("\"{}\"", "x".repeat(4000)));
    node.client().set(&key, &cached);
    let spoilers: [fn(&mut Vec<Vec<u8>>); 3] =
        [|reply| reply.swap(0, 1), |reply| drop(reply.remove(1)), |reply| drop(reply.pop())];
    for spoil in spoilers {
        let front = UdpSocket::bind((node.address.ip(), 0)).unwrap();
        let client = cluster.client(Some(front.local_addr().unwrap().port()), Duration::from_millis(200));
        std::thread::scope(|scope| {
            scope.spawn(|| relay(&front, node.address, spoil));
            eventually("a get is lost", || {
                let trips = client.stats().round_trips;
                let value = cluster.runtime.block_on(read(&client, &key, "loaded"));
                (client.stats().udp_losses == 1)
                    .then(|| assert_eq!((&*value, client.stats().round_trips), ("loaded", trips + 1)))
            });
        });
        assert_eq!((node.client().get(&key).as_ref(), client.stats().window), (Some(&cached), 64));
    }
}
