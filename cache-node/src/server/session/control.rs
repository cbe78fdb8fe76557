//! The commands that address the node, and not a key.

use std::sync::atomic::Ordering::Relaxed;

use cistern_protocol::link::{self, Greeting, Probe, Receipt};
use cistern_protocol::{Control, DumpFormat, Fault, Message, Style, Ttl, encode};
use signal_hook::consts::SIGINT;

use super::state::{Access, FULL, Session};
use super::walk::Walk;
use crate::links::HangUp;
use crate::node::Node;
use crate::report;
use crate::store::Time;

impl Session {
    /// Answers anything but a request that can be batched. Returns whether the connection stays open.
    pub(super) fn answer(&mut self, node: &Node, message: Message<'_>, out: &mut Vec<u8>, now: Time) -> bool {
        if self.on_trial && !matches!(message, Message::Control(Control::Hello(_) | Control::Probe, _)) {
            node.rejected_connections.add(1);
            out.extend_from_slice(FULL);
            return false;
        }
        self.on_trial = false;
        if self.access == Access::ControlOnly && needs_tls(&message) {
            out.extend_from_slice(b"CLIENT_ERROR this node needs TLS\r\n");
            return false;
        }
        match (message, self.hang_up.clone()) {
            (Message::Reply(reply), _) => out.extend_from_slice(&reply),
            (Message::Close(reply), _) => {
                out.extend_from_slice(&reply);
                return false;
            }
            // A UDP reader asks with every request, for the identity alone. The counts would cost it every shard's
            // lock.
            (Message::Control(Control::Probe, _), None) => {
                out.extend(Probe { identity: node.store.identity(), ..Probe::default() }.to_string().bytes())
            }
            (Message::Control(Control::Probe, _), _) => out.extend(report::probe(node, now).to_string().bytes()),
            (Message::Control(control, style), Some(hang_up)) => {
                return self.obey(node, control, style, hang_up, out, now);
            }
            _ => out.extend_from_slice(b"CLIENT_ERROR only gets are served over UDP\r\n"),
        }
        true
    }

    fn obey(
        &mut self,
        node: &Node,
        control: Control<'_>,
        style: Style<'_>,
        hang_up: HangUp,
        out: &mut Vec<u8>,
        now: Time,
    ) -> bool {
        match control {
            Control::Auth(token) => {
                self.in_control = node.security.control_tokens.as_ref().is_none_or(|tokens| tokens.admit(token));
                out.extend_from_slice(if self.in_control { b"OK\r\n" } else { b"CLIENT_ERROR wrong token\r\n" });
            }
            Control::Reset | Control::Retain { .. } | Control::Drop { .. } | Control::Leave | Control::Shutdown(_)
                if !self.in_control =>
            {
                out.extend_from_slice(b"CLIENT_ERROR unauthenticated: send cistern auth first\r\n");
            }
            // A link's flush does not come here: a router must be able to empty a node that missed many deletes.
            Control::Flush(_) | Control::FlushPrefixes { .. } if node.config.disable_flush_all => {
                node.flushes.add(1);
                encode::done(out, style, Err(Fault::FlushDisabled));
            }
            Control::Flush(delay) => {
                flush(node, delay, now);
                encode::done(out, style, Ok(()));
            }
            // Every stop is a graceful one, and SIGINT is the signal that does not linger.
            Control::Shutdown(b"" | b"graceful") => {
                tracing::info!("stopping on request");
                signal_hook::low_level::raise(SIGINT).expect("SIGINT is a signal");
                return false;
            }
            Control::Shutdown(_) => out.extend_from_slice(b"CLIENT_ERROR invalid shutdown mode\r\n"),
            Control::Reset => {
                node.links.fence_all();
                // A client was promised it, and items that are copied here next may be older than the promise.
                let pending = node.store.pending_flush(now);
                node.empty(Ttl::NEVER, now);
                pending.into_iter().for_each(|due| node.store.flush(due, now));
                tracing::info!("emptied on request");
                encode::done(out, style, Ok(()));
            }
            Control::Leave => {
                let was_lingering = node.lingering.swap(false, Relaxed);
                out.extend_from_slice(if was_lingering { b"OK\r\n" } else { b"NOT_STOPPING\r\n" });
            }
            Control::Age => out.extend(node.age(now).to_string().bytes()),
            Control::Verbosity(level) => {
                node.verbosity.store(level, Relaxed);
                encode::done(out, style, Ok(()));
            }
            Control::Stats(group) => self.stats(node, group, style, out, now),
            Control::Dump(format, _) if node.config.disable_dumping => out.extend_from_slice(match format {
                DumpFormat::Metadata => b"ERROR metadump not allowed\r\n",
                DumpFormat::Keys => b"ERROR key dump not allowed\r\n",
            }),
            Control::Dump(format, classes) => self.walk = Some(Box::new(Walk::dump(format, classes))),
            Control::Retain { slot, slots, literal } => {
                self.walk = Some(Box::new(Walk::retain(node, slot, slots, literal)))
            }
            Control::Drop { prefix, except } => self.walk = Some(Box::new(Walk::drop_prefix(node, prefix, except))),
            Control::FlushPrefixes { prefixes, .. } => self.walk = Some(Box::new(Walk::flush_prefixes(node, prefixes))),
            Control::Hello(hello) if self.link.is_none() => {
                self.link = node.links.open(hello, hang_up);
                if self.link.is_none() {
                    return false;
                }
                let (version, identity) = (link::VERSION.min(hello.version).max(1), node.store.identity());
                out.extend(Greeting { version, identity, clock: (version >= 2).then_some(now.0) }.to_string().bytes());
            }
            Control::Stamp(stamp) if self.link.is_some() => {
                let (origin, news) = node.links.hear(self.stamp.insert(stamp));
                out.extend(Receipt { clock: now.0, origin, news }.to_string().bytes());
            }
            Control::Fence { owner, sequence } if self.link.is_some() => {
                node.links.fence(owner, sequence);
                encode::done(out, style, Ok(()));
            }
            Control::Hello(_) | Control::Stamp(_) | Control::Fence { .. } | Control::Probe | Control::Route(_) => {
                out.extend_from_slice(b"ERROR\r\n")
            }
        }
        true
    }
}

pub(super) fn flush(node: &Node, delay: Ttl, now: Time) {
    node.flushes.add(1);
    node.empty(delay, now);
}

fn needs_tls(message: &Message<'_>) -> bool {
    use Control::{Auth, Drop, Leave, Probe, Reset, Retain};
    match message {
        Message::Control(Probe | Auth(_) | Leave | Reset | Retain { .. } | Drop { .. }, _) | Message::Close(_) => false,
        Message::Reply(reply) => !reply.starts_with(b"VERSION "),
        _ => true,
    }
}
