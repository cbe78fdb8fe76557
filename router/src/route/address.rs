//! Routing prefixes: `/region/cluster/key` addresses one cluster, `/region/*/key` a region and `/*/*/key` all.

use cistern_protocol::Fault;

use super::Routes;

/// The clusters that a key is meant for.
pub enum Audience {
    One(usize),
    Many(Vec<usize>),
}

impl Routes {
    /// Splits a client's key into its audience and the key that is stored.
    #[inline]
    pub fn address<'k>(&self, home: Option<usize>, key: &'k [u8]) -> Result<(Audience, &'k [u8]), Fault> {
        match split(key) {
            None => Ok((Audience::One(home.ok_or(Fault::NoPool)?), key)),
            Some((region, cluster, key)) => Ok((self.audience(region, cluster).ok_or(Fault::UnknownRoute)?, key)),
        }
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

#[inline]
fn split(key: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let mut parts = key.strip_prefix(b"/")?.splitn(3, |byte| *byte == b'/').filter(|part| !part.is_empty());
    Some((parts.next()?, parts.next()?, parts.next()?))
}

/// The key that is stored.
#[inline]
pub fn without_prefix(key: &[u8]) -> &[u8] {
    split(key).map_or(key, |(_, _, key)| key)
}
