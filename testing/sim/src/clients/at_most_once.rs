//! Whatever fails, a write happens at most once.

use std::collections::BTreeSet;

use super::{Clients, Wire};
use crate::model::pick;

/// A tally takes this many additions, which is also the number of bits in its counter.
const LENGTH: u64 = 24;

impl Clients {
    /// Each addition appends a word of its own to a list, and adds a power of four to a counter. So one that ran twice
    /// shows as a word repeated, or as a bit that no addition had.
    pub(super) async fn add_to_tally(&self, wire: &mut Wire) -> Option<()> {
        let number = self.tallied.replace(self.tallied.get() + 1);
        let (prefix, word) = (*pick(&self.site.plan.prefixes()), format!("{number},"));
        let [list, counter] = ["list", "sum"].map(|kind| format!("{prefix}{kind}{}.", number / LENGTH));
        let request = format!(
            "add {list} 0 0 1\r\n,\r\n{} {list} 0 0 {}\r\n{word}\r\nadd {counter} 0 0 1 noreply\r\n0\r\nincr {counter} {}\r\ndecr {counter} 0\r\ngat 0 {list}",
            pick(&["append", "prepend"]),
            word.len(),
            1u64 << (number % LENGTH * 2),
        );
        let replies = wire.pipeline(&request, 5).await?;
        let journal = &self.site.journal;
        if replies[2].line.trim().parse::<u64>().is_ok_and(|sum| sum & 0xaaaa_aaaa_aaaa_aaaa != 0) {
            journal.fail(&counter, format_args!("an increment of {counter} ran twice"));
        }
        let mut seen = BTreeSet::new();
        if let Some(word) = replies[4].blocks.first()?.1.split(',').find(|word| !word.is_empty() && !seen.insert(*word))
        {
            journal.fail(&list, format_args!("the append of {word} to {list} ran twice"));
        }
        Some(())
    }
}
