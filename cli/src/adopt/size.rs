//! Sizes the new pools from the old servers.

use cistern_crds::Size;

use super::ask::Answers;
use super::findings::Findings;
use super::fleet::Member;

const KI: u64 = 1 << 10;
const MI: u64 = 1 << 20;
// The Pool CRD's bounds.
const MEMORY: (u64, u64) = (8 * MI, 1 << 40);
const ITEM: (u64, u64) = (KI, 1 << 30);
pub const MAX_NODES: u64 = 1000;
const MAX_THREADS: u64 = 256;
/// What an item takes of a node's index.
const INDEX_PER_ITEM: u64 = 9;
/// For when no server tells its size.
const ASSUMED_NODES: u64 = 3;
const ASSUMED_MEMORY: u64 = 1 << 30;
/// A gutter holds a failed node's keys for seconds, so it needs far less than that node.
const GUTTER_FRACTION: u64 = 4;
const NODES_PER_GUTTER_NODE: u64 = 50;

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub nodes: u64,
    pub memory: u64,
    pub threads: u64,
    pub max_item: u64,
}

impl Shape {
    pub fn gutter(self) -> Self {
        let memory = (self.memory / GUTTER_FRACTION).max(2 * self.max_item).max(MEMORY.0).next_multiple_of(MI);
        Self { nodes: self.nodes.div_ceil(NODES_PER_GUTTER_NODE), memory, ..self }
    }
}

pub fn parse_memory(text: &str) -> Result<u64, String> {
    let bytes = Size(text.to_owned()).mebibytes() * MI;
    (MEMORY.0..=MEMORY.1)
        .contains(&bytes)
        .then_some(bytes)
        .ok_or_else(|| "give from 8Mi to 1Ti, such as 4Gi".to_owned())
}

/// As Kubernetes writes a size, rounded up to the next Ki.
pub fn quantity(bytes: u64) -> String {
    let units = [(1 << 30, "Gi"), (MI, "Mi")];
    let (unit, name) = units.into_iter().find(|(unit, _)| bytes.is_multiple_of(*unit)).unwrap_or((KI, "Ki"));
    format!("{}{name}", bytes.div_ceil(unit))
}

/// What a node needs to hold as much. memcached's limit leaves its index out, and a node's does not.
fn need(answers: &Answers) -> Option<u64> {
    let stat = |name| answers.stats.number(name).unwrap_or(0);
    let index = stat("hash_bytes").max(stat("curr_items").saturating_mul(INDEX_PER_ITEM)).max(MI);
    Some(answers.memory()?.saturating_add(index))
}

/// `nodes` and `memory` are the user's. If only one is given, the other makes up the rest.
pub fn main_pool(fleet: &[Member], nodes: Option<u64>, memory: Option<u64>, findings: &mut Findings) -> Shape {
    let answers = || fleet.iter().filter_map(|member| member.answers.as_ref().ok());
    let largest = |name| answers().filter_map(|answers| answers.settings.number(name)).max();
    let threads = largest("num_threads").unwrap_or(1).clamp(1, MAX_THREADS);
    let old_item = largest("item_size_max").unwrap_or(MI).clamp(ITEM.0, ITEM.1).next_multiple_of(KI);

    let (needs, servers) = (Vec::from_iter(answers().filter_map(need)), fleet.len() as u64);
    let total = needs.iter().max().map(|most| {
        let unknown = servers - needs.len() as u64;
        if unknown > 0 {
            findings.note(format!("{unknown} of the servers gave no size, and are assumed to be like the largest."));
        }
        needs.iter().fold(most.saturating_mul(unknown), |sum, need| sum.saturating_add(*need))
    });
    let (nodes, memory) = if let Some(total) = total {
        let nodes = nodes.unwrap_or_else(|| total.div_ceil(memory.unwrap_or(MEMORY.1)).max(servers).min(MAX_NODES));
        let fitting = total.div_ceil(nodes).max(2 * old_item).clamp(MEMORY.0, MEMORY.1).next_multiple_of(MI);
        (nodes, memory.unwrap_or(fitting))
    } else {
        let assumed = [
            nodes.is_none().then(|| format!("--nodes {}", ASSUMED_NODES.max(servers))),
            memory.is_none().then(|| format!("--memory {}", quantity(ASSUMED_MEMORY))),
            Some(format!("threads: {threads}, maxItemSize: {}", quantity(old_item))),
        ];
        let assumed = Vec::from_iter(assumed.into_iter().flatten()).join(", ");
        findings.warn(format!("No server gave its size, so these are assumed: {assumed}."));
        (nodes.unwrap_or(ASSUMED_NODES.max(servers)), memory.unwrap_or(ASSUMED_MEMORY))
    };
    if let Some(total) = total.filter(|total| *total > nodes * memory) {
        let (new, old) = (quantity(nodes * memory), total.div_ceil(MI));
        findings.warn(format!("The pool has {new}, and needs {old}Mi to hold all that the old servers can."));
    }
    let max_item = old_item.min(memory / 2);
    if max_item < old_item {
        let (new, old) = (quantity(max_item), quantity(old_item));
        findings.warn(format!("maxItemSize is {new}, which is half of --memory. The old servers take up to {old}."));
    }
    Shape { nodes, memory, threads, max_item }
}
