//! Works out which hashing put a sample of keys where they are.
//!
//! `namings` lists the ways in which the clients may have written the list, and `trims` the tags and prefixes that the
//! keys suggest. Each mix of those and a hashing is a `trial`, for which `order` may recover the clients' order of the
//! servers. Every trial is scored on a few keys, the best on all, and those that are `alike` are merged.

mod alike;
mod namings;
mod order;
mod trial;
mod trims;

use std::cmp::Reverse;

use crate::family::Family;
use crate::trim::Trim;
use crate::{Hashing, Server};
use trial::{Outcome, Trial};

/// Enough keys to tell a hashing that explains most of the sample from one that does not.
const MIN_SCREENED_KEYS: usize = 256;
/// Recovering an order takes several keys from each server.
const SCREENED_KEYS_PER_SERVER: usize = 16;
/// Enough keys to pick the one right prefix, when no order has to be recovered with it.
const PREFIX_KEYS: usize = 64;
/// The most trials that are scored on the whole sample. One hashing's look-alikes and tags can number dozens.
const MAX_FINALISTS: usize = 128;
/// A trial that screens within this many percent of the best may yet beat it.
const CLOSE_PERCENT: usize = 5;
/// More would only list hashings that do no better than chance.
const MAX_CANDIDATES: usize = 10;

/// A server of the fleet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen {
    /// Its name and weight are tried, and so is the server without them.
    pub server: Server,
    /// Other hosts by which clients may know it, with no ports: its IP addresses, and shorter forms of its DNS name.
    pub aliases: Vec<String>,
}

/// A hashing, and how well it explains the sample.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidate {
    pub hashing: Hashing,
    /// In the order, and with the names and weights, under which it matched.
    pub servers: Vec<Server>,
    /// The part of the sample that it places right, from 0 to 1.
    pub share: f64,
}

/// A key, after the place in the list of the server that holds it.
type Held<'a> = (usize, &'a [u8]);

/// The hashings that best explain the sample, best first. Each entry of `sample` is an index into `servers`, and a key
/// that this server holds.
///
/// Two candidates always differ on some keys, so if the best two have the same share, the sample cannot tell which is
/// right. There are none if the sample is empty, or if [`crate::Placement`] would refuse the list under every hashing.
pub fn rank(servers: &[Seen], sample: &[(usize, Vec<u8>)]) -> Vec<Candidate> {
    if sample.is_empty() {
        return Vec::new();
    }
    let sample: Vec<Held> = sample.iter().map(|(server, key)| (*server, key.as_slice())).collect();
    let mut outcomes: Vec<Outcome> =
        finalists(servers, &sample).iter().flat_map(|(trial, trim)| trial.outcomes(trim, &sample)).collect();
    outcomes.sort_by_cached_key(|outcome| (Reverse(outcome.hits), outcome.intricacy()));

    let mut kept: Vec<Outcome> = Vec::new();
    for outcome in outcomes {
        if kept.len() < MAX_CANDIDATES && !kept.iter().any(|plainer| alike::covers(plainer, &outcome)) {
            kept.push(outcome);
        }
    }
    let candidate = |Outcome { hashing, servers, hits, .. }| Candidate {
        hashing,
        servers,
        share: hits as f64 / sample.len() as f64,
    };
    kept.into_iter().map(candidate).collect()
}

/// The trials that do best on a part of the sample.
fn finalists(servers: &[Seen], sample: &[Held]) -> Vec<(Trial, Trim)> {
    let screened = thinned(sample, MIN_SCREENED_KEYS.max(SCREENED_KEYS_PER_SERVER * servers.len()));
    let few = thinned(sample, PREFIX_KEYS);
    let (tags, prefixes) = (trims::tags(sample), trims::prefixes(&screened));
    let mut scored = Vec::new();
    for hashing in hashings() {
        let takes = |option| hashing.family.options().contains(&option);
        for trial in Trial::all(&hashing, servers) {
            let Some(table) = trial.table() else { continue };
            let score = |trim: &Trim| (Reverse(trial.hits(&table, trim, &screened)), trim.clone());
            let mut scores = vec![score(&Trim::Nothing)];
            scores.extend(tags.iter().filter(|_| takes("tag")).map(score));
            // A client has one prefix, so only the best can be it.
            let keys = if hashing.family.goes_by_list_order() { &screened } else { &few };
            let misses = |prefix: &&Trim| keys.len() - trial.hits(&table, prefix, keys);
            scores.extend(prefixes.iter().filter(|_| takes("prefix")).min_by_key(misses).map(score));
            scored.extend(scores.into_iter().map(|(hits, trim)| (hits, trial.clone(), trim)));
        }
        scored.sort_by_key(|(hits, _, trim)| (*hits, *trim != Trim::Nothing));
        scored.truncate(MAX_FINALISTS);
    }
    let best = scored.first().map_or(0, |(Reverse(hits), ..)| *hits);
    let close = scored.partition_point(|(Reverse(hits), ..)| hits * 100 >= best * (100 - CLOSE_PERCENT));
    scored.truncate(close + MAX_CANDIDATES);
    scored.into_iter().map(|(_, trial, trim)| (trial, trim)).collect()
}

/// Keys from all through the sample, which may be sorted by server.
fn thinned<'a>(sample: &[Held<'a>], most: usize) -> Vec<Held<'a>> {
    let count = most.min(sample.len());
    (0..count).map(|at| sample[at * sample.len() / count]).collect()
}

/// Every hashing with every option, tags and prefixes aside.
fn hashings() -> Vec<Hashing> {
    let mut all = Vec::new();
    for family in Family::ALL {
        for hash in family.hashes() {
            let plain = Hashing { hash, ..Hashing::plain(family) };
            all.push(plain.clone());
            match family {
                Family::SpymemcachedKetama => all.push(Hashing { libmemcached_names: true, ..plain }),
                Family::Pymemcache => all.push(Hashing { bytes_keys: true, ..plain }),
                _ => {}
            }
        }
    }
    all
}
