//! A batch's part in transparent leases: tokens on the way in, misses on the way out, and the wait for another's fill.

use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::{Message, Op, Request, Role, Status};

use super::Batch;
use crate::core::ops::{Origin, in_role};
use crate::core::route::Routes;
use crate::host::Moment;
use crate::link::{Answer, Mailbox};

/// A waiting read looks again after the first of these, and then after twice as long each time, up to the second.
const POLL: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(8)];

impl Batch<'_> {
    pub(super) fn add_leases(&mut self, origin: Origin<'_>, routes: &Routes) {
        for entry in &mut self.entries {
            if let Message::Request(Request { key, op, .. }) = &mut entry.message {
                origin.add_lease(routes, key, op);
            }
        }
    }

    pub(super) fn note_answers(&self, indices: impl Iterator<Item = usize>, origin: Origin<'_>, mailbox: &Mailbox) {
        let (routes, contents) = (origin.engine.routes(), mailbox.contents());
        for index in indices {
            let Message::Request(Request { key, op: Op::Get(get), .. }) = &self.entries[index].message else {
                continue;
            };
            match &contents.answers[index] {
                Answer::Got(outcome, _) => origin.note_answer(&routes, key, get, outcome),
                _ => origin.note_answer(&routes, key, get, &Status::Done.into()),
            }
        }
    }

    fn waits_until(&self, index: usize, origin: Origin<'_>, mailbox: &Mailbox) -> Option<Moment> {
        match (&self.entries[index].message, &mailbox.contents().answers[index]) {
            (Message::Request(request), Answer::Got(outcome, _)) => origin.waits_until(&request.op, outcome),
            _ => None,
        }
    }

    /// Waits for the fill of the read at `first`. No later reply can be sent before it, so the reads that wait behind
    /// it look again only when it is done.
    pub async fn await_fill(&mut self, first: usize, origin: Origin<'_>, mailbox: &Rc<Mailbox>) {
        let host = &origin.engine.host;
        let behind = (first + 1..self.len()).filter(|index| self.waits_until(*index, origin, mailbox).is_some());
        let (behind, mut pause): (Vec<_>, _) = (behind.collect(), POLL[0]);
        let mut look = Duration::ZERO;
        // Over a slow link, the last look begins early enough to end with the wait.
        while let Some(end) = self.waits_until(first, origin, mailbox).filter(|end| host.now() + look < *end) {
            host.sleep(pause.min(end - (host.now() + look))).await;
            let began = host.now();
            self.look_again(&[first], origin, mailbox).await;
            (look, pause) = (host.now() - began, (pause * 2).min(POLL[1]));
        }
        self.look_again(&behind, origin, mailbox).await;
        if let Some(end) = self.waits_until(first, origin, mailbox) {
            host.sleep_until(end).await;
        }
    }

    async fn look_again(&mut self, indices: &[usize], origin: Origin<'_>, mailbox: &Rc<Mailbox>) {
        for index in indices {
            if let Message::Request(Request { op, .. }) = &mut self.entries[*index].message {
                let polling = in_role(op, Some(Role::Polls));
                origin.engine.counters().lease_waits.add((std::mem::replace(op, polling) != polling).into());
            }
            mailbox.withdraw(*index);
        }
        // A link's own time-out keeps a request's deadline only if the request has just begun.
        if !origin.is_slow() && origin.engine.trusts_map(origin.engine.host.now()) {
            self.send_direct(indices.iter().copied(), origin, &origin.engine.routes(), mailbox);
            mailbox.gathered().await;
        }
        self.finish_rest(indices.iter().copied(), origin, mailbox).await;
        self.note_answers(indices.iter().copied(), origin, mailbox);
    }
}
