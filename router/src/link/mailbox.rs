//! Where the answers to one batch gather, from any number of links.

use std::cell::{Ref, RefCell};
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::task::{Poll, Waker};

use cistern_protocol::Outcome;

use super::Reply;

/// Once a batch's values take this much, further ones are dropped, and fetched again when the client has read these.
const VALUE_BUDGET: usize = 1 << 20;
/// What an idle mailbox may keep.
const RESTING_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The node never saw the request.
    Unsent,
    /// The node may have carried it out, or may yet.
    Unanswered,
}

#[derive(Clone, Debug)]
pub enum Answer {
    /// Nothing has been asked.
    None,
    Waiting {
        unrepeatable: bool,
    },
    Got(Outcome, Range<usize>),
    Lost(Loss),
    /// A value that was over the budget. A stale one may have come with a `lease`, which asking again would not win.
    Deferred {
        lease: Option<u64>,
    },
}

#[derive(Default)]
pub struct Contents {
    pub answers: Vec<Answer>,
    pub values: Vec<u8>,
    pending: usize,
    waker: Option<Waker>,
}

#[derive(Default)]
pub struct Mailbox(RefCell<Contents>);

impl Mailbox {
    pub fn for_one() -> Rc<Self> {
        let mailbox = Rc::new(Self::default());
        mailbox.reset(1);
        mailbox
    }

    /// Makes room for `count` answers. None may be pending.
    pub fn reset(&self, count: usize) {
        let contents = &mut *self.0.borrow_mut();
        contents.values.clear();
        contents.values.shrink_to(RESTING_BYTES);
        contents.answers.clear();
        contents.answers.resize(count, Answer::None);
    }

    pub fn contents(&self) -> Ref<'_, Contents> {
        self.0.borrow()
    }

    #[inline]
    pub fn expect(&self, index: u32, unrepeatable: bool) {
        let contents = &mut *self.0.borrow_mut();
        contents.answers[index as usize] = Answer::Waiting { unrepeatable };
        contents.pending += 1;
    }

    #[inline]
    pub fn deliver(&self, index: u32, outcome: &Outcome, value: &[u8]) {
        let contents = &mut *self.0.borrow_mut();
        let start = contents.values.len();
        let repeatable = matches!(contents.answers[index as usize], Answer::Waiting { unrepeatable: false });
        let answer = if start >= VALUE_BUDGET && !value.is_empty() && repeatable {
            Answer::Deferred { lease: outcome.won.then_some(outcome.cas) }
        } else {
            contents.values.extend_from_slice(value);
            Answer::Got(*outcome, start..start + value.len())
        };
        contents.settle(index, answer);
    }

    pub fn fail(&self, index: u32, loss: Loss) {
        self.0.borrow_mut().settle(index, Answer::Lost(loss));
    }

    /// Waits until no answer is pending. Links have time-outs, so it needs none.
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

    pub async fn only_answer(&self) -> Result<Reply, Loss> {
        self.gathered().await;
        let contents = &mut *self.0.borrow_mut();
        match contents.answers[0] {
            Answer::Got(outcome, _) => Ok(Reply { outcome, value: std::mem::take(&mut contents.values) }),
            Answer::Lost(loss) => Err(loss),
            _ => unreachable!("a first answer is within the budget"),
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
