//! A server list under one hashing.

use std::collections::HashMap;

use crate::family::Family;
use crate::hash::Hash;
use crate::hashing::known_names;
use crate::label::{client_order, label};
use crate::rendezvous::Rendezvous;
use crate::ring::Ring;
use crate::slots::Slots;
use crate::trim::Trim;
use crate::{Error, Hashing, Server};

/// Keeps a ring under 1.3 MB, at 160 points of 8 bytes for each server.
pub const MAX_SERVERS: usize = 1000;

/// A server list under one hashing.
#[derive(Clone, Debug)]
pub struct Placement {
    servers: Vec<Server>,
    pub(crate) trim: Trim,
    pub(crate) table: Table,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    OneServer,
    Ring(Hash, Ring),
    Slots(Hash, Slots),
    Rendezvous(Rendezvous),
}

impl Placement {
    /// Reads a Pool's `adopt.servers` and `adopt.hashing`. One server needs no hashing.
    pub fn parse(servers: &[String], hashing: Option<&str>) -> Result<Self, Error> {
        let servers = servers.iter().map(|server| server.parse()).collect::<Result<Vec<Server>, _>>()?;
        let hashing = match hashing {
            Some(hashing) => hashing.parse()?,
            // Any hashing that takes any name and weight will do for one server.
            None if servers.len() < 2 => Hashing::plain(Family::TwemproxyModula),
            None => {
                let (count, known) = (servers.len(), known_names());
                return Err(Error(format!("{count} servers need a hashing: the known ones are {known}")));
            }
        };
        Self::new(servers, &hashing)
    }

    /// As [`Self::parse`], from parts that are already read.
    pub fn new(servers: Vec<Server>, hashing: &Hashing) -> Result<Self, Error> {
        check(&servers, hashing.family)?;
        let table = if servers.len() == 1 { Table::OneServer } else { Table::new(&servers, hashing)? };
        Ok(Self { servers, trim: hashing.trim.clone(), table })
    }

    /// The list, as given.
    pub fn servers(&self) -> &[Server] {
        &self.servers
    }

    /// The place in the list of the key's server. It does not allocate, and takes any bytes.
    pub fn server_of(&self, key: &[u8]) -> usize {
        self.table.server_of(self.trim.apply(key))
    }
}

impl Table {
    fn new(servers: &[Server], hashing: &Hashing) -> Result<Self, Error> {
        let family = hashing.family;
        let labels = servers.iter().map(|server| label(hashing, server)).collect::<Result<Vec<_>, _>>()?;
        if let Some([first, second]) = repeated(labels.iter().cloned()) {
            let (name, label, first, second) = (family.name(), &labels[first], &servers[first], &servers[second]);
            return Err(Error(format!("{name} would know both \"{first}\" and \"{second}\" as {label}")));
        }
        let order = client_order(family, &labels);
        Ok(if family == Family::Pymemcache {
            Self::Rendezvous(Rendezvous::new(&labels, hashing.bytes_keys))
        } else if family.goes_by_list_order() || family.goes_by_sorted_order() {
            Self::Slots(hashing.hash, Slots::new(servers, &order, family == Family::Jump))
        } else {
            Self::Ring(hashing.hash, Ring::new(hashing, servers, &labels, &order))
        })
    }

    /// Takes the part of a key that is hashed.
    pub fn server_of(&self, key: &[u8]) -> usize {
        match self {
            Self::OneServer => 0,
            Self::Ring(hash, ring) => ring.server_of(hash.of(key) as u32),
            Self::Slots(hash, slots) => slots.server_of(hash.of(key)),
            Self::Rendezvous(rendezvous) => rendezvous.server_of(key),
        }
    }

    /// Makes it answer `numbers[place]` where it answered `place`, so that tables of reordered lists can be compared.
    pub fn renumber(&mut self, numbers: &[usize]) {
        match self {
            Self::OneServer => {}
            Self::Ring(_, ring) => ring.renumber(numbers),
            Self::Slots(_, slots) => slots.renumber(numbers),
            Self::Rendezvous(rendezvous) => rendezvous.renumber(numbers),
        }
    }
}

fn check(servers: &[Server], family: Family) -> Result<(), Error> {
    if !(1..=MAX_SERVERS).contains(&servers.len()) {
        return Err(Error(format!(
            "the list needs at least one server and at most {MAX_SERVERS}, not {}",
            servers.len()
        )));
    }
    if let Some([first, _]) = repeated(servers.iter().map(|server| server.address.to_ascii_lowercase())) {
        return Err(Error(format!("the server {} is listed twice", servers[first].address)));
    }
    for server in servers {
        // The fields are public, so this server may never have been through the parser.
        server.to_string().parse::<Server>()?;
        if server.weight != 1 && !family.has_weights() {
            return Err(Error(format!("{} ignores weights: remove the weight from \"{server}\"", family.name())));
        }
    }
    Ok(())
}

/// The places of the first two texts that are the same.
fn repeated(texts: impl Iterator<Item = String>) -> Option<[usize; 2]> {
    let mut places = HashMap::new();
    texts.enumerate().find_map(|(at, text)| Some([places.insert(text, at)?, at]))
}
