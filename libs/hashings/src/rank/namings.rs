//! The ways in which the clients may have written the server list.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use super::Seen;
use crate::family::Family;
use crate::label::{java_address, label, without_default_port};
use crate::server::join;
use crate::{Hashing, Server};

/// Each form multiplies the work. A Kubernetes pod has seven: five DNS names and two addresses.
const MAX_FORMS: usize = 10;

/// A kind of host. Clients are taken to know all of their servers by the same kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Form {
    Ipv4,
    Ipv6,
    Name { dots: usize },
}

/// The lists that the hashing tells apart, each in the order given, the plainest first.
pub fn namings(hashing: &Hashing, seen: &[Seen]) -> Vec<Vec<Server>> {
    let given: Vec<Server> = seen.iter().map(|seen| seen.server.clone()).collect();
    let named = |name: &dyn Fn(usize, u16) -> Option<String>| -> Vec<Server> {
        let rename = |(at, server): (usize, &Server)| {
            let [plain, renamed] = [None, name(at, server.port())].map(|name| Server { name, ..server.clone() });
            if label(hashing, &renamed) == label(hashing, &plain) { plain } else { renamed }
        };
        given.iter().enumerate().map(rename).collect()
    };
    let mut lists = vec![given.clone(), named(&|_, _| None)];
    let forms = hosts_by_form(seen);
    for hosts in &forms {
        match hashing.family {
            // Its server names are free text, and people often use the host, with its port or without.
            Family::TwemproxyKetama | Family::TwemproxyModula => lists.extend([
                named(&|at, port| Some(without_default_port((hosts[at], port)))),
                named(&|at, port| Some(join(hosts[at], port))),
                named(&|at, _| Some(hosts[at].to_owned())),
            ]),
            Family::SpymemcachedKetama if !hashing.libmemcached_names => lists.extend(forms.iter().map(|ips| {
                named(&|at, port| match (hosts[at].parse::<IpAddr>(), ips[at].parse()) {
                    (Err(_), Ok(ip)) => Some(format!("{}/{}", hosts[at], java_address(ip, port))),
                    _ => Some(join(hosts[at], port)),
                })
            })),
            _ => lists.push(named(&|at, port| Some(join(hosts[at], port)))),
        }
    }
    let mut tried = HashSet::new();
    lists.retain(|list| {
        let labels: Result<Vec<_>, _> = list.iter().map(|server| label(hashing, server)).collect();
        labels.is_ok_and(|labels| tried.insert(labels))
    });
    lists
}

/// For each form, each server's host of that form, or its own host if it has none.
fn hosts_by_form(seen: &[Seen]) -> Vec<Vec<&str>> {
    let known: Vec<_> = seen.iter().map(hosts_of).collect();
    let forms: BTreeSet<_> = known.iter().flat_map(BTreeMap::keys).collect();
    let hosts =
        |form| known.iter().zip(seen).map(|(hosts, seen)| *hosts.get(form).unwrap_or(&seen.server.host())).collect();
    let mut all: Vec<Vec<&str>> = forms.into_iter().take(MAX_FORMS).map(hosts).collect();
    // Names such as `cache-1` and `cache-2.eu` differ in form, but may be aliases of the same rank.
    let ranks = seen.iter().map(|seen| seen.aliases.len()).min().unwrap_or(0).min(MAX_FORMS);
    for rank in 0..ranks {
        let hosts = seen.iter().map(|seen| bare(&seen.aliases[rank])).collect();
        if !all.contains(&hosts) {
            all.push(hosts);
        }
    }
    all
}

/// A server's hosts, by how many of the same form come before each, and by form.
fn hosts_of(seen: &Seen) -> BTreeMap<(usize, Form), &str> {
    let mut hosts = BTreeMap::new();
    for host in [seen.server.host()].into_iter().chain(seen.aliases.iter().map(|alias| bare(alias))) {
        let form = match host.parse() {
            Ok(IpAddr::V4(_)) => Form::Ipv4,
            Ok(IpAddr::V6(_)) => Form::Ipv6,
            Err(_) => Form::Name { dots: host.matches('.').count() },
        };
        if !hosts.values().any(|known| *known == host) {
            hosts.insert((hosts.keys().filter(|(_, other)| *other == form).count(), form), host);
        }
    }
    hosts
}

fn bare(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}
