//! Delivers to a node what it is owed, whether by this router or by a peer.

use std::rc::Rc;

use cistern_protocol::{Delete, Fault, Get, Op, Status, Step, Timing, Ttl};
use cistern_servermap::{Effect, Invalidation};
use futures::future::join_all;

use crate::link::{Command, Link, Loss, Terms};

/// Sends one invalidation, and says whether the node had the key. An error in its answer counts as no answer.
pub async fn invalidate(
    link: &Rc<Link>,
    terms: Terms,
    key: &[u8],
    (effect, hold_off): (Effect, u32),
) -> Result<bool, Loss> {
    let op = match effect {
        Effect::Delete => Op::Delete(Delete { hold_off, ..Delete::default() }),
        Effect::MarkStale(ttl) => {
            Op::Delete(Delete { hold_off, invalidate: true, ttl: ttl.map(Ttl), ..Delete::default() })
        }
        Effect::Touch(ttl) => {
            Op::Get(Get { timing: Timing::default().then(Step::Touch(Ttl(ttl))), peek: true, ..Get::default() })
        }
    };
    let mut status = link.call(terms, Command::Op(key, &op, &[]), false).await?.outcome.status;
    if hold_off > 0 && matches!(status, Status::Failed(_)) {
        // The node is a stock memcached, or has no room for the hold-off. The item must go all the same.
        status = link.call(terms, Command::Op(key, &Op::Delete(Delete::default()), &[]), false).await?.outcome.status;
    }
    match status {
        // A key that cannot be written for a node is not on it.
        Status::Failed(Fault::Unsupported) => Ok(false),
        Status::Failed(_) => Err(Loss::Unanswered),
        status => Ok(status == Status::Done),
    }
}

/// Closes the link in `fence`, flushes, and invalidates the keys. With nothing to send, it pings. Returns whether all
/// took effect.
pub async fn pay(
    link: &Rc<Link>,
    terms: Terms,
    fence: Option<(u64, u64)>,
    flushes: &[u32],
    keys: &[Invalidation],
) -> bool {
    let fence = fence.map(|(owner, sequence)| Command::Fence(owner, sequence));
    let ping = (flushes.is_empty() && keys.is_empty()).then_some(Command::Ping);
    for command in fence.into_iter().chain(flushes.iter().map(|delay| Command::Flush(Ttl(*delay)))).chain(ping) {
        let answer = link.call(terms, command, false).await;
        if !answer.is_ok_and(|reply| !matches!(reply.outcome.status, Status::Failed(_))) {
            return false;
        }
    }
    let answers = join_all(keys.iter().map(|it| invalidate(link, terms, &it.key, (it.effect, it.hold_off)))).await;
    answers.iter().all(Result::is_ok)
}
