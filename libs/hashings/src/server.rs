//! One entry of a server list, in the syntax of twemproxy's configuration.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use crate::Error;

/// The longest name in DNS.
const MAX_HOST_BYTES: usize = 253;
/// Fits any `HOST:PORT`, and is short of the length at which twemproxy cuts what it hashes.
const MAX_NAME_BYTES: usize = 260;

/// One entry of the clients' server list, written `HOST:PORT[:WEIGHT][ NAME]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// `HOST:PORT`, to connect to. An IPv6 host is in brackets.
    pub address: String,
    /// At least 1, which it is if none is written.
    pub weight: u32,
    /// What the clients call this server, if not by its address.
    pub name: Option<String>,
}

impl Server {
    /// The address's host, with no brackets.
    pub fn host(&self) -> &str {
        split(&self.address).0
    }

    /// The address's port.
    pub fn port(&self) -> u16 {
        split(&self.address).1.and_then(port).unwrap_or_default()
    }
}

/// Parts a host from what follows its colon, and takes off its brackets.
pub(crate) fn split(text: &str) -> (&str, Option<&str>) {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, rest)) if rest.starts_with(':') => (host, Some(&rest[1..])),
        _ => text.split_once(':').map_or((text, None), |(host, rest)| (host, Some(rest))),
    }
}

/// `HOST:PORT`, with an IPv6 host in brackets.
pub(crate) fn join(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub(crate) fn port(text: &str) -> Option<u16> {
    positive(text)?.try_into().ok()
}

pub(crate) fn is_host(text: &str) -> bool {
    let is_name = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_name && (1..=MAX_HOST_BYTES).contains(&text.len())) || text.parse::<Ipv6Addr>().is_ok()
}

/// Takes no sign and no leading zero, which some clients would hash and others drop.
fn positive(text: &str) -> Option<u32> {
    text.parse().ok().filter(|_| !text.starts_with(['+', '0']))
}

impl FromStr for Server {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let wrong = |why: &str| Error(format!("the server {text:?} {why}: write HOST:PORT[:WEIGHT][ NAME]"));
        let mut words = text.split_ascii_whitespace();
        let (place, name) = (words.next().unwrap_or_default(), words.next());
        if words.next().is_some() {
            return Err(wrong("has more than one name"));
        }
        if name.is_some_and(|name| name.len() > MAX_NAME_BYTES || name.contains(char::is_control)) {
            return Err(wrong(&format!("needs a name of at most {MAX_NAME_BYTES} bytes, with no control characters")));
        }
        if place.contains("://") {
            return Err(wrong("is a URL"));
        } else if place.contains(',') {
            return Err(wrong("has a comma, and each server needs an entry of its own"));
        }
        let (host, numbers) = split(place);
        let bracketed = place.starts_with('[');
        if !is_host(host) || bracketed != host.contains(':') || (!bracketed && place.matches(':').count() > 2) {
            return Err(wrong("needs a host name, an IPv4 address, or an IPv6 address in brackets"));
        }
        let numbers = numbers.ok_or_else(|| wrong("has no port"))?;
        let (number, weight) = numbers.split_once(':').unwrap_or((numbers, "1"));
        let port = port(number).ok_or_else(|| wrong("needs a port from 1 to 65535"))?;
        let weight = positive(weight).ok_or_else(|| wrong(&format!("needs a weight from 1 to {}", u32::MAX)))?;
        Ok(Self { address: join(host, port), weight, name: name.map(str::to_owned) })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.address)?;
        if self.weight != 1 {
            write!(out, ":{}", self.weight)?;
        }
        self.name.iter().try_for_each(|name| write!(out, " {name}"))
    }
}
