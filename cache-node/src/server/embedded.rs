//! A node with no sockets, threads or clock, for the simulation. It runs the same sessions on the same store.

use std::sync::Arc;

use anyhow::Result;

use super::session::{Limits, Session, Stop};
use crate::config::Config;
use crate::links::{HangUp, Links};
use crate::node::Node;
use crate::security::Security;
use crate::store::{Store, Time};

pub struct Embedded(Node);

pub struct Conversation(Session);

impl Embedded {
    /// An empty node, whose identity and hashing follow from `seed`.
    pub fn new(config: Config, seed: u64, now: Time) -> Result<Self> {
        let (security, store) = (Security::load(&config)?, Store::seeded(config.store_settings()?, seed, now)?);
        Ok(Self(Node::new(config, security, store)))
    }

    /// Forgets what a warm restart does not keep.
    pub fn restart(&mut self) {
        self.0.links = Links::default();
    }

    /// `hang_up` is called if the connection is fenced.
    pub fn accept(&self, hang_up: impl Fn() + Send + Sync + 'static) -> Conversation {
        Conversation(Session::new(&self.0, Some(Arc::new(hang_up) as HangUp)))
    }

    /// Runs and removes the whole commands in `input`. Returns whether the connection stays open.
    pub fn answer(&self, talk: &mut Conversation, input: &mut Vec<u8>, output: &mut Vec<u8>, now: Time) -> bool {
        loop {
            let mut replies = Vec::new();
            let (taken, stop) = talk.0.serve(&self.0, &self.0.traffic[0], input, &mut replies, now, Limits::NONE);
            input.drain(..taken);
            output.append(&mut replies);
            if stop != Stop::Yielded {
                return stop != Stop::Finished;
            }
        }
    }

    pub fn close(&self, talk: Conversation) {
        talk.0.end(&self.0);
    }
}
