//! An old server's `stats`, by name.

use std::collections::BTreeMap;
use std::io;

use super::lines::Lines;
use crate::host::Host;

/// Further ones are passed over. `stats conns` has about four for each connection.
const MOST_FIGURES: usize = 4096;

#[derive(Default)]
pub struct Stats(BTreeMap<String, String>);

impl Stats {
    pub const READ_SIZE: usize = 4 << 10;

    /// It is empty if the server does not know the command.
    pub async fn read(host: &(dyn Host + 'static), lines: &mut Lines, command: &str) -> io::Result<Self> {
        lines.send(&format!("{command}\r\n")).await?;
        let mut figures = BTreeMap::new();
        while let Some(figure) = lines.next(host).await?.strip_prefix(b"STAT ") {
            if let Some((name, value)) = String::from_utf8_lossy(figure).split_once(' ')
                && figures.len() < MOST_FIGURES
            {
                figures.insert(name.to_owned(), value.to_owned());
            }
        }
        Ok(Self(figures))
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok()
    }

    pub fn denies(&self, setting: &str) -> bool {
        self.0.get(setting).is_some_and(|value| value == "no")
    }

    /// From `stats conns`: the TCP and Unix sockets that clients have open, and not those that it listens on.
    pub fn clients(&self) -> Option<u64> {
        let is_client =
            |socket: &&str| self.0.get(&format!("{socket}:addr")).is_some_and(|address| !address.starts_with("udp"));
        let states = self.0.iter().filter(|(_, state)| *state != "conn_listening");
        let clients = states.filter_map(|(name, _)| name.strip_suffix(":state")).filter(is_client).count();
        (clients > 0).then_some(clients as u64)
    }
}
