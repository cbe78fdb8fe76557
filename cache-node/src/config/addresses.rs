//! Where to listen, from `-l`, `-p`, `-U` and `-s`.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result, bail, ensure};
use cistern_process::listen::{self, Families};

use super::{Config, values};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Off,
    /// The kernel chooses.
    Any,
    Number(u16),
}

impl Port {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(match values::within(-1, i32::from(u16::MAX))(text)? {
            -1 => Self::Any,
            0 => Self::Off,
            number => Self::Number(number as u16),
        })
    }

    fn to_bind(self) -> Option<u16> {
        match self {
            Self::Off => None,
            Self::Any => Some(0),
            Self::Number(number) => Some(number),
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => out.write_str("0"),
            Self::Any => out.write_str("-1"),
            Self::Number(number) => write!(out, "{number}"),
        }
    }
}

/// What a listener's clients may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    Auto,
    Ascii,
    Binary,
}

impl Protocol {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(match text.trim_ascii_start() {
            "auto" | "negotiating" => Self::Auto,
            "ascii" => Self::Ascii,
            "binary" => Self::Binary,
            _ => bail!("the protocol must be auto, ascii or binary"),
        })
    }
}

#[derive(Clone, Copy)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub families: Families,
    pub protocol: Protocol,
}

impl Config {
    pub fn tcp_port(&self) -> Port {
        match (self.port, self.udp_port()) {
            _ if self.unix_socket.is_some() => Port::Off,
            (Some(port), _) => port,
            (None, Port::Off) => Port::Number(11211),
            (None, udp) => udp,
        }
    }

    pub fn udp_port(&self) -> Port {
        if self.unix_socket.is_some() { Port::Off } else { self.udp_port }
    }

    pub(crate) fn tcp_endpoints(&self) -> Result<Vec<Endpoint>> {
        if self.unix_socket.is_some() { Ok(Vec::new()) } else { self.endpoints(self.tcp_port()) }
    }

    pub(crate) fn udp_endpoints(&self) -> Result<Vec<Endpoint>> {
        if self.udp_port() == Port::Off { Ok(Vec::new()) } else { self.endpoints(self.udp_port()) }
    }

    /// The listening addresses, with `port` for those that name none.
    fn endpoints(&self, port: Port) -> Result<Vec<Endpoint>> {
        let entries = self.listen.iter().flat_map(|list| list.split([',', ';'])).map(str::trim_ascii);
        let mut entries: Vec<_> = entries.filter(|entry| !entry.is_empty()).collect();
        // An empty value may be a variable that was not set, and must not open the node to every network.
        ensure!(self.listen.is_empty() || !entries.is_empty(), "-l names no address");
        if entries.is_empty() {
            entries.push("*");
        }
        let mut endpoints = Vec::new();
        for entry in entries {
            endpoints
                .extend(resolve(entry, port, self.protocol).with_context(|| format!("-l {entry} is not an address"))?);
        }
        endpoints.sort_by_key(|endpoint| endpoint.address);
        endpoints.dedup_by_key(|endpoint| endpoint.address);
        Ok(endpoints)
    }
}

/// Reads `HOST[:PORT]`, after any `tag[NAME]:` and `proto[NAME]:`. A tag means something only to memcached's proxy.
fn resolve(mut entry: &str, port: Port, mut protocol: Protocol) -> Result<Vec<Endpoint>> {
    ensure!(
        !["notls:", "btls:", "mtls:"].iter().any(|prefix| entry.starts_with(prefix)),
        "its prefix needs -Z, which is refused: use --tls-cert, or cistern-router --tls-cert"
    );
    loop {
        if let Some((name, rest)) = label(entry, "proto") {
            (protocol, entry) = (Protocol::parse(name)?, rest);
        } else if let Some((_, rest)) = label(entry, "tag") {
            entry = rest;
        } else {
            break;
        }
    }
    let (host, port) = match entry.rsplit_once(':') {
        // A bare IPv6 address has several colons, and no port.
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            ensure!(port.parse::<i32>().is_ok(), "its port is not a number");
            (host, Port::parse(port)?)
        }
        _ => (entry, port),
    };
    let Some(port) = port.to_bind() else { return Ok(Vec::new()) };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    // As in memcached, `-l ::` means IPv6 alone.
    let (addresses, families) = match host.parse::<IpAddr>() {
        Ok(ip) => (vec![SocketAddr::new(ip, port)], Families::OwnOnly),
        Err(_) if host == "*" => (vec![listen::every_interface(port)], Families::Both),
        Err(_) => ((host, port).to_socket_addrs()?.collect(), Families::OwnOnly),
    };
    Ok(addresses.into_iter().map(|address| Endpoint { address, families, protocol }).collect())
}

/// Splits `KIND[NAME]:REST`, or `KIND_NAME_:REST`, which needs no quotes in a shell.
fn label<'a>(entry: &'a str, kind: &str) -> Option<(&'a str, &'a str)> {
    let rest = entry.strip_prefix(kind)?;
    rest.strip_prefix('[').and_then(|rest| rest.split_once("]:")).or_else(|| rest.strip_prefix('_')?.split_once("_:"))
}
