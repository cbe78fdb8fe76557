//! The command line.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use cistern_process::{listen, size};
use cistern_servermap::{Cluster, Layout, Pool, Scope, ServerMap, Slot, etcd, timing};
use clap::{ArgGroup, Parser, value_parser};

use crate::core::Settings;

/// The cluster and the region of a router that runs from `--nodes`.
const STANDALONE: &str = "local";
/// The default for `--buffer-size` is the first, and the second for each thread.
const BUFFERS: [usize; 2] = [128 << 20, 64 << 20];
const LONGEST_TIME: Duration = Duration::from_secs(24 * 60 * 60);

/// A memcached-compatible router. It takes its nodes from --nodes, or from the operator's map in --etcd.
#[derive(Clone, Debug, Parser)]
#[command(name = "cistern-router", version, group = ArgGroup::new("source").args(["nodes", "endpoints"]).required(true))]
pub struct Config {
    /// Where clients connect: HOST:PORT, or :PORT for every interface
    #[arg(long, value_name = "ADDR", value_parser = listen::parse_address)]
    pub listen: SocketAddr,
    /// Serve /healthz, /readyz and /metrics here
    #[arg(long, value_name = "ADDR", value_parser = listen::parse_address)]
    pub admin: Option<SocketAddr>,
    #[command(flatten)]
    pub tuning: Tuning,
    /// Log each connection
    #[arg(short, long)]
    pub verbose: bool,

    /// Cache nodes as HOST:PORT, separated by commas. Their order decides where keys go
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = check_node, help_heading = "Standalone")]
    pub nodes: Vec<String>,
    /// Nodes that stand in for failed ones
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = check_node, conflicts_with = "endpoints",
          help_heading = "Standalone")]
    pub gutter: Vec<String>,
    /// The longest TTL in the gutter
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration, conflicts_with = "endpoints",
          help_heading = "Standalone")]
    pub gutter_ttl: Duration,
    /// Take a lease for a client that misses, and make other readers wait for its set
    #[arg(long, conflicts_with = "endpoints", help_heading = "Standalone")]
    pub transparent_leases: bool,
    /// How long those readers wait. Keep it under the clients' time-out
    #[arg(long, value_name = "TIME", default_value = "70ms", value_parser = parse_duration, conflicts_with = "endpoints",
          help_heading = "Standalone")]
    pub lease_wait: Duration,
    /// Under transparent leases, only a delete drops a set that follows a miss. For clients that pool connections
    #[arg(long, conflicts_with = "endpoints", help_heading = "Standalone")]
    pub last_set_wins: bool,
    /// Keys mean only themselves: /region/cluster/ is no routing prefix, and |#| does not end what is hashed
    #[arg(long, conflicts_with = "endpoints", help_heading = "Standalone")]
    pub literal_keys: bool,
    /// Largest item, which should match the nodes' -I
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = size::parse_item_limit,
          conflicts_with = "endpoints", help_heading = "Standalone")]
    pub max_item_size: usize,

    #[command(flatten, next_help_heading = "With the operator")]
    pub etcd: etcd::Options,
    /// The namespace of the FrontendCluster
    #[arg(long, required_unless_present = "nodes", conflicts_with = "nodes")]
    pub namespace: Option<String>,
    /// The FrontendCluster to serve
    #[arg(long, required_unless_present = "nodes", conflicts_with = "nodes")]
    pub cluster: Option<String>,
    /// What to call this router in etcd
    #[arg(long, env = "HOSTNAME", default_value = "router")]
    pub name: String,
    /// Where the clients of a sibling that is out of service connect
    #[arg(long, value_name = "ADDR", value_parser = listen::parse_address, conflicts_with = "nodes")]
    pub guest_listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, Parser)]
pub struct Tuning {
    /// Worker threads
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    pub threads: u16,
    /// A node that answers nothing for this long has failed
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = positive_duration)]
    pub timeout: Duration,
    /// Every request is answered within this time [default: 2s, or twice --timeout if that is more]
    #[arg(long, value_name = "TIME", value_parser = positive_duration)]
    pub deadline: Option<Duration>,
    /// Most client connections at one time
    #[arg(long, value_name = "COUNT", default_value_t = 16384, value_parser = value_parser!(u64).range(1..))]
    pub max_connections: u64,
    /// Most requests that one connection has outstanding, over all nodes
    #[arg(long, value_name = "COUNT", default_value_t = 512, value_parser = value_parser!(u16).range(1..=4096))]
    pub max_window: u16,
    /// Bytes of missed keys that a thread keeps. A node that is owed more is emptied when it returns
    #[arg(long, value_name = "SIZE", default_value = "32m", value_parser = size::parse_item_limit)]
    pub spool_size: usize,
    /// Memory for requests and replies, over all connections [default: 128m, and 64m for each thread]
    #[arg(long, value_name = "SIZE", value_parser = size::parse_item_limit)]
    pub buffer_size: Option<usize>,
    /// Never pass invalidations through other routers, or theirs through this one. Keys then never appear in etcd
    #[arg(long)]
    pub disable_errands: bool,
    /// Connect to nodes from this address, on a machine that has several
    #[arg(long, value_name = "IP")]
    pub source_ip: Option<IpAddr>,
    /// The router's zone. It reads a Replicated pool's copy there, and counts the bytes that go elsewhere
    #[arg(long, value_name = "NAME")]
    pub zone: Option<String>,
    /// A file that names the zone, or will soon
    #[arg(long, value_name = "FILE", env = "CISTERN_ZONE_FILE")]
    pub zone_file: Option<PathBuf>,
    /// Refuse flush_all
    #[arg(long)]
    pub disable_flush_all: bool,
    /// At SIGTERM, keep accepting connections for this long, while load balancers catch up
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    pub drain_delay: Duration,
    /// Then wait at most this long for requests to finish and debts to be paid
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub drain_timeout: Duration,
    #[command(flatten)]
    pub security: SecurityFiles,
}

#[derive(Clone, Debug, clap::Args)]
pub struct SecurityFiles {
    /// Serve clients only over TLS, with this PEM certificate
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "Security")]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = "Security")]
    pub tls_key: Option<PathBuf>,
    /// Ask clients for one of the passwords in this file, which has one on each line
    #[arg(long, value_name = "FILE", help_heading = "Security")]
    pub password_file: Option<PathBuf>,
    /// Reach nodes over mutual TLS. These PEM certificates must vouch for each as cistern-node
    #[arg(long, value_name = "FILE", requires_all = ["node_cert", "node_key"], help_heading = "Security")]
    pub node_ca: Option<PathBuf>,
    /// The certificate to show to nodes, in PEM
    #[arg(long, value_name = "FILE", requires = "node_ca", help_heading = "Security")]
    pub node_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "node_ca", help_heading = "Security")]
    pub node_key: Option<PathBuf>,
    /// A folder with a subfolder for each Pool's adopt.tlsSecret, which has that Secret's files
    #[arg(long, value_name = "DIR", help_heading = "Security")]
    pub adopt_secrets: Option<PathBuf>,
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    if duration > LONGEST_TIME { Err("must be at most 24h".into()) } else { Ok(duration) }
}

fn positive_duration(text: &str) -> Result<Duration, String> {
    let duration = parse_duration(text)?;
    if duration.is_zero() { Err("must be above zero".into()) } else { Ok(duration) }
}

fn check_node(text: &str) -> Result<String, String> {
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0) => {
            Ok(text.trim().into())
        }
        _ => Err("expected HOST:PORT".into()),
    }
}

impl Tuning {
    /// `managed` says that the router follows etcd.
    pub fn settings(&self, managed: bool) -> Result<Settings> {
        let deadline = self.deadline.unwrap_or(timing::default_deadline(self.timeout));
        timing::check_deadline(self.timeout, deadline)
            .map_err(|why| anyhow!("raise --deadline or lower --timeout: {why}"))?;
        let threads = usize::from(self.threads);
        Ok(Settings {
            threads,
            timeout: self.timeout,
            deadline,
            max_connections: self.max_connections,
            max_window: self.max_window.into(),
            spool_size: self.spool_size,
            buffer_size: self.buffer_size.unwrap_or(BUFFERS[0] + BUFFERS[1] * threads) / threads,
            disable_flush_all: self.disable_flush_all,
            managed,
            errands: managed && !self.disable_errands,
        })
    }
}

impl Config {
    pub fn cluster_name(&self) -> &str {
        self.cluster.as_deref().unwrap_or(STANDALONE)
    }

    /// The map that `--nodes` and `--gutter` describe.
    pub fn standalone_map(&self) -> Result<ServerMap> {
        let mut seen = std::collections::HashSet::new();
        for node in self.nodes.iter().chain(&self.gutter) {
            ensure!(seen.insert(node), "{node} is listed twice in --nodes and --gutter");
        }
        ensure!(self.gutter_ttl.as_secs() > 0, "--gutter-ttl must be at least 1s");
        let pool = |name: &str, nodes: &[String], prefixes| {
            let slot = |(number, node): (u32, &String)| Slot {
                number,
                address: Some(node.clone()),
                up: true,
                ..Slot::default()
            };
            let layout = Layout { prefixes, slots: (0..).zip(nodes).map(slot).collect() };
            let scope = Scope::Cluster(STANDALONE.to_owned());
            Pool {
                literal_keys: self.literal_keys,
                ..Pool::plain(name.to_owned(), scope, self.max_item_size as u32, layout)
            }
        };
        let lease_wait_ms = self.transparent_leases.then_some(self.lease_wait.as_millis() as u32);
        let mut pools = vec![Pool {
            lease_wait_ms,
            last_set_wins: self.last_set_wins,
            ..pool("main", &self.nodes, vec![String::new()])
        }];
        if !self.gutter.is_empty() {
            pools.push(Pool {
                gutter_ttl: Some(self.gutter_ttl.as_secs() as u32),
                ..pool("gutter", &self.gutter, vec![])
            });
        }
        let cluster = Cluster {
            name: STANDALONE.to_owned(),
            region: STANDALONE.to_owned(),
            literal_keys: self.literal_keys,
            ..Cluster::default()
        };
        Ok(ServerMap { epoch: 1, ..ServerMap::of(vec![cluster], pools) })
    }
}
