//! With nothing failing, counters, locks and `cas` are linearizable.
//!
//! Several connections send ops for one key at once, and most of all just as a new map spreads. Some order of those ops,
//! which agrees with their times, must explain every answer.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;

use super::{Clients, Wire};
use crate::model::{between, chance, pick};

pub const PER_CLUSTER: usize = 6;
const CONTENDERS: usize = 3;
const ROUNDS_AT_A_MAP: usize = 5;

#[derive(Clone, Copy, Debug)]
enum Op {
    Get,
    Touch,
    Incr(u64),
    Append(u64),
    Add(u64),
    Set(u64),
    Replace(u64),
    /// With a CAS value that was read before the round.
    Cas(u64, u64),
    Delete,
}

/// The value, and whether it has changed in this round.
type State = (Option<u64>, bool);

struct Done {
    op: Op,
    answer: String,
    began: Duration,
    ended: Duration,
}

impl Op {
    fn request(self, key: &str) -> String {
        let store =
            |verb, value: u64, cas: &str| format!("{verb} {key} 0 0 {}{cas}\r\n{value}", value.to_string().len());
        match self {
            Self::Get => format!("gets {key}"),
            Self::Touch => format!("touch {key} 0"),
            Self::Incr(delta) => format!("incr {key} {delta}"),
            Self::Append(digit) => store("append", digit, ""),
            Self::Add(value) => store("add", value, ""),
            Self::Set(value) => store("set", value, ""),
            Self::Replace(value) => store("replace", value, ""),
            Self::Cas(value, cas) => store("cas", value, &format!(" {cas}")),
            Self::Delete => format!("delete {key}"),
        }
    }

    /// What one memcached would answer, and its next state.
    fn apply(self, state @ (value, changed): State) -> (String, State) {
        let stored = |value| ("STORED".into(), (Some(value), true));
        match (self, value) {
            (Self::Get, Some(value)) => (value.to_string(), state),
            (Self::Get, None) => ("END".into(), state),
            (Self::Touch, Some(_)) => ("TOUCHED".into(), state),
            (Self::Incr(delta), Some(value)) => ((value + delta).to_string(), (Some(value + delta), true)),
            (Self::Append(digit), Some(value)) => stored(value * 10 + digit),
            (Self::Set(value), _) | (Self::Add(value), None) | (Self::Replace(value), Some(_)) => stored(value),
            (Self::Cas(value, _), Some(_)) if !changed => stored(value),
            (Self::Cas(..), Some(_)) => ("EXISTS".into(), state),
            (Self::Delete, Some(_)) => ("DELETED".into(), (None, true)),
            (Self::Add(_), Some(_)) | (Self::Append(_) | Self::Replace(_), None) => ("NOT_STORED".into(), state),
            (Self::Touch | Self::Incr(_) | Self::Cas(..) | Self::Delete, None) => ("NOT_FOUND".into(), state),
        }
    }
}

/// Collects the values that each order that explains the answers ends with.
fn explain(state: State, left: &[&Done], ends: &mut BTreeSet<Option<u64>>) {
    if left.is_empty() {
        ends.insert(state.0);
    }
    for (place, first) in
        left.iter().enumerate().filter(|(_, first)| left.iter().all(|other| other.ended >= first.began))
    {
        let (answer, next) = first.op.apply(state);
        if answer == first.answer {
            explain(next, &[&left[..place], &left[place + 1..]].concat(), ends);
        }
    }
}

struct Register {
    key: String,
    /// The values that it may have. It is empty if that is not known.
    values: BTreeSet<Option<u64>>,
    known_since: Duration,
    cas: Option<u64>,
    has_missed: bool,
    wires: [Wire; CONTENDERS],
}

impl Clients {
    pub(super) async fn contend(self: Rc<Self>, cluster: &'static str, number: usize) {
        let (sim, prefixes) = (&self.site.sim, self.site.plan.prefixes());
        let (wires, (key, values, known_since, cas)) =
            (std::array::from_fn(|_| Wire::new(&self, cluster)), Default::default());
        let mut register = Register { key, values, known_since, cas, has_missed: false, wires };
        loop {
            let at_a_map = sim.within(between(300..900), self.site.publishing.notified()).await.is_some();
            sim.sleep(between(0..6)).await;
            for _ in 0..if at_a_map { ROUNDS_AT_A_MAP } else { 1 } {
                self.follow_services();
                if !self.excuses.calm_since(register.known_since)
                    || register.values.iter().flatten().any(|value| *value > 1 << 40)
                {
                    register.values.clear();
                }
                if register.values.is_empty() && self.excuses.calm_since(sim.now()) {
                    (register.key, register.known_since) =
                        (format!("{}{cluster}-lock{number}.{}.", pick(&prefixes), sim.now().as_micros()), sim.now());
                    (register.values, register.cas, register.has_missed) = ([None].into(), None, false);
                    register.wires.iter_mut().for_each(Wire::hang_up);
                    self.round(&mut register, vec![Op::Set(100)]).await;
                } else if !register.values.is_empty() && (at_a_map || chance(20)) {
                    let ops = self.choose_ops(&mut register);
                    self.round(&mut register, ops).await;
                }
            }
        }
    }

    fn choose_ops(&self, register: &mut Register) -> Vec<Op> {
        // Under transparent leases, a set that follows a miss may be dropped. Nothing else may differ.
        let (may_set, cas) = (!self.site.plan.transparent || !register.has_missed, register.cas.take());
        if chance(20) {
            return vec![Op::Get];
        }
        let op = |_| match (fastrand::u8(..14), fastrand::u64(1..1000), cas) {
            // Another copy than the primary has the old value until the write is acknowledged.
            (0 | 1, ..) if !register.key.starts_with("r:") => Op::Get,
            (2, ..) => Op::Touch,
            (3, value, _) => Op::Append(value % 10),
            (4..7, value, _) => Op::Add(value),
            (7, value, _) if may_set && chance(50) => Op::Set(value),
            (7, value, _) => Op::Replace(value),
            (8, ..) => Op::Delete,
            (9..13, value, Some(cas)) => Op::Cas(value, cas),
            (_, value, _) => Op::Incr(value),
        };
        (0..CONTENDERS).map(op).collect()
    }

    async fn round(&self, register: &mut Register, ops: Vec<Op>) {
        let (sim, key, alone) = (&self.site.sim, &register.key, ops.len() == 1);
        let run = async |(wire, op): (&mut Wire, Op)| {
            sim.sleep(between(0..1)).await;
            let reply = wire.ask(&op.request(key)).await?;
            let (cas, answer) =
                reply.blocks.first().map_or((None, &reply.line), |(words, data)| (words[4].parse().ok(), data));
            Some((Done { op, answer: answer.clone(), began: wire.began, ended: sim.now() }, cas))
        };
        let done: Option<Vec<_>> = join_all(register.wires.iter_mut().zip(ops).map(run)).await.into_iter().collect();
        let before = std::mem::take(&mut register.values);
        self.follow_services();
        let Some(done) = done.filter(|_| self.excuses.calm_since(register.known_since)) else { return };
        register.cas = done[0].1.filter(|_| alone);
        let done: Vec<_> = done.iter().map(|(done, _)| done).collect();
        register.has_missed |= done.iter().any(|done| done.answer == "END");
        before.iter().for_each(|value| explain((*value, false), &done, &mut register.values));
        self.site.journal.count("rounds of racing writes judged");
        if register.values.is_empty() {
            let answers: Vec<_> = done.iter().map(|done| (done.op, &done.answer)).collect();
            self.site
                .journal
                .fail(key, format_args!("no order explains {answers:?}, when {key} held one of {before:?}"));
        }
    }
}
