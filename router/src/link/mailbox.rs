//! Where the answers to one batch gather, from any number of links.

use std::cell::{Ref, RefCell};
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::{Poll, Waker};

use cistern_protocol::{Fault, Outcome, Status};

use crate::budget::{ALLOWANCE, Budget, Hold};

/// Once a batch's values take this much, further ones are dropped, and fetched again when the client has read these.
const BATCH_BYTES: usize = 1 << 20;
/// What a mailbox may keep between batches.
const RESTING_BYTES: usize = 16 << 10;

/// Why a request has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The node never saw it.
    Unsent,
    /// The node may have carried it out, or may yet.
    Unanswered,
    /// The node refused it, because other routers have left the map that it was routed by.
    Outdated,
    /// The node refused it, because its deadline may have passed.
    Late,
    /// Its value, of this size, came when there was no memory for it.
    NoRoom(usize),
}

/// An outcome and its value, owned.
#[derive(Default)]
pub struct Reply {
    pub outcome: Outcome,
    pub value: Vec<u8>,
    _hold: Option<Hold>,
}

impl<T: Into<Outcome>> From<T> for Reply {
    fn from(outcome: T) -> Self {
        Self { outcome: outcome.into(), ..Self::default() }
    }
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// Nothing has been asked.
    None,
    /// `kept` says that its value is never deferred.
    Waiting {
        kept: bool,
    },
    Got(Outcome, Range<usize>),
    Lost(Loss),
    /// A value that there was no room for. A stale one may have come with a `lease`, which asking again would not win.
    Deferred {
        size: usize,
        lease: Option<u64>,
    },
}

pub struct Contents {
    pub answers: Vec<Answer>,
    pub values: Vec<u8>,
    hold: Hold,
    pending: usize,
    waker: Option<Waker>,
}

pub struct Mailbox(RefCell<Contents>);

impl Mailbox {
    pub fn new(budget: &Rc<Budget>, count: usize) -> Rc<Self> {
        let (answers, hold) = (vec![Answer::None; count], budget.hold(0));
        Rc::new(Self(RefCell::new(Contents { answers, values: Vec::new(), hold, pending: 0, waker: None })))
    }

    /// Makes room for `count` answers. None may be pending.
    #[inline]
    pub fn reset(&self, count: usize) {
        self.drop_values();
        let answers = &mut self.0.borrow_mut().answers;
        answers.clear();
        answers.resize(count, Answer::None);
    }

    #[inline]
    pub fn drop_values(&self) {
        let contents = &mut *self.0.borrow_mut();
        contents.values.clear();
        if contents.hold.bytes() > 0 {
            contents.values.shrink_to(RESTING_BYTES);
            contents.hold.set(0);
        }
    }

    /// The memory that it keeps between batches.
    #[inline]
    pub fn resting_bytes(&self) -> usize {
        let contents = self.0.borrow();
        contents.values.capacity().min(RESTING_BYTES) + contents.answers.capacity() * size_of::<Answer>()
    }

    pub fn contents(&self) -> Ref<'_, Contents> {
        self.0.borrow()
    }

    /// The answers and their values. The memory stays counted for as long as the mailbox lives.
    pub fn take(&self) -> (Vec<Answer>, Vec<u8>) {
        let contents = &mut *self.0.borrow_mut();
        (std::mem::take(&mut contents.answers), std::mem::take(&mut contents.values))
    }

    #[inline]
    pub fn expect(&self, index: u32, kept: bool) {
        let contents = &mut *self.0.borrow_mut();
        contents.answers[index as usize] = Answer::Waiting { kept };
        contents.pending += 1;
    }

    /// Makes an answer that has come unasked again.
    pub fn withdraw(&self, index: usize) {
        self.0.borrow_mut().answers[index] = Answer::None;
    }

    /// Takes a node's reply.
    #[inline]
    pub(super) fn receive(&self, index: u32, outcome: &Outcome, value: &[u8]) {
        match outcome.status {
            Status::Failed(Fault::Outdated) => self.fail(index, Loss::Outdated),
            Status::Failed(Fault::Late) => self.fail(index, Loss::Late),
            _ => self.deliver(index, outcome, value),
        }
    }

    #[inline]
    pub fn deliver(&self, index: u32, outcome: &Outcome, value: &[u8]) {
        let contents = &mut *self.0.borrow_mut();
        let (start, size) = (contents.values.len(), value.len());
        let counted = start + size > ALLOWANCE && size > 0;
        let answer = if counted
            && matches!(contents.answers[index as usize], Answer::Waiting { kept: false })
            && (start >= BATCH_BYTES || !contents.hold.budget().admits(size))
        {
            Answer::Deferred { size, lease: outcome.won.then_some(outcome.cas) }
        } else {
            contents.values.extend_from_slice(value);
            if counted {
                contents.hold.set(contents.values.capacity());
            }
            Answer::Got(*outcome, start..start + size)
        };
        contents.settle(index, answer);
    }

    pub(super) fn fail(&self, index: u32, loss: Loss) {
        self.0.borrow_mut().settle(index, Answer::Lost(loss));
    }

    /// Waits until no answer is pending. A link fails before any request on it is past its deadline, so it needs no timer.
    pub async fn gathered(&self) {
        poll_fn(|context| {
            let contents = &mut *self.0.borrow_mut();
            if contents.pending == 0 {
                return Poll::Ready(());
            }
            contents.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    pub(super) async fn only_answer(&self) -> Result<Reply, Loss> {
        self.gathered().await;
        let Contents { answers, values, hold, .. } = &mut *self.0.borrow_mut();
        match answers[0] {
            Answer::Got(outcome, _) => {
                let _hold = (hold.bytes() > 0).then(|| hold.budget().hold(hold.bytes()));
                Ok(Reply { outcome, value: std::mem::take(values), _hold })
            }
            Answer::Lost(loss) => Err(loss),
            // The lease is worth more than the stale value that came with it.
            Answer::Deferred { lease: Some(cas), .. } => Ok(Outcome { won: true, cas, ..Status::Done.into() }.into()),
            Answer::Deferred { size, .. } => Err(Loss::NoRoom(size)),
            Answer::None | Answer::Waiting { .. } => unreachable!("the answer has come"),
        }
    }
}

impl Contents {
    #[inline]
    fn settle(&mut self, index: u32, answer: Answer) {
        self.answers[index as usize] = answer;
        self.pending -= 1;
        if self.pending == 0
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }
}
