//! The slots that hold a cluster's items: one copy of each share, in every layout that reads may reach. No gutter's are
//! among them.

use std::collections::BTreeSet;
use std::rc::Rc;

use cistern_servermap::Phase;

use crate::core::route::{Pool, Prefixes, Routes, Share, Slot, Table};

#[derive(Default)]
pub struct Holders {
    /// The primary of each share under each prefix, in layouts that keys move from before those that they move to.
    layouts: Vec<Vec<Holding>>,
}

struct Holding {
    prefix: Box<[u8]>,
    primaries: Vec<Rc<Slot>>,
}

/// Equal if every key is looked for in the same slots.
impl PartialEq for Holding {
    fn eq(&self, other: &Self) -> bool {
        self.prefix == other.prefix && self.primaries.iter().map(Rc::as_ptr).eq(other.primaries.iter().map(Rc::as_ptr))
    }
}

impl PartialEq for Holders {
    fn eq(&self, other: &Self) -> bool {
        self.layouts == other.layouts
    }
}

impl Holders {
    /// There are none if the map has no such cluster.
    pub fn of(routes: &Routes, cluster: &str) -> Self {
        let Some(cluster) = routes.cluster_named(cluster).map(|at| &routes.clusters[at]) else {
            return Self::default();
        };
        let mut layouts = in_use(&cluster.table);
        if let Some((sibling, phase)) = cluster.handover {
            // The sibling goes on serving the keys that the cluster has no pool for.
            let takes_all = layouts.iter().all(|layout| layout.iter().any(|(prefix, _)| prefix.is_empty()));
            let phase = if takes_all { phase } else { phase.min(Phase::Copying) };
            layouts = moving(in_use(&routes.clusters[sibling].table), layouts, phase);
        }
        let holdings = |layout: &Prefixes| {
            let holding = |prefix: &[u8], pool: &Pool| Holding {
                prefix: prefix.into(),
                primaries: pool
                    .shares
                    .iter()
                    .map(|copies| Share { pool, copies, borrowed: false }.primary().clone())
                    .collect(),
            };
            let pools =
                layout.iter().flat_map(|(prefix, pool)| with_fleet(pool).into_iter().map(move |it| (prefix, it)));
            pools.map(|(prefix, pool)| holding(prefix, pool)).collect()
        };
        Self { layouts: layouts.into_iter().map(holdings).collect() }
    }

    /// Each slot once.
    pub fn slots(&self) -> Vec<Rc<Slot>> {
        let (all, mut seen) = (self.layouts.iter().flatten().flat_map(|it| &it.primaries), BTreeSet::new());
        all.filter(|slot| seen.insert(Rc::as_ptr(slot))).cloned().collect()
    }
}

fn in_use(table: &Table) -> Vec<&Prefixes> {
    match &table.after {
        Some((phase, after)) => moving(vec![&table.before], vec![after], *phase),
        None => vec![&table.before],
    }
}

/// The pool, the old servers that it is adopting, or both.
fn with_fleet(pool: &Pool) -> Vec<&Pool> {
    let Some(adoption) = &pool.adoption else { return vec![pool] };
    let [source, destination] = adoption.direct(vec![pool], vec![&adoption.fleet]);
    moving(source, destination, adoption.phase)
}

fn moving<'a, T>(source: Vec<&'a T>, destination: Vec<&'a T>, phase: Phase) -> Vec<&'a T> {
    match phase {
        Phase::Source | Phase::Announced => source,
        Phase::Copying => [source, destination].concat(),
        Phase::Moved => destination,
    }
}
