//! Plays tables of request and reply.
//!
//! In both, ` | ` parts lines. In a reply, a word that ends in `*` matches any ending, `t~60` matches `t60` or any
//! number within 50 of it, and `$A` matches a token: a new one at first, and the same one from then on. A request may
//! use `$A` too.

use std::collections::HashMap;

use cistern_harness::{Client, Server};

/// Keeps leases and stale values from ending in the middle of a table.
pub const PATIENT: &[&str] = &["--lease-seconds", "3600", "--stale-seconds", "3600"];

pub struct Table {
    pub client: Client,
    tokens: HashMap<String, u64>,
}

impl Table {
    pub fn on(server: &Server) -> Self {
        Self { client: server.client(), tokens: HashMap::new() }
    }

    #[track_caller]
    pub fn play(&mut self, rows: &[(&str, &str)]) -> &mut Self {
        for (request, expected) in rows {
            let fill =
                |text: String, (name, token): (&String, &u64)| text.replace(&format!("${name}"), &token.to_string());
            let sent = self.tokens.iter().fold(request.replace(" | ", "\r\n"), fill);
            self.client.send(sent + "\r\nmg end-of-row Oend\r\n");
            let lines = std::iter::repeat_with(|| self.client.line()).take(100).take_while(|line| line != "EN Oend");
            let reply = lines.collect::<Vec<_>>().join(" | ");
            let (words, patterns): (Vec<_>, Vec<_>) = (reply.split(' ').collect(), expected.split(' ').collect());
            let same = words.len() == patterns.len() && words.iter().zip(patterns).all(|(a, b)| self.matches(a, b));
            assert!(same, "{request}\n  expected: {expected}\n       got: {reply}\n      with: {:?}", self.tokens);
        }
        self
    }

    fn matches(&mut self, word: &str, pattern: &str) -> bool {
        let number = |prefix| word.strip_prefix(prefix).and_then(|digits: &str| digits.parse::<u64>().ok());
        if let Some((prefix, name)) = pattern.split_once('$') {
            let Some(token) = number(prefix).filter(|token| *token > 1) else { return false };
            let new = !self.tokens.values().any(|known| *known == token);
            self.tokens.insert(name.into(), token).map_or(new, |known| known == token)
        } else if let Some((prefix, about)) = pattern.split_once('~') {
            number(prefix).is_some_and(|number| about.parse::<u64>().unwrap().abs_diff(number) <= 50)
        } else {
            pattern.strip_suffix('*').map_or(word == pattern, |prefix| word.starts_with(prefix))
        }
    }
}

/// Plays a table on a new node.
#[track_caller]
pub fn play(rows: &[(&str, &str)]) {
    Table::on(&Server::node(PATIENT)).play(rows);
}

/// Sets `count` keys that start with `prefix`, each to `value`.
pub fn fill(client: &mut Client, prefix: &str, count: usize, value: &str) {
    let set = |number| format!("set {prefix}{number} 0 0 {} noreply\r\n{value}\r\n", value.len());
    client.send((0..count).map(set).collect::<String>());
    assert_eq!(client.ask("mn"), "MN");
}

pub fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}
