//! What the client knows of the server map and of debts, and for how long it may go by that.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use cistern_servermap::etcd::{Connector, Error, Mirror};
use cistern_servermap::timing::{CONFIRM_INTERVAL, TRUST};
use cistern_servermap::{Pool, Side, hash};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout_at};
use tracing::warn;

use super::Udp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub address: SocketAddr,
    pub identity: Option<u64>,
}

pub struct View {
    /// Prefixes, longest first, each with its slots. `None` is a slot that only a router may read.
    table: Vec<(String, Vec<Option<Node>>)>,
    literal_keys: bool,
    trusted_until: Instant,
}

impl View {
    fn new(mirror: &Mirror, udp: &Udp, trusted_until: Instant) -> Option<Self> {
        let map = mirror.map.as_ref()?;
        let cluster = map.cluster(&udp.cluster)?;
        if cluster.handover.is_some()
            || map.pools_of(cluster).any(|pool| pool.change.is_some() || pool.adoption.is_some())
        {
            return None;
        }
        let nodes = |pool: &Pool| {
            let slots = pool.slots().map(|(id, slot)| {
                let mut address: SocketAddr = slot.address.as_ref()?.parse().ok()?;
                address.set_port(udp.port.unwrap_or(address.port()));
                let plain = slot.up && pool.copies() == 1 && !mirror.live.outages.contains_key(&id);
                plain.then_some(Node { address, identity: slot.identity })
            });
            slots.collect()
        };
        let prefixes = map.prefixes(cluster, Side::Before).into_iter();
        let table = prefixes.map(|(prefix, pool)| (prefix.to_owned(), nodes(pool))).collect();
        Some(Self { table, literal_keys: cluster.literal_keys, trusted_until })
    }

    pub fn node_for(&self, key: &str) -> Option<Node> {
        // A key that starts with a slash may have a routing prefix.
        if key.starts_with('/') || Instant::now() >= self.trusted_until {
            return None;
        }
        let (_, slots) = self.table.iter().find(|(prefix, _)| key.starts_with(prefix))?;
        *slots.get(hash::slot_in(key.as_bytes(), slots.len() as u32, self.literal_keys) as usize)?
    }

    pub fn has(&self, address: SocketAddr) -> bool {
        self.table.iter().flat_map(|(_, slots)| slots).flatten().any(|node| node.address == address)
    }
}

pub async fn follow(udp: Udp, view: Arc<Mutex<Option<View>>>) {
    let mut connector = Connector::new(udp.etcd.clone());
    loop {
        let Err(error) = watch(&mut connector, &udp, &view).await;
        if view.lock().take().is_some() {
            warn!(%error, "cannot follow etcd; gets go through a router");
        }
        sleep(CONFIRM_INTERVAL).await;
    }
}

async fn watch(
    connector: &mut Connector,
    udp: &Udp,
    view: &Mutex<Option<View>>,
) -> Result<std::convert::Infallible, Error> {
    let mut mirror = connector.open(&udp.namespace).await?;
    loop {
        let asked = Instant::now();
        mirror.confirm().await?;
        loop {
            *view.lock() = View::new(&mirror, udp, asked + TRUST);
            match timeout_at((asked + CONFIRM_INTERVAL).into(), mirror.next()).await {
                Ok(changed) => changed?,
                Err(_) => break,
            }
        }
    }
}
