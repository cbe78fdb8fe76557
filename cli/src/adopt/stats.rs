//! One group of an old server's `stats`, by name.

use std::collections::BTreeMap;

use super::wire::{Fault, Wire};

/// memcached has about a hundred in each group.
const MAX_STATS: usize = 2000;

#[derive(Default)]
pub struct Stats(BTreeMap<String, String>);

impl Stats {
    pub fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok()
    }

    pub fn says(&self, name: &str, value: &str) -> bool {
        self.0.get(name).is_some_and(|found| found == value)
    }

    /// A group that the server does not have is empty.
    pub async fn ask(wire: &mut Wire, command: &str) -> Result<Self, Fault> {
        let (mut stats, mut line) = (Self::default(), wire.ask(command).await?);
        for _ in 0..MAX_STATS {
            let Some(stat) = line.strip_prefix(b"STAT ") else { return Ok(stats) };
            stats
                .0
                .extend(String::from_utf8_lossy(stat).split_once(' ').map(|(name, value)| (name.into(), value.into())));
            line = wire.line().await?;
        }
        Err(Fault::Unusable(format!("is not memcached: it answers `{command}` with over {MAX_STATS} lines")))
    }
}
