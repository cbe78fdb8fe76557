//! Judges whether a node keeps up, for as long as requests are waiting for it.
//!
//! It has failed if it is silent: no byte has moved for the time-out. It has also failed if it is too slow: its answers
//! have all been later than the time-out for as long again, or a request has no more time than it needs to fail over.
//! But a link that is [`Brisk`] is only overloaded, and its load would sink the gutter too.

use std::time::Duration;

use crate::host::Moment;
use crate::testing::{self, Flaw};

/// A verdict that comes this much after it was due shows that the router itself was stalled.
const OWN_STALL: Duration = Duration::from_millis(100);

/// A link that moves this many bytes in this time is brisk.
const BRISK: (usize, Duration) = (1 << 20, Duration::from_millis(100));

/// Tells whether a link's requests are late only because there are so many bytes ahead of them.
#[derive(Clone, Copy, Default)]
pub(super) struct Brisk {
    bytes: usize,
    since: Moment,
    pub until: Moment,
}

impl Brisk {
    /// The node has sent or taken these bytes. A brisk spell counts for `lasting`.
    #[inline]
    pub fn note(&mut self, bytes: usize, lasting: Duration, now: Moment) {
        if now > self.since + BRISK.1 {
            (self.bytes, self.since) = (0, now);
        }
        self.bytes += bytes;
        if self.bytes >= BRISK.0 {
            *self = Self { bytes: 0, since: now, until: now + lasting };
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Nothing is wrong before this moment.
    Until(Moment),
    Silent,
    TooSlow,
}

pub(super) struct Pace {
    timeout: Duration,
    /// The longest that one request may take.
    patience: Duration,
    moved: Moment,
    late_since: Option<Moment>,
    /// The end of the router's last stall. No request has waited for longer than since then.
    woke: Moment,
    excused: Moment,
}

impl Pace {
    pub fn new(timeout: Duration, deadline: Duration, now: Moment) -> Self {
        let (late_since, woke, excused) = Default::default();
        Self { timeout, patience: deadline - timeout, moved: now, late_since, woke, excused }
    }

    /// Bytes have come. They ended the reply to a request that was sent at `answered`, if any.
    #[inline]
    pub fn note_motion(&mut self, answered: Option<Moment>, now: Moment) {
        self.moved = now;
        if let Some(sent) = answered {
            self.late_since = (now > sent.max(self.woke) + self.timeout).then(|| self.late_since.unwrap_or(now));
        }
    }

    /// The node is not too slow before this moment.
    #[inline]
    pub fn excuse(&mut self, until: Moment) {
        self.excused = until;
    }

    /// `oldest` is when the first waiting request was sent, and `sending` how long it may take to arrive unseen.
    #[inline]
    pub fn judge(&mut self, oldest: Moment, sending: Duration, now: Moment) -> Verdict {
        let silent = self.moved + self.timeout + sending;
        let overdue =
            if testing::has(Flaw::SlowIsHealthy) { Moment::NEVER } else { oldest.max(self.woke) + self.patience };
        let backed_up = now >= self.excused && self.late_since.is_some_and(|since| self.moved >= since + self.timeout);
        let due = silent.min(overdue.max(self.excused));
        match () {
            () if backed_up && overdue != Moment::NEVER => Verdict::TooSlow,
            () if now < due => Verdict::Until(due),
            () if now - due > OWN_STALL && self.woke < oldest => {
                testing::reached("a router's own stall is not held against a node");
                (self.moved, self.woke, self.late_since) = (now, now, None);
                Verdict::Until(now + self.timeout)
            }
            () if due == silent => Verdict::Silent,
            () => Verdict::TooSlow,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Moment {
        Moment::default() + Duration::from_millis(1000 + millis)
    }

    fn pace() -> Pace {
        Pace::new(Duration::from_millis(500), Duration::from_secs(2), at(0))
    }

    #[test]
    fn bytes_in_motion_put_off_silence_but_not_the_limit_on_one_request() {
        let mut pace = pace();
        for (now, due) in [(400, 900), (800, 1300), (1200, 1500)] {
            pace.note_motion(None, at(now));
            assert_eq!(pace.judge(at(0), Duration::ZERO, at(now)), Verdict::Until(at(due)));
        }
        assert_eq!(pace.judge(at(0), Duration::ZERO, at(1500)), Verdict::TooSlow);
    }

    #[test]
    fn answers_that_stay_late_are_too_slow_and_one_prompt_answer_starts_the_count_again() {
        for (middle_sent, verdict) in [(200, Verdict::TooSlow), (700, Verdict::Until(at(1600)))] {
            let mut pace = pace();
            [(0, 600), (middle_sent, 800), (500, 1100)].iter().for_each(|(sent, now)| {
                pace.note_motion(Some(at(*sent)), at(*now));
            });
            assert_eq!(pace.judge(at(900), Duration::ZERO, at(1100)), verdict);
        }
    }

    #[test]
    fn a_link_that_moves_ten_megabytes_a_second_is_overloaded_and_a_narrower_one_is_too_slow() {
        for (bytes, verdict) in [(600_000, Verdict::Until(at(2100))), (200_000, Verdict::TooSlow)] {
            let (mut pace, mut brisk) = (pace(), Brisk::default());
            for now in (50..=1600).step_by(50).map(at) {
                brisk.note(bytes, Duration::from_millis(500), now);
                pace.note_motion(Some(at(0)), now);
            }
            pace.excuse(brisk.until);
            assert_eq!(pace.judge(at(0), Duration::ZERO, at(1600)), verdict);
        }
    }

    #[test]
    fn a_stall_of_the_router_excuses_a_node_once() {
        let mut pace = pace();
        assert_eq!(pace.judge(at(0), Duration::ZERO, at(3000)), Verdict::Until(at(3500)));
        assert_eq!(pace.judge(at(0), Duration::ZERO, at(4000)), Verdict::Silent);
    }
}
