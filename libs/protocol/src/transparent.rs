//! What a router adds to the gets and sets of a pool with transparent leases, and the rule for who waits.
//!
//! Two things are kept apart. Every miss gets a token, which shows later whether a delete or a write has come since.
//! Only one reader at a time gets the lease, and all that the lease does is to make the others wait.

/// Asks for a token if the get misses. The miss then has it in `cas`, with `won` or `waiting` for the [`Turn`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reader {
    pub role: Role,
    /// How long the pool's readers wait.
    pub wait_ms: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It will wait if it is told to.
    Arrives,
    /// It is waiting, and looks again.
    Polls,
    /// It will not wait.
    Passes,
    /// It holds the lease and will not fill the key.
    Leaves,
}

impl Role {
    pub(crate) const LETTERS: [(u8, Self); 4] =
        [(b'a', Self::Arrives), (b'p', Self::Polls), (b'n', Self::Passes), (b'l', Self::Leaves)];
}

/// Marks a `set` or an `add` that follows its connection's miss. Its answer is what it would be without this.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filler {
    pub token: u64,
    /// Only a delete since the miss drops the set. Otherwise a plain write does too.
    pub last_set_wins: bool,
    /// If the node cannot tell what has come since the miss, the set is a plain write. Otherwise it is dropped.
    pub kept_in_doubt: bool,
    /// The key has moved since the miss, and its old node has seen a delete or a write.
    pub overtaken: bool,
}

/// A set that is dropped removes the plain write that overtook it, in case it was a new value itself. If a key is written
/// more often than it can be filled, the misses that this causes would be overtaken in their turn, without end. So once
/// it has caused this many in a row, the key's late sets are taken for the fills that they are, and the write stays.
pub const MOST_CAUSED_MISSES: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// The reader has the lease.
    Won,
    Waits,
    /// It misses at once, with no lease.
    Goes,
}

/// One key's lease. Its times are milliseconds on a clock that may wrap, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Turns {
    /// When the lease was granted.
    pub leased: u32,
    /// When a reader was first told to wait, if no set has come since.
    pub awaited: u32,
    /// How long the last set that readers waited for was in coming.
    pub took: u32,
}

/// A key whose last fill took more terms of its lease than this gains too little from waiting.
const SLOWEST_AWAITED: u32 = 16;

fn elapsed(since: u32, now: u32) -> u32 {
    (now.wrapping_sub(since) as i32).unsigned_abs()
}

impl Turns {
    /// The key has got a value.
    pub fn end(&mut self, now: u32) {
        *self =
            Self { took: if self.awaited == 0 { self.took } else { elapsed(self.awaited, now) }, ..Self::default() };
    }

    pub fn admit(&mut self, Reader { role, wait_ms }: Reader, now: u32) -> Turn {
        // A lease lapses a little before its waiters give up, so that one of them can still fill the key for the rest.
        let term = wait_ms - wait_ms / 8;
        let has_lasted = |since, span| elapsed(since, now) >= span;
        // Waiting delays fills, and pays for that only if readers are still waiting when the first one lands. So it goes
        // on for twice as long as a fill should take. After that, it may be that no one fills the key.
        let expected = if self.took <= term.saturating_mul(SLOWEST_AWAITED) { self.took.max(term) } else { term };
        let is_hopeless = self.awaited != 0 && has_lasted(self.awaited, expected.saturating_mul(2));
        match role {
            Role::Leaves => {
                self.leased = 0;
                Turn::Goes
            }
            _ if self.leased == 0 || has_lasted(self.leased, term) => {
                self.leased = now.max(1);
                Turn::Won
            }
            Role::Passes => Turn::Goes,
            Role::Arrives if is_hopeless => Turn::Goes,
            Role::Arrives | Role::Polls => {
                if self.awaited == 0 {
                    self.awaited = now.max(1);
                }
                Turn::Waits
            }
        }
    }
}

impl Turn {
    /// The answer to the get that missed.
    pub fn miss(self, token: u64) -> crate::Outcome {
        crate::Outcome { cas: token, won: self == Self::Won, waiting: self == Self::Waits, ..Default::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::Role::*;
    use super::Turn::*;
    use super::*;

    fn turns(steps: &[(u32, Role)]) -> Vec<Turn> {
        let mut turns = Turns::default();
        let start = u32::MAX - 100;
        steps.iter().map(|&(at, role)| turns.admit(Reader { role, wait_ms: 80 }, start.wrapping_add(at))).collect()
    }

    #[test]
    fn a_waiter_takes_over_a_lease_that_has_lapsed_or_been_left() {
        let steps = [(0, Arrives), (1, Arrives), (2, Passes), (69, Polls), (70, Polls), (71, Leaves), (72, Polls)];
        assert_eq!(turns(&steps), [Won, Waits, Goes, Waits, Won, Goes, Won]);
    }

    #[test]
    fn no_one_begins_to_wait_for_a_key_that_two_holders_have_not_filled() {
        let steps = [(0, Arrives), (1, Arrives), (100, Arrives), (140, Arrives), (141, Arrives), (142, Polls)];
        assert_eq!(turns(&steps), [Won, Waits, Won, Waits, Goes, Waits]);
        assert_eq!(turns(&[(0, Arrives), (1, Arrives), (60_000, Arrives), (60_001, Arrives)])[2..], [Won, Goes]);
    }

    #[test]
    fn a_key_is_awaited_for_twice_as_long_as_its_last_fill_took_unless_that_was_very_long() {
        for (took, patience) in [(10, 140), (300, 600), (1120, 2240), (1121, 140)] {
            let (mut turns, reader) = (Turns { leased: 1, awaited: 1, took: 0 }, Reader { role: Arrives, wait_ms: 80 });
            turns.end(1 + took);
            turns.end(4000);
            let turns = [0, 0, patience - 1, patience - 1, patience].map(|at| turns.admit(reader, 5000 + at));
            assert_eq!(turns, [Won, Waits, Won, Waits, Goes], "after {took} ms");
        }
    }

    #[test]
    fn a_lease_that_no_one_waited_for_does_not_count_against_its_key() {
        assert_eq!(turns(&[(0, Arrives), (5000, Arrives), (5001, Arrives)]), [Won, Won, Waits]);
    }
}
