//! Routing prefixes: `/region/cluster/key` addresses one cluster, `/region/*/key` a region and `/*/*/key` all.

use std::rc::Rc;

use cistern_protocol::Fault;
use cistern_servermap::hash::routing_hash;

use super::Routes;

/// The clusters that a key is meant for.
pub enum Audience {
    One(usize),
    Many(Vec<usize>),
}

impl Audience {
    pub fn clusters(self) -> Vec<usize> {
        match self {
            Self::One(cluster) => vec![cluster],
            Self::Many(clusters) => clusters,
        }
    }
}

impl Routes {
    /// Splits a client's key into its audience and the key that is stored.
    #[inline]
    pub fn address<'k>(&self, home: Option<usize>, key: &'k [u8]) -> Result<(Audience, &'k [u8]), Fault> {
        match self.split(home, key) {
            None => Ok((Audience::One(home.ok_or(Fault::NoPool)?), key)),
            Some([region, cluster, key]) => Ok((self.audience(region, cluster).ok_or(Fault::UnknownRoute)?, key)),
        }
    }

    #[inline]
    fn split<'k>(&self, home: Option<usize>, key: &'k [u8]) -> Option<[&'k [u8]; 3]> {
        self.map.split_prefix(key).filter(|_| home.is_none_or(|home| !self.map.clusters[home].literal_keys))
    }

    #[inline]
    pub fn has_prefix(&self, home: usize, key: &[u8]) -> bool {
        self.split(Some(home), key).is_some()
    }

    /// The key that is stored.
    #[inline]
    pub fn without_prefix<'k>(&self, home: Option<usize>, key: &'k [u8]) -> &'k [u8] {
        self.split(home, key).map_or(key, |[_, _, key]| key)
    }

    /// The answer to `cistern route`: a line for each slot that may hold the key.
    pub fn describe(&self, home: Option<usize>, key: &[u8]) -> Result<String, Fault> {
        let (audience, key) = self.address(home, key)?;
        let mut lines = String::new();
        for cluster in audience.clusters() {
            let path = self.path(cluster, key, routing_hash(key));
            let primary = path.serving.ok_or(Fault::NoPool)?.primary();
            for slot in path.chain() {
                let role = if Rc::ptr_eq(slot, primary) { "primary" } else { "copy" };
                lines +=
                    &format!("ROUTE cluster={} {} role={role}\r\n", self.map.clusters[cluster].name, slot.describe());
            }
        }
        Ok(lines + "END\r\n")
    }

    fn audience(&self, region: &[u8], cluster: &[u8]) -> Option<Audience> {
        let fits = |pattern: &[u8], name: &str| pattern == b"*" || pattern == name.as_bytes();
        let clusters = self.map.clusters.iter().enumerate();
        let found: Vec<_> =
            clusters.filter(|(_, c)| fits(region, &c.region) && fits(cluster, &c.name)).map(|(at, _)| at).collect();
        let first = *found.first()?;
        Some(if cluster == b"*" { Audience::Many(found) } else { Audience::One(first) })
    }
}
