//! The passes over a node's keys that take the hottest first.

use std::ops::Range;

use crate::core::contents::Entry;

/// An item's coldness rises by one each time that its idle time is multiplied by four, and by two if it is unread.
const COLDEST: usize = 18;

pub fn coldness(entry: &Entry, now: u32) -> usize {
    (now.saturating_sub(entry.used).max(1).ilog2() as usize).div_ceil(2) + if entry.fetched { 0 } else { 2 }
}

/// How many items a node has of each coldness.
#[derive(Default)]
pub struct Census([u64; COLDEST + 1]);

impl Census {
    pub const ALL: Range<usize> = 0..COLDEST + 1;
    pub const HOTTEST: Range<usize> = 0..1;

    pub fn count(&mut self, coldness: usize) {
        self.0[coldness] += 1;
    }

    /// The pass after one that ended at `from`, if any is needed. Each lists every key, so there are few: for the
    /// hottest sixteenth of the items, the hottest quarter, three quarters, and the rest.
    pub fn pass_from(&self, from: usize) -> Option<Range<usize>> {
        let before = |end: usize| self.0[..end].iter().sum::<u64>();
        let first = (from..=COLDEST).find(|coldness| self.0[*coldness] > 0)?;
        let all = before(COLDEST + 1);
        let limit = [all / 16, all / 4, all * 3 / 4, all].into_iter().find(|limit| before(first + 1) <= *limit)?;
        Some(from..(first + 1..=COLDEST + 1).rfind(|end| before(*end) <= limit)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_take_the_hottest_first_and_cover_every_item() {
        let census = Census([1, 2, 0, 3, 10, 0, 4, 50, 30, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
        let passes = std::iter::successors(Some(Census::HOTTEST), |last| census.pass_from(last.end));
        assert_eq!(Vec::from_iter(passes), [0..1, 1..4, 4..7, 7..8, 8..19]);
    }

    #[test]
    fn an_item_is_colder_when_idle_or_unread() {
        let coldness = |line: &str| coldness(&Entry::parse(line.as_bytes()).unwrap(), u32::MAX);
        assert_eq!(coldness("key=a la=4294967295 fetch=yes"), 0);
        assert_eq!(coldness("key=a la=4294967290 fetch=yes"), 1);
        assert_eq!(coldness("key=a la=4294967295 fetch=no"), 2);
        assert_eq!(coldness("key=a la=0 fetch=no"), COLDEST);
    }
}
