//! twemproxy, through real connections.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use cistern_harness::{Process, eventually, free_address, tool};
use tempfile::NamedTempFile;

use crate::client::Trial;
use crate::fleet::{Fleet, resolve};
use crate::keys::KEYS;
use crate::listeners::observe;

const HASHES: &str = "one_at_a_time md5 crc16 crc32 crc32a fnv1_64 fnv1a_64 fnv1_32 fnv1a_32 hsieh murmur jenkins";

/// The trial's settings are the pool's lines of YAML, with `;` between.
fn get_every_key(trial: &Trial) {
    let (listen, stats) = (free_address(), free_address());
    let mut yaml = format!("pool:\n  listen: {listen}\n  {}\n  servers:\n", trial.settings.replace("; ", "\n  "));
    for (server, _) in &trial.fleet.members {
        yaml += &format!("    - {}:{} {}\n", server.address, server.weight, server.name.as_deref().unwrap_or(""));
    }
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, yaml).unwrap();
    let mut command = Command::new(tool("nutcracker"));
    command.arg("-c").arg(file.path()).args(["-a", &stats.ip().to_string(), "-s", &stats.port().to_string()]);
    let _hosts = resolve(&mut command, [&trial.fleet]);
    let _proxy = Process::spawn(&mut command);
    let mut stream = &eventually("twemproxy listens", || TcpStream::connect(listen).ok());
    stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    let mut replies = BufReader::new(stream).lines();
    for keys in KEYS.chunks(500) {
        stream.write_all(format!("get {}\r\n", keys.join(" ")).as_bytes()).unwrap();
        assert_eq!(replies.next().unwrap().unwrap(), "END");
    }
}

fn assert_matches(trials: impl IntoIterator<Item = Trial>) {
    for trial in trials {
        trial.assert_none_misplaced(&observe(&trial, || get_every_key(&trial)));
    }
}

fn both_distributions(settings: &str, options: &str, fleet: Fleet) -> [Trial; 2] {
    ["ketama", "modula"].map(|name| {
        Trial::new(&format!("distribution: {name}{settings}"), &format!("twemproxy-{name}{options}"), fleet.clone())
    })
}

#[test]
fn twemproxy_is_matched_by_names_and_addresses_on_both_ports() {
    assert_matches(Fleet::four_ways().into_iter().flat_map(|fleet| both_distributions("", "", fleet)));
}

#[test]
fn twemproxy_is_matched_with_each_of_its_hashes() {
    let trials = |hash| both_distributions(&format!("; hash: {hash}"), &format!(",hash={hash}"), Fleet::mixed());
    assert_matches(HASHES.split(' ').flat_map(trials));
}

#[test]
fn twemproxy_is_matched_with_server_names_weights_and_hash_tags() {
    let named = || Fleet::mixed().named(|at, _, _| Some(["z", "shard10", "shard9", "a:11211", "é"][at].to_owned()));
    assert_matches(both_distributions("", "", named()));
    assert_matches(both_distributions("", "", Fleet::mixed().weighted(&[1, 7, 2, 1000, 300])));
    assert_matches(both_distributions("; hash_tag: \"{}\"", ",tag={}", named().weighted(&[3, 1, 2])));
    assert_matches(both_distributions("; hash_tag: $$; hash: murmur", ",hash=murmur,tag=$$", Fleet::mixed()));
}

#[test]
fn twemproxy_is_matched_where_it_rounds_down_and_where_servers_share_a_point() {
    let fleets = Fleet::with_a_shared_ketama_point().into_iter().chain([Fleet::numbered(25)]);
    assert_matches(Trial::each("hash: md5", "twemproxy-ketama,hash=md5", fleets));
}
