//! Consistent hashing: each server owns points on a circle, and a key goes to the owner of a point next to its hash.

use sha1::{Digest, Sha1};

use crate::family::Family;
use crate::hash::{Hash, md5_words};
use crate::{Hashing, Server};

/// What a server of average weight gets, so a ring's size does not depend on the weights.
const POINTS_PER_SERVER: u32 = 160;
/// What it gets under libmemcached's consistent distribution with no weights.
const UNWEIGHTED_LIBMEMCACHED_POINTS: u32 = 100;
/// ketama cuts each MD5 digest into four points.
const DIGESTS_PER_SERVER: u32 = POINTS_PER_SERVER / 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ring {
    /// Each point and its server. Sorted, never empty, and with no point twice.
    points: Vec<(u32, u32)>,
    /// Dalli takes the point at or before the hash, and the others the one at or after it.
    looks_back: bool,
}

impl Ring {
    /// `order` is the client's order of the servers, which decides who owns a point that two of them have.
    pub fn new(hashing: &Hashing, servers: &[Server], labels: &[String], order: &[usize]) -> Self {
        let total = servers.iter().map(|server| u64::from(server.weight)).sum();
        let mut points = Vec::new();
        for &at in order {
            let share = Share { weight: servers[at].weight, total, servers: servers.len() as u64 };
            points.extend(points_of(hashing, &labels[at], &share).into_iter().map(|point| (point, at as u32)));
        }
        // The first owner of a point keeps it here. With these two clients, the last does.
        if matches!(hashing.family, Family::SpymemcachedKetama | Family::Dalli) {
            points.reverse();
        }
        points.sort_by_key(|(point, _)| *point);
        points.dedup_by_key(|(point, _)| *point);
        Self { points, looks_back: hashing.family == Family::Dalli }
    }

    pub fn server_of(&self, hash: u32) -> usize {
        let at = if self.looks_back {
            self.points.partition_point(|(point, _)| *point <= hash) + self.points.len() - 1
        } else {
            self.points.partition_point(|(point, _)| *point < hash)
        };
        self.points[at % self.points.len()].1 as usize
    }

    pub fn renumber(&mut self, numbers: &[usize]) {
        self.points.iter_mut().for_each(|(_, server)| *server = numbers[*server as usize] as u32);
    }
}

/// One server's part of the list's weight.
struct Share {
    weight: u32,
    total: u64,
    servers: u64,
}

impl Share {
    fn list_has_weights(&self) -> bool {
        self.total != self.servers
    }

    /// The clients work in single precision, and so give 39 and not 40 at some list sizes, even with equal weights.
    fn ketama_digests(&self) -> u32 {
        (self.weight as f32 / self.total as f32 * POINTS_PER_SERVER as f32 / 4.0 * self.servers as f32) as u32
    }

    fn dalli_points(&self) -> u32 {
        ((self.servers * u64::from(POINTS_PER_SERVER) * u64::from(self.weight)) as f64 / self.total as f64) as u32
    }
}

fn points_of(hashing: &Hashing, label: &str, share: &Share) -> Vec<u32> {
    let numbered = |count: u32| (0..count).map(|number| format!("{label}-{number}"));
    let ketama = |digests| numbered(digests).flat_map(|text| md5_words(text.as_bytes())).collect();
    let by_key_hash = |points| numbered(points).map(|text| hashing.hash.of(text.as_bytes()) as u32).collect();
    match hashing.family {
        Family::Dalli => (0..share.dalli_points()).map(|number| sha1_point(&format!("{label}:{number}"))).collect(),
        // One weight above 1 switches either client to ketama's points, and leaves its key hash as it was.
        _ if share.list_has_weights() => ketama(share.ketama_digests()),
        Family::LibmemcachedConsistent => by_key_hash(UNWEIGHTED_LIBMEMCACHED_POINTS),
        Family::SpymemcachedKetama if hashing.hash == Hash::Md5 => ketama(DIGESTS_PER_SERVER),
        Family::SpymemcachedKetama => by_key_hash(POINTS_PER_SERVER),
        _ => ketama(share.ketama_digests()),
    }
}

fn sha1_point(text: &str) -> u32 {
    let digest = Sha1::digest(text);
    u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])
}
