//! Takes deletes to one frontend cluster, and checks a sample of them.

mod courier;
mod sampler;

use cistern_protocol::link::{Peer, write_request};
use cistern_protocol::{MAX_KEY, Op};
pub use courier::Courier;

/// How to reach a frontend cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub name: String,
    /// `HOST:PORT`, separated by commas.
    pub routers: String,
    /// `/REGION/CLUSTER/` while the address may lead to a sibling's routers, and otherwise empty.
    pub prefix: String,
}

impl Target {
    /// Appends a meta command. It fails only for a key that needs base64 and is then too long.
    fn write(&self, out: &mut Vec<u8>, key: &[u8], op: &Op) -> bool {
        let mut write = |key: &[u8]| key.len() <= MAX_KEY && write_request(out, Peer::Memcached, key, op, &[]).is_ok();
        // A key with no room for the prefix still reaches whichever cluster is serving this one's clients.
        (!self.prefix.is_empty() && write(&[self.prefix.as_bytes(), key].concat())) || write(key)
    }
}
