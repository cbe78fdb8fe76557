//! Server lists, and the hosts file that makes their names resolve.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Command;

use cistern_hashings::Server;
use tempfile::NamedTempFile;

#[derive(Clone)]
pub struct Fleet {
    /// Each server as its clients are given it, and where that is.
    pub members: Vec<(Server, SocketAddr)>,
}

impl Fleet {
    /// `IP` in an entry stands for a new loopback address.
    pub fn of(entries: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let member = |entry: &str| {
            let server: Server = entry.replace("IP", &own_address().to_string()).parse().unwrap();
            let place = SocketAddr::new(address_of(server.host()), server.port());
            (server, place)
        };
        Self { members: entries.into_iter().map(|entry| member(entry.as_ref())).collect() }
    }

    /// By host names and by addresses, on the default port and on another. No list is in sorted order.
    pub fn four_ways() -> [Self; 4] {
        ["cache-N.test:11211", "cache-N.test:11311", "IP:11211", "IP:11311"]
            .map(|pattern| Self::of([10, 9, 100, 2, 31].map(|number| pattern.replace('N', &number.to_string()))))
    }

    /// The four ways in one list.
    pub fn mixed() -> Self {
        Self::of(["cache-10.test:11211", "IP:11311", "cache-9.test:11311", "IP:11211", "b.test:11211"])
    }

    /// Only for clients that do not connect.
    pub fn ipv6() -> Self {
        Self::of(["[fd00::a]:11211", "[fd00::10]:11311", "[fd00::9:b]:11211"])
    }

    /// At 25 servers, single precision gives each 39 digests and not 40.
    pub fn numbered(count: usize) -> Self {
        Self::of((0..count).map(|number| format!("cache-{number}.test:11211")))
    }

    /// Two servers that have a point of ketama's ring in common, in both orders.
    pub fn with_a_shared_ketama_point() -> [Self; 2] {
        Self::both_orders("cache-16.test:11211", "cache-624.test:11211")
    }

    pub fn both_orders(one: &str, another: &str) -> [Self; 2] {
        [Self::of([one, another]), Self::of([another, one])]
    }

    pub fn weighted(mut self, weights: &[u32]) -> Self {
        self.members.iter_mut().zip(weights.iter().cycle()).for_each(|((server, _), weight)| server.weight = *weight);
        self
    }

    pub fn named(mut self, name: impl Fn(usize, &Server, SocketAddr) -> Option<String>) -> Self {
        for (at, (server, place)) in self.members.iter_mut().enumerate() {
            server.name = name(at, server, *place);
        }
        self
    }

    /// The list for Cistern.
    pub fn servers(&self) -> Vec<String> {
        self.members.iter().map(|(server, _)| server.to_string()).collect()
    }

    /// The list for a client that has no server names.
    pub fn unnamed(&self) -> String {
        self.clone().named(|_, _, _| None).servers().join(" ")
    }
}

/// A loopback address that is all but sure to be unused, so that port 11211 is free on it while other tests run.
fn own_address() -> IpAddr {
    Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255)).into()
}

/// A name keeps its address within a test, since one hosts file may serve several of its fleets.
fn address_of(host: &str) -> IpAddr {
    thread_local!(static KNOWN: RefCell<HashMap<String, IpAddr>> = RefCell::default());
    let of_name = |_| KNOWN.with_borrow_mut(|known| *known.entry(host.to_owned()).or_insert_with(own_address));
    host.parse().unwrap_or_else(of_name)
}

/// Makes the fleets' host names resolve for one command, for as long as the returned file is kept.
pub fn resolve<'a>(command: &mut Command, fleets: impl IntoIterator<Item = &'a Fleet>) -> NamedTempFile {
    let members = fleets.into_iter().flat_map(|fleet| &fleet.members);
    let named = members.filter(|(server, _)| server.host().parse::<IpAddr>().is_err());
    let hosts = NamedTempFile::new().unwrap();
    let lines: BTreeSet<_> = named.map(|(server, place)| format!("{} {}\n", place.ip(), server.host())).collect();
    fs::write(&hosts, String::from_iter(lines)).unwrap();
    command.env("LD_PRELOAD", "libnss_wrapper.so").env("NSS_WRAPPER_HOSTS", hosts.path());
    hosts
}
