//! The command line: every flag of memcached 1.6, in every spelling that it takes, and a few of Cistern's own.
//!
//! The flags here are honoured. Those in `foreign` are taken without effect or refused, and `extended` reads `-o`.

mod addresses;
mod extended;
mod foreign;
mod values;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cistern_process::listen;
use cistern_servermap::timing::DEFAULT_LINGER;
use clap::{Arg, ArgAction, Parser, value_parser};

use crate::store::Settings;
use crate::store::geometry::MAX_MEMORY;
pub(crate) use addresses::Endpoint;
pub use addresses::{Port, Protocol};
use extended::Extended;
use foreign::Foreign;

const MAX_THREADS: u16 = 1024;

// An alias is an abbreviation that memcached takes, and that one of Cistern's own flags would make ambiguous.
/// A memcached-compatible cache node.
#[derive(Clone, Debug, Parser)]
#[command(name = "cistern-node", version, args_override_self = true, infer_long_args = true, mut_args = as_getopt)]
pub struct Config {
    /// Addresses to listen on, as HOST or HOST:PORT, separated by commas [default: every interface]
    #[arg(short = 'l', long, value_name = "ADDR", value_parser = values::text)]
    pub listen: Vec<String>,
    /// TCP port, 0 for none, or -1 for any [default: the UDP port, or 11211]
    #[arg(short = 'p', long, value_parser = Port::parse)]
    port: Option<Port>,
    /// UDP port for gets, or 0 for none
    #[arg(short = 'U', long, value_name = "PORT", default_value = "0", value_parser = Port::parse)]
    udp_port: Port,
    /// Listen on this Unix socket, and not on the network
    #[arg(short = 's', long, value_name = "FILE", value_parser = values::path())]
    pub unix_socket: Option<PathBuf>,
    /// The socket's permissions, in octal
    #[arg(short = 'a', long, value_name = "MODE", default_value = "700", value_parser = values::mode)]
    pub unix_mask: u32,
    /// Most connections that wait to be accepted
    #[arg(short = 'b', long, value_name = "COUNT", default_value = "4096",
          value_parser = values::within(i32::MIN, i32::MAX))]
    pub listen_backlog: i32,
    /// Speak only ascii, only binary, or either: auto
    #[arg(short = 'B', long, value_name = "NAME", default_value = "auto", value_parser = Protocol::parse)]
    pub protocol: Protocol,
    /// Worker threads
    #[arg(short = 't', long, alias = "t", default_value = "4", value_parser = values::within(1, MAX_THREADS))]
    pub threads: u16,
    /// Memory for items and index, in MiB
    #[arg(short = 'm', long, value_name = "MIB", default_value = "64", value_parser = values::text)]
    memory_limit: String,
    /// When the memory is full, refuse writes and evict nothing
    #[arg(short = 'M', long)]
    pub disable_evictions: bool,
    /// Keep the cache out of swap
    #[arg(short = 'k', long)]
    pub lock_memory: bool,
    /// Most connections at one time
    #[arg(short = 'c', long, aliases = ["c", "co", "con"], value_name = "COUNT", default_value = "1024",
          value_parser = values::within(1, u32::MAX))]
    pub conn_limit: u32,
    /// Largest item, from 1k to 1g and at most half the memory
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1m", value_parser = values::text)]
    max_item_size: String,
    /// Keep the cache in this file, best on a tmpfs, and leave it there for the next process at SIGTERM
    #[arg(short = 'e', long, value_name = "FILE", value_parser = values::path())]
    pub memory_file: Option<PathBuf>,
    /// At SIGTERM, go on serving for this long, or until `cistern leave`, so that the items can be copied [default: 0]
    #[arg(long, value_name = "SECONDS", env = "CISTERN_LINGER_SECONDS")]
    pub linger_seconds: Option<u32>,
    /// When started as root, become this user
    #[arg(short = 'u', long, value_parser = values::text)]
    pub user: Option<String>,
    /// Go into the background once serving
    #[arg(short = 'd', long)]
    pub daemon: bool,
    /// Keep the process id in this file
    #[arg(short = 'P', long, value_name = "FILE", value_parser = values::path())]
    pub pidfile: Option<PathBuf>,
    /// Raise the limit on core files as far as it goes
    #[arg(short = 'r', long)]
    pub enable_coredumps: bool,
    /// Obey the shutdown command
    #[arg(short = 'A', long)]
    pub enable_shutdown: bool,
    /// Refuse flush_all, except from a router
    #[arg(short = 'F', long)]
    pub disable_flush_all: bool,
    /// Refuse the commands that list keys
    #[arg(short = 'X', long)]
    pub disable_dumping: bool,
    /// Start with `stats detail` on, and end a key's prefix at this character and not at a colon
    #[arg(short = 'D', value_name = "CHAR", value_parser = values::first_byte)]
    pub prefix_delimiter: Option<u8>,
    /// memcached's extended options, separated by commas. idle_timeout=SECONDS and sock_cookie_id=MARK have effect
    #[arg(short = 'o', long, value_name = "OPTIONS", value_parser = Extended::parse)]
    extended: Vec<Extended>,
    /// Log each connection. Also --verbose
    #[arg(short = 'v', action = ArgAction::Count)]
    v: u8,
    // It may have a value, which means nothing, and so cannot be counted with the short form.
    #[arg(long, hide = true, num_args = 0..=1, require_equals = true, default_missing_value = "")]
    verbose: Vec<String>,
    /// Print the licence
    #[arg(short = 'i', long)]
    pub license: bool,
    /// Seconds for which a lease stands
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    pub lease_seconds: u64,
    /// Seconds for which lease readers see a deleted value, or 0 for none. With -M the default is 0
    #[arg(long, value_name = "SECONDS", default_value_t = 10, default_value_if("disable_evictions", "true", "0"),
          value_parser = value_parser!(u64).range(0..=3600))]
    pub stale_seconds: u64,
    /// Serve /healthz, /readyz, /metrics and /hot-keys on HOST:PORT or :PORT
    #[arg(long, value_name = "ADDR", value_parser = listen::parse_address)]
    pub admin: Option<SocketAddr>,
    /// Ask for a token from this file before `cistern reset`, `retain`, `drop` and `leave`, and `shutdown`
    #[arg(long, value_name = "FILE")]
    pub control_token_file: Option<PathBuf>,
    /// Serve items only over mutual TLS, with this PEM certificate for the name cistern-node
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "tls_client_ca"])]
    pub tls_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// The certificates that vouch for routers, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_client_ca: Option<PathBuf>,
    #[command(flatten)]
    foreign: Foreign,
}

/// getopt gives one of memcached's flags the next argument, even if that starts with a hyphen.
fn as_getopt(flag: Arg) -> Arg {
    let takes_value = flag.get_short().is_some() && flag.get_action().takes_values();
    flag.allow_hyphen_values(takes_value)
}

impl Config {
    /// Reads this process's arguments, or exits with the help or an error.
    pub fn from_command_line() -> Self {
        // clap reads `-m=64` as `-m 64`, and would lose this delimiter.
        Self::parse_from(std::env::args_os().map(|word| if word == "-D=" { OsString::from("-D==") } else { word }))
    }

    /// Fails if the node cannot run safely with these flags. It opens nothing.
    pub fn check(&self) -> Result<()> {
        self.foreign.check()?;
        self.store_settings().map(drop)
    }

    /// A line for each thing on the command line that does not do what its author may expect.
    pub fn remarks(&self) -> Vec<String> {
        let mut remarks = self.foreign.remarks();
        remarks.extend(extended::remarks(&self.extended));
        if let (mebibytes, unit @ [_, ..]) = values::leading_number(self.memory_limit.as_bytes(), 10)
            && !matches!(unit.trim_ascii().first(), None | Some(b'm' | b'M'))
        {
            remarks.push(format!("-m {} means {mebibytes} MiB, as it does to memcached", self.memory_limit));
        }
        remarks
    }

    pub fn verbosity(&self) -> u32 {
        u32::from(self.v) + self.verbose.len() as u32
    }

    pub fn idle_timeout(&self) -> Option<Duration> {
        let seconds = extended::last_number(&self.extended, "idle_timeout")?;
        (seconds > 0).then(|| Duration::from_secs(seconds.min(u32::MAX.into()).unsigned_abs()))
    }

    /// The mark that a firewall sees on the node's packets.
    pub fn socket_mark(&self) -> Option<u32> {
        extended::last_number(&self.extended, "sock_cookie_id")?.try_into().ok().filter(|mark| *mark != 0)
    }

    pub fn linger(&self) -> Duration {
        // A pod that an operator of release 0.1.0 made cannot be given the setting, and is known by this flag.
        let is_managed = self.control_token_file.as_deref() == Some("/run/credentials/node-token".as_ref());
        let usual = if is_managed { DEFAULT_LINGER } else { Duration::ZERO };
        self.linger_seconds.map_or(usual, |seconds| Duration::from_secs(seconds.into()))
    }

    /// `-m` and `-I` are judged here, since memcached judges only the last of each.
    pub fn store_settings(&self) -> Result<Settings> {
        let (memory_limit, max_item_size) = (&self.memory_limit, &self.max_item_size);
        let mebibytes = values::within(1, (MAX_MEMORY >> 20) as u32)(memory_limit);
        let memory =
            (mebibytes.with_context(|| format!("--memory-limit (-m) cannot be {memory_limit}"))? as usize) << 20;
        let item_limit = values::item_size(max_item_size)
            .with_context(|| format!("--max-item-size (-I) cannot be {max_item_size}"))?;
        ensure!(
            item_limit <= memory / 2,
            "the largest item (-I {max_item_size}) cannot be over half the memory ({} MiB): raise -m or lower -I",
            memory >> 20
        );
        let (lease, stale) = (Duration::from_secs(self.lease_seconds), Duration::from_secs(self.stale_seconds));
        Ok(Settings { memory, item_limit, lease, stale, evicts: !self.disable_evictions })
    }
}
