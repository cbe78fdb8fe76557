//! Gets over UDP, straight to the nodes.
//!
//! Only the plain case goes this way: a key with one slot, which is up, is owed nothing and is not moving. Any other
//! get goes to a router, which knows about the gutter and about copies.

mod datagram;
mod view;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

pub use cistern_servermap::etcd::Options as EtcdOptions;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

use crate::client::Direct;
use crate::round::{Answer, Request};
use crate::{Client, Error};
use view::{Node, View};

/// After this many losses in a row, a node's keys go through a router for a while.
const MAX_LOSSES: u32 = 3;
const DETOUR: Duration = Duration::from_secs(1);
const MAX_IDLE_SOCKETS: usize = 4;

/// Where to find the server map. The nodes must have UDP turned on.
#[derive(Clone, Debug)]
pub struct Udp {
    /// How to reach etcd.
    pub etcd: EtcdOptions,
    /// The namespace of the FrontendCluster.
    pub namespace: String,
    /// Its name.
    pub cluster: String,
    /// The nodes' UDP port, if it is not the same as their TCP port.
    pub port: Option<u16>,
    /// A reply that takes longer than this is lost.
    pub timeout: Duration,
}

impl Udp {
    /// The defaults, for this cluster.
    pub fn new(etcd: EtcdOptions, namespace: impl Into<String>, cluster: impl Into<String>) -> Self {
        let timeout = Duration::from_millis(100);
        Self { etcd, namespace: namespace.into(), cluster: cluster.into(), port: None, timeout }
    }
}

pub struct Get {
    key: String,
    node: Node,
}

pub struct Nodes {
    timeout: Duration,
    view: Arc<Mutex<Option<View>>>,
    follower: JoinHandle<()>,
    peers: Mutex<HashMap<SocketAddr, Peer>>,
}

#[derive(Default)]
struct Peer {
    idle: Vec<UdpSocket>,
    losses: u32,
    avoided_until: Option<Instant>,
}

impl Nodes {
    pub fn follow(udp: Udp) -> Result<Self, Error> {
        if udp.etcd.endpoints.is_empty() {
            return Err(Error::Config("UDP needs at least one etcd endpoint".to_owned()));
        }
        let runtime = tokio::runtime::Handle::try_current().map_err(|error| Error::Config(error.to_string()))?;
        let (view, timeout) = (Arc::default(), udp.timeout);
        let follower = runtime.spawn(view::follow(udp, Arc::clone(&view)));
        Ok(Self { timeout, view, follower, peers: Mutex::default() })
    }

    fn node_for(&self, key: &str) -> Option<Node> {
        self.view.lock().as_ref()?.node_for(key)
    }

    fn is_avoided(&self, node: Node) -> bool {
        self.peers.lock().get(&node.address).and_then(|peer| peer.avoided_until).is_some_and(|end| Instant::now() < end)
    }

    /// Answers each get, with as few datagrams as hold them.
    pub async fn fetch(&self, mut gets: Vec<(&Get, &OnceLock<Answer>)>) {
        gets.sort_by_key(|(get, _)| get.node);
        let mut exchanges = Vec::new();
        for mut rest in gets.chunk_by(|one, other| one.0.node == other.0.node) {
            while !rest.is_empty() {
                let (now, later) = rest.split_at(datagram::fitting(rest.iter().map(|(get, _)| &*get.key)));
                exchanges.push(self.exchange(now));
                rest = later;
            }
        }
        join_all(exchanges).await;
    }

    async fn exchange(&self, gets: &[(&Get, &OnceLock<Answer>)]) {
        let (node, keys) = (gets[0].0.node, Vec::from_iter(gets.iter().map(|(get, _)| &*get.key)));
        let idle = self.peers.lock().get_mut(&node.address).and_then(|peer| peer.idle.pop());
        let result = tokio::time::timeout(self.timeout, datagram::get(idle, node, &keys)).await;
        let mut peers = self.peers.lock();
        if !peers.contains_key(&node.address) {
            let view = self.view.lock();
            peers.retain(|address, _| view.as_ref().is_some_and(|view| view.has(*address)));
        }
        let peer = peers.entry(node.address).or_default();
        match result.unwrap_or(Err(Error::Timeout)) {
            Ok((socket, replies)) => {
                peer.losses = 0;
                peer.idle.extend((peer.idle.len() < MAX_IDLE_SOCKETS).then_some(socket));
                gets.iter().zip(replies).for_each(|((_, slot), reply)| drop(slot.set(Ok(reply))));
            }
            Err(error) => {
                peer.losses += 1;
                if error != Error::Timeout || peer.losses >= MAX_LOSSES {
                    peer.avoided_until = Some(Instant::now() + DETOUR);
                }
                gets.iter().for_each(|(_, slot)| drop(slot.set(Err(error.clone()))));
            }
        }
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        self.follower.abort();
    }
}

impl Client {
    pub(crate) async fn get_direct(&self, key: &str) -> Direct {
        let Some(nodes) = &self.0.nodes else { return Direct::Unavailable };
        let Some(node) = nodes.node_for(key).filter(|node| !nodes.is_avoided(*node)) else {
            return Direct::Unavailable;
        };
        match self.0.submit([Request::Direct(Get { key: key.to_owned(), node })]).await {
            // The slot may have fallen into debt, or this process been frozen, while the request waited.
            [Ok(reply)] if nodes.node_for(key) == Some(node) => {
                self.0.count(|stats| stats.udp_answers += 1);
                Direct::Answered(reply)
            }
            [Err(Error::Timeout)] => {
                self.0.count(|stats| stats.udp_losses += 1);
                Direct::Lost
            }
            _ => Direct::Unavailable,
        }
    }
}
