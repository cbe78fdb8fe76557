//! A topology as text.

use cistern_crds::{CopyStatus, DatabaseStatus, Service, Slot};
use cistern_operator::web::topology::{ClusterNode, PoolNode, Readiness, RegionNode, Topology, WarmupNode};

const BAR: usize = 30;

struct Node(String, Vec<Node>);

pub fn render(topology: &Topology<'_>) -> String {
    let mut out = String::new();
    for node in topology.regions.iter().map(region).chain(topology.unplaced_pools.iter().map(pool)) {
        draw(&node, "", "", &mut out);
    }
    out
}

/// A progress bar that is this far along, from 0 to 1.
pub fn bar(share: f64) -> String {
    let filled = (share.clamp(0.0, 1.0) * BAR as f64).round() as usize;
    format!("[{}{}]", "#".repeat(filled), "-".repeat(BAR - filled))
}

pub fn copy(CopyStatus { copied, left, given_up, .. }: &CopyStatus) -> String {
    let share = 1.0 - *left as f64 / (copied + left + given_up).max(1) as f64;
    format!("{} {copied} items copied, {left} left, {given_up} given up", bar(share))
}

fn draw(Node(text, children): &Node, lead: &str, indent: &str, out: &mut String) {
    // A message may quote a database or a user, and must not be able to drive the terminal.
    *out += &format!("{lead}{}\n", text.replace(char::is_control, " "));
    for (place, child) in children.iter().enumerate() {
        let (branch, trunk) = if place + 1 == children.len() { ("└─ ", "   ") } else { ("├─ ", "│  ") };
        draw(child, &format!("{indent}{branch}"), &format!("{indent}{trunk}"), out);
    }
}

fn state(readiness: Option<Readiness<'_>>) -> String {
    match readiness {
        None => String::new(),
        Some(Readiness { ready: true, .. }) => ": ready".to_owned(),
        Some(Readiness { reason: "PoolNotReady", .. }) => ": a pool is not ready".to_owned(),
        Some(Readiness { message, .. }) => format!(": not ready. {message}"),
    }
}

fn region(region: &RegionNode<'_>) -> Node {
    let role = region.role.map_or_else(|| "does not exist".to_owned(), |role| format!("{role:?}"));
    let children = region
        .clusters
        .iter()
        .map(cluster)
        .chain(region.pools.iter().map(pool))
        .chain(region.databases.iter().map(database));
    Node(format!("Region {} ({role})", region.name), children.collect())
}

fn cluster(cluster: &ClusterNode<'_>) -> Node {
    let mut facts = vec![format!("routers {}", cluster.routers)];
    facts.extend(cluster.endpoint.map(str::to_owned));
    let service = cluster.service.filter(|service| *service != Service::Serving);
    facts.extend(service.map(|service| format!("{service:?} with {}", cluster.sibling.unwrap_or_default())));
    let children = cluster.pools.iter().map(pool).chain(cluster.warmups.iter().map(warmup));
    Node(
        format!("FrontendCluster {} ({}){}", cluster.name, facts.join(", "), state(cluster.readiness)),
        children.collect(),
    )
}

fn pool(pool: &PoolNode<'_>) -> Node {
    let slot = |slot: &Slot| {
        let reason = slot.reason.as_ref().map(|reason| format!("  {reason}")).unwrap_or_default();
        let (state, address) = (format!("{:?}", slot.state), slot.address.as_deref().unwrap_or("-"));
        Node(format!("slot {}  {state:<8} {}  {address}{reason}", slot.number, slot.pod), Vec::new())
    };
    let facts = pool.hit_percent.map(ToString::to_string).into_iter();
    // The bar may be a resize's, so it does not follow the adoption's own counts.
    let facts = facts.chain(pool.copy.map(copy)).chain(pool.adoption.iter().map(|it| format!("Adoption: {it}")));
    Node(
        format!("Pool {} ({:?}, {}){}", pool.name, pool.kind, pool.shape, state(pool.readiness)),
        facts.map(|fact| Node(fact, Vec::new())).chain(pool.slots.iter().map(slot)).collect(),
    )
}

fn warmup(warmup: &WarmupNode<'_>) -> Node {
    let status = warmup.status.map(|status| format!(": {:?}. {}", status.phase, warmup.message.unwrap_or_default()));
    Node(
        format!(
            "Warmup {} (from {}){}",
            warmup.name,
            warmup.from.unwrap_or("the warmest sibling"),
            status.unwrap_or_default()
        ),
        Vec::from_iter(warmup.status.and_then(|status| status.copy.as_ref()).map(|it| Node(copy(it), Vec::new()))),
    )
}

fn database(database: &DatabaseStatus) -> Node {
    let facts = [
        database.position.as_ref().map(|position| format!(" at {position}")),
        database.lag_ms.map(|lag| format!(", {lag} ms behind")),
        database.error.as_ref().map(|error| format!(": {error}")),
    ];
    let notes = [
        database.gap.as_ref().map(|gap| format!("Gap {}: {}", gap.id, gap.cause)),
        database.warning.as_ref().map(|warning| format!("Warning: {warning}")),
    ];
    let notes = notes.into_iter().flatten().map(|note| Node(note, Vec::new()));
    Node(format!("Database {}{}", database.name, String::from_iter(facts.into_iter().flatten())), notes.collect())
}
