//! Routers that follow a map in a real etcd, as they do under the operator.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use cistern_harness::{Server, eventually};
use cistern_servermap::etcd::{Connector, Mirror, Options};
use cistern_servermap::{Cluster, Layout, Pool, Scope, ServerMap, Slot};
use tokio::runtime::Runtime;

const NAMESPACE: &str = "bench";

pub struct Site {
    etcd: Server,
}

impl Site {
    pub fn publish(clusters: Vec<Cluster>, pools: Vec<Pool>) -> Result<Self> {
        let (etcd, runtime) = (start_etcd()?, Runtime::new()?);
        let map = ServerMap { epoch: 1, clusters, pools, ..ServerMap::default() };
        ensure!(runtime.block_on(async { anyhow::Ok(mirror(&etcd).await?.publish(&map).await?) })?, "etcd has a map");
        Ok(Self { etcd })
    }

    /// Publishes the next map, with these pools.
    pub fn republish(&self, pools: Vec<Pool>) -> Result<()> {
        Runtime::new()?.block_on(async {
            let mut mirror = mirror(&self.etcd).await?;
            let old = mirror.map.as_deref().cloned().unwrap_or_default();
            ensure!(mirror.publish(&ServerMap { epoch: old.epoch + 1, pools, ..old }).await?, "the map has changed");
            Ok(())
        })
    }

    /// A router for `cluster` that has the map.
    pub fn router(&self, cluster: &str) -> Server {
        let router = Server::router(&["--etcd", &self.etcd.url(), "--namespace", NAMESPACE, "--cluster", cluster]);
        eventually("the router stores a key", || (router.client().set("ready", "") == "STORED").then_some(()));
        router
    }
}

/// An etcd that has elected itself.
pub fn start_etcd() -> Result<Server> {
    let (etcd, runtime) = (Server::etcd(&[]), Runtime::new()?);
    eventually("etcd answers", || runtime.block_on(async { mirror(&etcd).await.ok().map(drop) }));
    Ok(etcd)
}

/// A mirror with a connection of its own.
pub async fn mirror(etcd: &Server) -> Result<Mirror> {
    let client = Connector::new(Options { endpoints: vec![etcd.url()], ..Options::default() }).connect().await?;
    Ok(Mirror::open(client, NAMESPACE).await?)
}

pub fn cluster(name: &str) -> Cluster {
    Cluster { name: name.to_owned(), region: "region".to_owned(), ..Cluster::default() }
}

/// The pool of `cluster` for the keys that start with `prefix`.
pub fn pool(cluster: &str, prefix: &str, nodes: &[SocketAddr]) -> Pool {
    let slot = |(number, node): (u32, &SocketAddr)| Slot {
        number,
        address: Some(node.to_string()),
        up: true,
        ..Slot::default()
    };
    let layout = Layout { prefixes: vec![prefix.to_owned()], slots: (0..).zip(nodes).map(slot).collect() };
    Pool::plain(format!("{cluster}-{prefix}pool"), Scope::Cluster(cluster.to_owned()), 1 << 20, layout)
}

pub fn gutter(cluster: &str, node: SocketAddr) -> Pool {
    let pool = pool(cluster, "gutter", &[node]);
    Pool { gutter_ttl: Some(10), layout: pool.layout.map(|layout| Layout { prefixes: Vec::new(), ..layout }), ..pool }
}
