//! `cistern dev`: the operator's rounds on one machine. `follow` reads the manifests, `store` stands in for the API
//! server, `nodes` are child processes in place of pods, and `routers` are threads of this process.

mod follow;
pub mod node;
mod nodes;
mod output;
mod plan;
mod routers;
mod store;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cistern_operator::decide::{automatic_warmups, decide, is_true};
use cistern_operator::derive::{chores, map, routers_name};
use cistern_operator::model::{EtcdView, Notice, Observed, Resources, Rollout, now};
use cistern_operator::nodes::{Chores, Prober, Question};
use cistern_operator::web::topology::Topology;
use cistern_operator::web::{self, Board};
use cistern_process::{admin, listen, signal};
use cistern_servermap::ServerMap;
use kube::ResourceExt;
use tokio::sync::{Notify, watch};

use crate::tree;
use follow::Follower;
use nodes::Nodes;
use output::Output;
use plan::Plan;
use routers::Routers;

const STARTING_TICK: Duration = Duration::from_millis(5);
const TICK: Duration = Duration::from_millis(100);
/// The start-up output waits at most this long for routers to reach old servers, so that it shows how that went.
const FIRST_CONTACT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Options {
    /// Files or folders of manifests. Changes to them take effect [default: a built-in example]
    #[arg(short = 'f', long = "filename", value_name = "FILE", num_args = 1..)]
    files: Vec<PathBuf>,
    /// Where the first cluster listens. Each further one takes the next port, if that is free
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:11211", value_parser = listen::parse_address)]
    listen: SocketAddr,
    /// Serve the dashboard here
    #[arg(long, value_name = "ADDR", value_parser = listen::parse_address)]
    admin: Option<SocketAddr>,
    /// A folder with a subfolder for each Secret that an `adopt.tlsSecret` names, such as DIR/NAME/ca.crt
    #[arg(long, value_name = "DIR")]
    secrets: Option<PathBuf>,
}

struct Machine {
    namespace: String,
    plan: watch::Receiver<Plan>,
    resources: Resources,
    map: Arc<ServerMap>,
    nodes: Nodes,
    routers: Routers,
    prober: Prober,
    chores: Chores,
    board: Arc<Board>,
    output: Output,
}

pub async fn run(options: Options) -> Result<()> {
    let stop = signal::termination()?;
    listen::raise_open_file_limit();
    if let Some(folder) = &options.secrets {
        ensure!(folder.is_dir(), "--secrets: {} is not a folder", folder.display());
    }
    let output = Output::start()?;
    let plan = Follower::start(&options.files, options.secrets.clone(), output.clone())?;
    let Plan { namespace, resources, clusters } = plan.borrow().clone();
    if resources.regions.iter().any(|region| !region.spec.databases.is_empty()) {
        eprintln!(
            "note: `dev` starts no invalidators. Run cistern-invalidator with --router for each cluster's address."
        );
    }

    let (board, changed) = (Arc::new(Board::default()), Arc::new(Notify::new()));
    board.begin(true);
    let routers = Routers::bind(&clusters, options.listen, options.secrets)?;
    let dashboard = options.admin.map(listen::tcp).transpose()?;
    let dashboard_address = dashboard.as_ref().map(|listener| listener.local_addr()).transpose()?;
    dashboard.map(|listener| admin::spawn(listener, web::routes(board.clone()))).transpose()?;
    let (prober, chores) = (Prober::new(Question::Contents, changed.clone()), Chores::new(changed, None));
    let (resources, map, nodes) = (Resources::default(), Arc::default(), Nodes::new()?);
    let mut machine = Machine { namespace, plan, resources, map, nodes, routers, prober, chores, board, output };
    tokio::select! {
        failed = machine.run(dashboard_address) => failed,
        // The nodes end as they are dropped, and nothing is on disk.
        () = stop => Ok(()),
    }
}

fn is_reaching_old_servers(pool: &cistern_crds::Pool) -> bool {
    pool.spec.adopt.is_some() && !pool.status.as_ref().is_some_and(|status| is_true(&status.conditions, "Ready"))
}

impl Machine {
    async fn run(&mut self, dashboard: Option<SocketAddr>) -> Result<()> {
        // Clients that connect meanwhile wait in the listeners' queues.
        let placed = |pool: &cistern_crds::Pool| pool.status.as_ref().is_some_and(|status| status.prefixes.is_some());
        self.round();
        while !self.resources.pools.iter().all(|pool| placed(pool) || self.resources.is_paused(pool)) {
            self.nodes.ensure_none_failed()?;
            tokio::time::sleep(STARTING_TICK).await;
            self.round();
        }
        self.routers.start(&self.resources, &self.map)?;
        let (mut notices, started) = (self.round(), Instant::now());
        while self.resources.pools.iter().any(is_reaching_old_servers) && started.elapsed() < FIRST_CONTACT {
            tokio::time::sleep(STARTING_TICK).await;
            notices.extend(self.round());
        }
        self.board.set_watching();
        self.output.write(self.greeting(dashboard));
        loop {
            for notice in notices {
                let pod = notice.pod.as_deref().filter(|_| notice.reason == "SlotUp");
                self.output.tell(&notice, pod.and_then(|pod| self.nodes.process_id(pod)));
            }
            tokio::time::sleep(TICK).await;
            notices = self.round();
        }
    }

    fn greeting(&self, dashboard: Option<SocketAddr>) -> String {
        // The tree ends a slot's line with its reason, so the process id goes there.
        let mut shown = self.shown();
        for slot in shown.pools.iter_mut().filter_map(|pool| pool.status.as_mut()).flat_map(|status| &mut status.slots)
        {
            let process = self.nodes.process_id(&slot.pod).map(|id| format!("pid {id}"));
            slot.reason = process.into_iter().chain(slot.reason.take()).reduce(|left, right| left + "  " + &right);
        }
        let mut text = tree::render(&Topology::of(&shown));
        text.extend(self.routers.addresses().map(|(cluster, address)| format!("{cluster} is ready on {address}\n")));
        text.extend(dashboard.map(|address| format!("The dashboard is on http://{address}/\n")));
        text + "Press Ctrl-C to stop.\n"
    }

    fn round(&mut self) -> Vec<Notice> {
        let started = Instant::now();
        store::apply(&mut self.resources, &self.plan.borrow().resources);
        let pods = self.nodes.views();
        let all_ready = |cluster: &cistern_crds::FrontendCluster| {
            let replicas = cluster.spec.routers.replicas;
            (routers_name(cluster), Rollout { replicas, ready: replicas, settled: true })
        };
        let etcd = EtcdView {
            current: true,
            map: Some(self.map.clone()),
            live: self.routers.live(),
            age: Duration::MAX,
            ..EtcdView::default()
        };
        let observed = Observed {
            now: now(),
            one_machine: true,
            health: self.prober.follow(&pods),
            rollouts: self.resources.clusters.iter().map(all_ready).collect(),
            etcd: Some(etcd),
            done: self.chores.done(),
            pods,
            ..Observed::default()
        };
        let decision = decide(&self.resources, &observed);
        self.resources = decision.resources;
        decision.notices.iter().for_each(|notice| self.board.add_notice(&self.namespace, notice.clone()));
        let (due, superseded) = automatic_warmups(&self.resources);
        self.resources.warmups.retain(|warmup| !superseded.contains(&warmup.name_any()));
        due.into_iter().for_each(|warmup| store::create(&mut self.resources.warmups, warmup));

        let map = map::server_map(&self.resources);
        if !map.same_routes(&self.map) {
            self.map = Arc::new(ServerMap { epoch: self.map.epoch + 1, ..map });
            self.routers.publish(&self.map);
        }
        self.nodes.follow(&self.resources, &observed);
        self.chores.follow(chores::wanted(&self.resources, &observed));
        self.board.show(&self.namespace, self.shown(), observed, started.elapsed());
        decision.notices
    }

    /// The resources, with this machine's addresses and its one router for each cluster.
    fn shown(&self) -> Resources {
        let mut resources = self.resources.clone();
        for (cluster, address) in self.routers.addresses() {
            let named = resources.clusters.iter_mut().filter(|found| found.name_any() == cluster);
            for status in named.filter_map(|cluster| cluster.status.as_mut()) {
                (status.endpoint, status.routers) = (Some(address.to_string()), Some("1".into()));
            }
        }
        resources
    }
}
