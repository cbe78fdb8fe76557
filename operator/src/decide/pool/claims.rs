//! Two pools that want the same keys. The one that has them keeps them, and else the older gets them.

use cistern_crds::{Pool, PoolType};
use kube::ResourceExt;

use crate::model::{Resources, scope_of};

pub struct Conflict {
    /// Whether the other pool prevails.
    pub lost: bool,
    pub message: String,
}

/// Stands for a gutter's claim. No prefix has a space in it.
const GUTTER: &str = "the gutter";

fn claims(pool: &Pool, prefixes: Option<&Vec<String>>) -> Vec<String> {
    match prefixes {
        Some(_) if pool.spec.kind == PoolType::Gutter => vec![GUTTER.to_owned()],
        prefixes => prefixes.cloned().unwrap_or_default(),
    }
}

fn wanted(pool: &Pool) -> Vec<String> {
    claims(pool, pool.metadata.deletion_timestamp.is_none().then(|| pool.spec.claims()).as_ref())
}

fn held(pool: &Pool) -> Vec<String> {
    let Some(status) = &pool.status else { return Vec::new() };
    let coming = status.change.as_ref().and_then(|change| change.prefixes.as_ref());
    [claims(pool, status.prefixes.as_ref()), claims(pool, coming)].concat()
}

/// The pool's worst conflict.
pub fn conflict(resources: &Resources, pool: &Pool) -> Option<Conflict> {
    let overlaps = |other: &&Pool| {
        let regional = [pool, other].iter().any(|pool| pool.spec.kind == PoolType::Regional);
        other.metadata.name != pool.metadata.name && (regional || scope_of(other) == scope_of(pool))
    };
    let seniority = |pool: &Pool| (pool.creation_timestamp(), pool.name_any());
    let (mine, mut conflicts) = (held(pool), Vec::new());
    for other in resources.pools_in(resources.region_of(pool)).filter(overlaps) {
        let (theirs, their_wishes) = (held(other), wanted(other));
        for claim in wanted(pool).iter().filter(|claim| theirs.contains(claim) || their_wishes.contains(claim)) {
            let lost = !mine.contains(claim) && (theirs.contains(claim) || seniority(other) < seniority(pool));
            let (keeper, loser) =
                if lost { (other.name_any(), pool.name_any()) } else { (pool.name_any(), other.name_any()) };
            let what = match claim.as_str() {
                GUTTER => "to be the gutter".to_owned(),
                "" => "to be the wildcard pool".to_owned(),
                prefix => format!("the prefix {prefix:?}"),
            };
            conflicts.push(Conflict {
                lost,
                message: format!("Pools {keeper} and {loser} both claim {what}. {keeper} keeps it."),
            });
        }
    }
    conflicts.into_iter().max_by_key(|conflict| conflict.lost)
}
