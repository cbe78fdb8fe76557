//! `cistern adopt`: reads memcached servers that are running, and prints manifests that take over from them.
//!
//! `fleet` asks the servers (each through `ask`, `sample` and `wire`), `judge` works out their clients' hashing from
//! the `evidence`, `size` shapes the pools, and `manifest` and `findings` write the two outputs.

mod ask;
mod evidence;
mod findings;
mod fleet;
mod judge;
mod manifest;
mod sample;
mod size;
mod stats;
mod wire;

use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cistern_hashings::{Hashing, Server};
use clap::value_parser;

use crate::{harmless, manifests, print};
use findings::Findings;
use fleet::Member;
use manifest::Manifests;
use wire::{Fault, Tls};

const DEFAULT_PORT: u16 = 11211;
/// The Pool CRD's bound.
const MAX_SERVERS: usize = 500;
/// A resource's name can have 40 characters, and a pool's is the cluster's and `-gutter`.
const MAX_NAME: usize = 33;

#[derive(clap::Args)]
pub struct Options {
    /// The old servers as the clients list them, each as HOST[:PORT[:WEIGHT]][ NAME], or else the address of one proxy
    #[arg(long, value_name = "SERVER,...", value_delimiter = ',', required = true)]
    servers: Vec<String>,
    /// How the clients choose a key's server [default: worked out from the servers' keys]
    #[arg(long, value_name = "NAME")]
    hashing: Option<Hashing>,
    /// The name of the FrontendCluster and its Service, and the start of the pools' names
    #[arg(long, default_value = "cache", value_parser = parse_name)]
    name: String,
    /// The name of the Region [default: region-1]
    #[arg(long, value_name = "NAME")]
    region: Option<String>,
    /// How many nodes the pool has [default: as many as there are servers]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..=size::MAX_NODES))]
    nodes: Option<u64>,
    /// Each node's memory, such as 4Gi [default: enough to hold what the servers can]
    #[arg(long, value_name = "SIZE", value_parser = size::parse_memory)]
    memory: Option<u64>,
    #[arg(from_global)]
    namespace: Option<String>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_ca: Option<PathBuf>,
    /// A certificate, for servers that ask for one
    #[arg(long, value_name = "FILE", requires_all = ["tls_ca", "tls_key"], help_heading = "TLS")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = "TLS")]
    tls_key: Option<PathBuf>,
    /// The name in the servers' certificates [default: each one's host]
    #[arg(long, value_name = "NAME", requires = "tls_ca", help_heading = "TLS")]
    tls_server_name: Option<String>,
}

fn parse_name(name: &str) -> Result<String, String> {
    let is_valid = name.len() <= MAX_NAME
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && manifests::fits_dns_label(name);
    let advice = || format!("give up to {MAX_NAME} lower-case letters, digits and dashes, and start with a letter");
    is_valid.then(|| name.to_owned()).ok_or_else(advice)
}

pub async fn run(options: Options) -> Result<()> {
    let identity = options.tls_cert.as_deref().zip(options.tls_key.as_deref());
    let tls = options.tls_ca.as_ref().map(|ca| Tls::load(ca, identity, options.tls_server_name.clone())).transpose()?;
    let fleet = fleet::survey(parse_servers(&options.servers)?, tls).await?;

    let findings = &mut Findings::new();
    findings.list_servers(&fleet);
    check_answers(&fleet, options.hashing.is_some(), findings)?;
    let verdict = judge::judge(&fleet, options.hashing.as_ref(), findings)?;
    findings.list_limits(&fleet);
    let tls_secret = options.tls_ca.is_some().then(|| format!("{}-adopt-tls", options.name));
    let text = Manifests {
        name: &options.name,
        namespace: options.namespace.as_deref(),
        region: options.region.as_deref(),
        keys: fleet.iter().flat_map(Member::keys).map(Vec::as_slice).collect(),
        shape: size::main_pool(&fleet, options.nodes, options.memory, findings),
        servers: &verdict.servers,
        hashing: verdict.hashing.as_deref(),
        tls_secret: tls_secret.as_deref(),
        tls_server_name: options.tls_server_name.as_deref(),
        assumes_ttl: fleet.iter().any(|member| member.answers.as_ref().is_ok_and(|answers| !answers.has_meta)),
    }
    .render();
    manifests::parse(&[("the manifests".to_owned(), text.clone().into_bytes())])?;
    if let Some(name) = &tls_secret {
        findings.note(format!("Routers need the TLS files. Before you apply: {}", create_secret(name, &options)));
    }
    print(&text)
}

fn parse_servers(entries: &[String]) -> Result<Vec<Server>> {
    // A list that comes from a file has a line for each server.
    let entries = Vec::from_iter(entries.iter().flat_map(|it| it.lines()).map(str::trim).filter(|it| !it.is_empty()));
    ensure!((1..=MAX_SERVERS).contains(&entries.len()), "--servers: give from 1 to {MAX_SERVERS} servers");
    if let [only] = entries[..] {
        ensure!(
            !only.contains(char::is_whitespace),
            "--servers: separate servers with commas. One alone needs no name"
        );
    }
    let parse = |entry: &&str| {
        let mut words = Vec::from_iter(entry.split_whitespace().map(str::to_owned));
        if words[0].parse::<Ipv6Addr>().is_ok() {
            bail!("--servers: {entry}: put an IPv6 address in brackets, as in [::1]:{DEFAULT_PORT}");
        } else if !words[0].contains(':') || words[0].ends_with(']') {
            words[0] += &format!(":{DEFAULT_PORT}");
        }
        words.join(" ").parse().context("--servers")
    };
    entries.iter().map(parse).collect()
}

/// Without `--hashing`, every server's keys are needed to work it out. With it, routers must only be able to use them.
fn check_answers(fleet: &[Member], has_hashing: bool, findings: &mut Findings) -> Result<()> {
    let (mut errors, mut hashing_would_help) = (Vec::new(), fleet.len() > 1);
    for Member { server, answers, .. } in fleet {
        let (problem, is_fatal) = match answers {
            Err(fault) => (fault.to_string(), matches!(fault, Fault::Unusable(_))),
            Ok(_) if fleet.len() == 1 => continue,
            Ok(answers) if answers.is_proxy() => {
                ("is a proxy, which lists no keys. Give one proxy alone, or the servers behind it".to_owned(), false)
            }
            Ok(answers) => match answers.sample.trouble.as_ref().filter(|_| answers.sample.keys.is_empty()) {
                Some(cause) => (format!("cannot list its keys: {cause}"), false),
                None => continue,
            },
        };
        let line = harmless(&format!("{} {problem}", server.address));
        hashing_would_help &= !is_fatal;
        if has_hashing && !is_fatal { findings.warn(line) } else { errors.push(line) }
    }
    if errors.is_empty() {
        return Ok(());
    }
    let advice = "The hashing cannot be worked out without every server's keys. If you know it, give --hashing.";
    errors.extend(hashing_would_help.then(|| advice.to_owned()));
    Err(anyhow!(errors.join("\n")))
}

fn create_secret(name: &str, options: &Options) -> String {
    let files = [("ca.crt", &options.tls_ca), ("tls.crt", &options.tls_cert), ("tls.key", &options.tls_key)];
    let flag = |key, file: &Path| format!("--from-file={key}={}", file.display());
    let flags = files.into_iter().filter_map(|(key, file)| Some(flag(key, file.as_ref()?)));
    let words = options.namespace.iter().map(|namespace| format!("--namespace={namespace}")).chain(flags);
    words.fold(format!("kubectl create secret generic {name}"), |command, word| {
        let is_plain = word.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_=./".contains(letter));
        format!("{command} {}", if is_plain { word } else { format!("'{}'", word.replace('\'', r"'\''")) })
    })
}
