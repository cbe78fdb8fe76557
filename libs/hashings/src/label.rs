//! A server's label: the exact text that a client hashes or sorts for it.

use std::net::{IpAddr, Ipv6Addr};

use crate::family::Family;
use crate::server::{self, Server};
use crate::{Error, Hashing};

/// libmemcached and twemproxy leave this port out of a label.
const DEFAULT_PORT: u16 = 11211;

pub(crate) fn label(hashing: &Hashing, server: &Server) -> Result<String, Error> {
    let known_as = || known_as(hashing, server);
    Ok(match hashing.family {
        Family::TwemproxyKetama | Family::TwemproxyModula => {
            server.name.clone().unwrap_or_else(|| without_default_port((server.host(), server.port())))
        }
        Family::LibmemcachedKetama | Family::LibmemcachedConsistent => without_default_port(known_as()?),
        Family::SpymemcachedKetama if hashing.libmemcached_names => without_default_port(known_as()?),
        Family::SpymemcachedKetama => as_java_prints(hashing, server)?,
        Family::Pymemcache | Family::Dalli => known_as().map(|(host, port)| format!("{host}:{port}"))?,
        Family::Jump => known_as().map(|(host, port)| server::join(host, port))?,
        // These look only at a server's place in the list.
        Family::LibmemcachedModulo | Family::SpymemcachedModulo | Family::Gomemcache => server.address.clone(),
    })
}

pub(crate) fn without_default_port((host, port): (&str, u16)) -> String {
    if port == DEFAULT_PORT { host.to_owned() } else { format!("{host}:{port}") }
}

/// The host and port that the clients were given. A name with no port has the address's.
fn known_as<'a>(hashing: &Hashing, server: &'a Server) -> Result<(&'a str, u16), Error> {
    let Some(name) = &server.name else { return Ok((server.host(), server.port())) };
    let (host, port) = if name.parse::<Ipv6Addr>().is_ok() { (name.as_str(), None) } else { server::split(name) };
    match port.map_or(Some(server.port()), server::port) {
        Some(port) if server::is_host(host) => Ok((host, port)),
        _ => Err(Error(format!(
            "{} cannot use the name of \"{server}\": write the HOST or HOST:PORT that the clients know it by",
            hashing.family.name()
        ))),
    }
}

/// spymemcached hashes a socket address as Java prints it: `HOST/IP:PORT`, or `IP:PORT` if it was given an address.
fn as_java_prints(hashing: &Hashing, server: &Server) -> Result<String, Error> {
    let unresolved = |host: &str, port: u16| {
        let example = Server { name: Some(format!("{host}/IP:{port}")), ..server.clone() };
        Error(format!(
            "spymemcached-ketama hashes a host name with the IP address that the clients resolve it to: \
             in place of \"{server}\", write \"{example}\" with that IP"
        ))
    };
    if let Some(name) = &server.name
        && let Some((host, address)) = name.split_once('/')
    {
        let ip = address.rsplit_once(':').filter(|(_, port)| server::port(port).is_some()).map(|(ip, _)| ip);
        // Taken as written, because Java's versions differ in whether they put brackets round an IPv6 address.
        return match ip.map(|ip| ip.trim_matches(['[', ']']).parse::<IpAddr>()) {
            Some(Ok(_)) => Ok(name.trim_start_matches('/').to_owned()),
            _ => Err(unresolved(host, server.port())),
        };
    }
    let (host, port) = known_as(hashing, server)?;
    host.parse().map(|ip| java_address(ip, port)).map_err(|_| unresolved(host, port))
}

/// Java 14 and later put an IPv6 address in brackets. No version shortens it.
pub(crate) fn java_address(ip: IpAddr, port: u16) -> String {
    match ip {
        IpAddr::V4(ip) => format!("{ip}:{port}"),
        IpAddr::V6(ip) => format!("[{}]:{port}", ip.segments().map(|segment| format!("{segment:x}")).join(":")),
    }
}

/// The servers' places in the list, in the order into which the client sorts them.
pub(crate) fn client_order(family: Family, labels: &[String]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..labels.len()).collect();
    match family {
        Family::TwemproxyKetama | Family::TwemproxyModula => order.sort_by_key(|at| (labels[*at].len(), &labels[*at])),
        Family::Jump => order.sort_by_cached_key(|at| natural_key(&labels[*at])),
        _ => {}
    }
    order
}

/// Sorts runs of digits by their value, so that `cache-9` comes before `cache-10`.
fn natural_key(label: &str) -> Vec<(&[u8], u64)> {
    let runs = label.as_bytes().chunk_by(|left, right| left.is_ascii_digit() == right.is_ascii_digit());
    let number = |run| str::from_utf8(run).ok()?.parse::<u64>().ok();
    // Against text, a number sorts as any digit would.
    runs.map(|run| number(run).map_or((run, 0), |number| (&b"0"[..], number))).collect()
}
