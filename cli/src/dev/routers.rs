//! One router in this process for each cluster.

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;

use anyhow::Result;
use cistern_operator::derive::router_tuning_arguments;
use cistern_operator::model::Resources;
use cistern_process::listen;
use cistern_router::config::Tuning;
use cistern_router::{Listener, Router, Source, Standalone};
use cistern_servermap::{Live, ServerMap};
use clap::Parser;
use tokio::sync::watch;

pub struct Routers {
    addresses: Vec<(String, SocketAddr)>,
    waiting: Vec<TcpListener>,
    secrets: Option<PathBuf>,
    /// The maps and outages of all of them.
    shared: Standalone,
    running: Vec<(watch::Receiver<Live>, Router)>,
}

impl Routers {
    pub fn bind(clusters: &[String], first: SocketAddr, secrets: Option<PathBuf>) -> Result<Self> {
        let mut waiting = vec![listen::tcp(first)?];
        let first = waiting[0].local_addr()?;
        for offset in 1..clusters.len() as u16 {
            let on = |port| listen::tcp(SocketAddr::new(first.ip(), port));
            waiting.push(on(first.port().checked_add(offset).unwrap_or(0)).or_else(|_| on(0))?);
        }
        let addresses =
            clusters.iter().zip(&waiting).map(|(name, listener)| Ok((name.clone(), listener.local_addr()?)));
        let shared = Standalone::new(ServerMap::default());
        Ok(Self { addresses: addresses.collect::<Result<_>>()?, waiting, secrets, shared, running: Vec::new() })
    }

    pub fn addresses(&self) -> impl Iterator<Item = (&str, SocketAddr)> {
        self.addresses.iter().map(|(cluster, address)| (cluster.as_str(), *address))
    }

    pub fn start(&mut self, resources: &Resources, map: &ServerMap) -> Result<()> {
        self.publish(map);
        for ((name, _), socket) in self.addresses.iter().zip(self.waiting.drain(..)) {
            let arguments = resources.cluster(name).into_iter().flat_map(router_tuning_arguments);
            let secrets = self.secrets.iter().map(|folder| format!("--adopt-secrets={}", folder.display()));
            let tuning =
                Tuning::try_parse_from(["cistern-router".to_owned()].into_iter().chain(arguments).chain(secrets))?;
            let source = self.shared.sibling();
            let live = source.live();
            let router = Router::start(
                tuning,
                vec![Listener { socket, cluster: name.clone(), guests: false }],
                Source::Standalone(source),
            )?;
            self.running.push((live, router));
        }
        Ok(())
    }

    pub fn publish(&self, map: &ServerMap) {
        self.shared.publish(map.clone());
    }

    /// What the routers would have written to etcd.
    pub fn live(&self) -> Live {
        let mut all = Live::default();
        for live in self.running.iter().map(|(live, _)| live.borrow().clone()) {
            all.routers.extend(live.routers);
            all.outages.extend(live.outages);
            live.debts.into_iter().for_each(|(slot, debtors)| all.debts.entry(slot).or_default().extend(debtors));
        }
        all
    }
}
