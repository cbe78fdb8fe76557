//! The sampled keys, and how well a hashing accounts for where they are.

use std::collections::BTreeSet;

use cistern_hashings::{Candidate, Error, Hashing, Placement, Seen, Server, rank};

use super::fleet::Member;

/// How many made-up keys two hashings are compared on.
const PROBES: usize = 20_000;

pub struct Evidence<'a> {
    pub fleet: &'a [Member],
    /// Each after the place in `fleet` of the server that holds it.
    pub keys: Vec<(usize, Vec<u8>)>,
}

/// A hashing and a list, tried on the sample through the same code that routers will use.
pub struct Fit {
    pub hashing: Hashing,
    pub placement: Placement,
    /// For each place in the list, the place in the fleet.
    members: Vec<usize>,
    /// For each sampled key, whether it is where the hashing puts it.
    pub explained: Vec<bool>,
}

impl Fit {
    pub fn share(&self) -> f64 {
        self.explained.iter().filter(|explained| **explained).count() as f64 / self.explained.len().max(1) as f64
    }

    /// How many sampled keys this explains and `other` does not.
    pub fn wins_over(&self, other: &Self) -> usize {
        self.explained.iter().zip(&other.explained).filter(|(own, other)| **own && !**other).count()
    }

    fn member_of(&self, key: &[u8]) -> usize {
        self.members[self.placement.server_of(key)]
    }
}

impl<'a> Evidence<'a> {
    pub fn of(fleet: &'a [Member]) -> Self {
        let held = |(place, member): (usize, &'a Member)| member.keys().iter().map(move |key| (place, key.clone()));
        Self { fleet, keys: fleet.iter().enumerate().flat_map(held).collect() }
    }

    /// The list as the user gave it.
    pub fn servers(&self) -> Vec<Server> {
        self.fleet.iter().map(|member| member.server.clone()).collect()
    }

    /// The best first.
    pub fn candidates(&self) -> Vec<Candidate> {
        let seen = |member: &Member| Seen { server: member.server.clone(), aliases: member.aliases() };
        rank(&Vec::from_iter(self.fleet.iter().map(seen)), &self.keys)
    }

    /// `servers` are the fleet's, in any order and under any names.
    pub fn fit(&self, hashing: Hashing, servers: Vec<Server>) -> Result<Fit, Error> {
        let place = |server: &Server| self.fleet.iter().position(|member| member.server.address == server.address);
        let members =
            servers.iter().map(|server| place(server).expect("a list has only the fleet's servers")).collect();
        let mut fit = Fit { placement: Placement::new(servers, &hashing)?, hashing, members, explained: Vec::new() };
        fit.explained = self.keys.iter().map(|(holder, key)| fit.member_of(key) == *holder).collect();
        Ok(fit)
    }

    /// The servers of whose keys most are not explained. In a large fleet, one of them hardly lowers the whole share.
    pub fn unexplained_servers(&self, fit: &Fit) -> Vec<&str> {
        let mut explained = vec![0; self.fleet.len()];
        self.keys.iter().zip(&fit.explained).for_each(|((holder, _), is)| explained[*holder] += usize::from(*is));
        let odd = self.fleet.iter().zip(explained).filter(|(member, count)| count * 2 < member.keys().len());
        odd.map(|(member, _)| member.server.address.as_str()).collect()
    }

    /// How many different texts a hashing hashes for the sample. All the keys with one hash tag say no more than one.
    pub fn distinct_under(&self, hashing: &Hashing) -> usize {
        BTreeSet::from_iter(self.keys.iter().map(|(_, key)| hashing.tag_or_key(key))).len()
    }

    /// The share of keys that two hashings would place differently, among keys like the sampled ones. Those are made by
    /// putting a number into each, anywhere after the start that all have, which may be the clients' prefix.
    pub fn disagreement(&self, one: &Fit, other: &Fit) -> f64 {
        let keys = || self.keys.iter().map(|(_, key)| key);
        let first = keys().next().map_or(&[][..], Vec::as_slice);
        let shared = keys().map(|key| key.iter().zip(first).take_while(|(a, b)| a == b).count()).min().unwrap_or(0);
        let differs = |(key, number): &(&Vec<u8>, usize)| {
            let (start, end) = key.split_at(shared + number % (key.len() - shared + 1));
            let probe = [start, number.to_string().as_bytes(), end].concat();
            one.member_of(&probe) != other.member_of(&probe)
        };
        keys().cycle().zip(0..PROBES).filter(differs).count() as f64 / PROBES as f64
    }
}
