//! Writes the manifests.

use std::collections::BTreeSet;

use cistern_crds::GROUP;

use super::size::{Shape, quantity};

/// What YAML would read as something other than text, among the words that could be names.
const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];

pub struct Manifests<'a> {
    pub name: &'a str,
    pub namespace: Option<&'a str>,
    /// `None` leaves the choice to this module.
    pub region: Option<&'a str>,
    /// The sampled ones.
    pub keys: Vec<&'a [u8]>,
    pub shape: Shape,
    pub servers: &'a [String],
    pub hashing: Option<&'a str>,
    pub tls_secret: Option<&'a str>,
    pub tls_server_name: Option<&'a str>,
    /// Some server cannot tell an item's TTL.
    pub assumes_ttl: bool,
}

/// A JSON string is also a YAML one.
fn text(value: &str) -> String {
    let is_word = value.starts_with(|first: char| first.is_ascii_lowercase())
        && value.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-' | '_'));
    if is_word && !KEYWORDS.contains(&value) { value.to_owned() } else { serde_json::json!(value).to_string() }
}

/// The parts of a key that starts with a slash.
fn path(key: &[u8]) -> impl Iterator<Item = &[u8]> {
    key.strip_prefix(b"/").into_iter().flat_map(|rest| rest.splitn(3, |byte| *byte == b'/'))
}

impl Manifests<'_> {
    pub fn render(&self) -> String {
        let (region, cluster) = (self.region_name(), text(self.name));
        let pool = |kind: &str, suffix: &str, shape: Shape| {
            let Shape { nodes, memory, threads, max_item } = shape;
            let (memory, max_item) = (quantity(memory), quantity(max_item));
            self.head("Pool", &format!("{}-{suffix}", self.name))
                + &format!("  type: {kind}\n  cluster: {cluster}\n  nodes: {nodes}\n  memory: {memory}\n")
                + &format!("  threads: {threads}\n  maxItemSize: {max_item}\n")
        };
        let documents = [
            self.head("Region", &region) + "  role: Primary\n" + self.literal_keys(),
            format!("# Point the clients at the Service {}, port 11211, as their only server.\n", self.name)
                + &self.head("FrontendCluster", self.name)
                + &format!("  region: {}\n  routers:\n    replicas: 2\n", text(&region)),
            "# memory is for each node. It includes the index, which memcached's -m leaves out.\n".to_owned()
                + &pool("Wildcard", "main", self.shape)
                + &self.adopt(),
            "# It stands in for a node that has failed.\n".to_owned() + &pool("Gutter", "gutter", self.shape.gutter()),
        ];
        documents.join("---\n")
    }

    fn head(&self, kind: &str, name: &str) -> String {
        let namespace = self.namespace.map(|name| format!("  namespace: {}\n", text(name))).unwrap_or_default();
        format!("apiVersion: {GROUP}/v1alpha1\nkind: {kind}\nmetadata:\n  name: {}\n{namespace}spec:\n", text(name))
    }

    /// A key that starts with a region's name between slashes could be read as having a routing prefix.
    fn region_name(&self) -> String {
        let taken = BTreeSet::from_iter(self.keys.iter().filter_map(|key| path(key).next()));
        let mut names = (1..).map(|number| format!("region-{number}"));
        let free = || names.find(|name| !taken.contains(name.as_bytes()));
        self.region.map(str::to_owned).or_else(free).unwrap_or_default()
    }

    fn literal_keys(&self) -> &'static str {
        let is_special = |key: &&[u8]| {
            key.windows(3).any(|bytes| bytes == b"|#|") || path(key).filter(|part| !part.is_empty()).count() == 3
        };
        if self.keys.iter().any(is_special) {
            "  # Some keys have |#| or look like /region/cluster/key. This gives those no special meaning.\n  \
             literalKeys: true\n"
        } else if self.keys.is_empty() {
            "  # No keys were seen. If they have |#| or look like /region/cluster/key, and mean nothing by it, make\n  \
             # this true. It cannot be changed later.\n  literalKeys: false\n"
        } else {
            ""
        }
    }

    fn adopt(&self) -> String {
        let mut lines = vec!["servers:".to_owned()];
        lines.extend(self.servers.iter().map(|server| format!("  - {}", text(server))));
        let optional =
            [("hashing", self.hashing), ("tlsSecret", self.tls_secret), ("tlsServerName", self.tls_server_name)];
        lines.extend(optional.into_iter().filter_map(|(field, value)| Some(format!("{field}: {}", text(value?)))));
        if self.assumes_ttl {
            lines.push("# The TTL of an item that is copied from a server which cannot tell the real one.".to_owned());
            lines.push("assumedTtl: 1m".to_owned());
        }
        lines.push("# Set Move once every client uses the Service. Remove adopt once the items have moved.".to_owned());
        lines.push("phase: Forward".to_owned());
        lines.iter().fold("  adopt:\n".to_owned(), |all, line| all + "    " + line + "\n")
    }
}
