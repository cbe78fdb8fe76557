//! What a session remembers between its turns.

use std::sync::Arc;

use cistern_protocol::{Decoder, Stamp};

use super::walk::Walk;
use crate::config::Protocol;
use crate::links::{HangUp, Link};
use crate::node::Node;
use crate::store::Time;

pub const FULL: &[u8] = b"ERROR Too many open connections\r\n";

pub struct Session {
    pub(super) decoder: Decoder,
    /// `None` over UDP.
    pub(super) hang_up: Option<HangUp>,
    pub(super) link: Option<Arc<Link>>,
    pub(super) stamp: Option<Stamp>,
    /// When a request that is still arriving began to, or the router last heard of it.
    pub(super) arriving: Option<Time>,
    /// It has a spare place, and must show by its first command that it is a router or the operator.
    pub on_trial: bool,
    /// The other end has closed, with requests still to be read.
    pub hung_up: bool,
    /// What the client must speak. It becomes `Auto` once the first byte has passed.
    pub protocol: Protocol,
    pub(super) walk: Option<Box<Walk>>,
    /// Where a `stats detail dump` goes on.
    pub(super) next_prefix: Option<Vec<u8>>,
    pub(super) access: Access,
    /// The client may reset, retain, drop, leave and shut down.
    pub(super) in_control: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Full,
    /// Over UDP.
    Gets,
    /// In plaintext, on a node with TLS. That is how the operator comes, which has no certificate.
    ControlOnly,
}

impl Session {
    pub fn new(node: &Node, hang_up: Option<HangUp>) -> Self {
        let access = if hang_up.is_some() { Access::Full } else { Access::Gets };
        let mut decoder = Decoder::new(node.store.settings().item_limit);
        decoder.allow_shutdown(node.config.enable_shutdown);
        let (protocol, next_prefix) = (node.config.protocol, None);
        let (in_control, (link, stamp, arriving, walk)) = (node.security.control_tokens.is_none(), Default::default());
        Self {
            decoder,
            hang_up,
            link,
            stamp,
            arriving,
            on_trial: false,
            hung_up: false,
            protocol,
            walk,
            next_prefix,
            access,
            in_control,
        }
    }

    /// The most bytes that the unfinished command can take, of which `held` have come.
    pub fn longest_command(&self, held: usize) -> usize {
        self.decoder.longest_command(held)
    }

    pub fn is_link(&self) -> bool {
        self.link.is_some()
    }

    pub fn restrict_to_control(&mut self) {
        self.access = Access::ControlOnly;
        // A store is then refused at its first line, with no value buffered.
        self.decoder.set_item_limit(0);
    }

    pub fn end(self, node: &Node) {
        if let Some(link) = &self.link {
            node.links.forget(link);
        }
        if let Some(walk) = self.walk {
            walk.abandon(node);
        }
    }
}
