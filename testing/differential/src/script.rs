//! The random choices that all dialects share.

use std::time::SystemTime;

use fastrand::Rng;

use crate::replies::Versions;
use crate::{Dialect, Options, binary, meta, text};

pub const KEYS: usize = 6;
/// A value of this length is over the default item limit.
pub const OVERSIZED: usize = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Sending {
    #[default]
    Pipelined,
    /// memcached pads a shorter counter only if no waiting reply holds the item, so counts start a batch.
    First,
    /// memcached drops the replies that wait ahead of this command's.
    Alone,
    /// The server closes the connection.
    Last,
}

/// A command's bytes for the reference and for the subject, which differ in their CAS values.
#[derive(Default)]
pub struct Command {
    sides: [Vec<u8>; 2],
    pub sending: Sending,
}

impl Command {
    pub fn line(line: impl AsRef<[u8]>) -> Self {
        Self::default().then(line).then("\r\n")
    }

    pub fn then(self, bytes: impl AsRef<[u8]>) -> Self {
        self.then_each([bytes.as_ref(); 2])
    }

    pub fn then_each(mut self, bytes: [impl AsRef<[u8]>; 2]) -> Self {
        self.sides.iter_mut().zip(bytes).for_each(|(side, bytes)| side.extend(bytes.as_ref()));
        self
    }

    pub fn sent(self, sending: Sending) -> Self {
        Self { sending, ..self }
    }

    pub fn bytes(&self, side: usize) -> Vec<u8> {
        self.sides[side].clone()
    }
}

pub struct Script {
    pub rng: Rng,
    pub options: Options,
    pub versions: Versions,
    dialect: Dialect,
    seed: u64,
    round: usize,
    /// A command that could not join the last batch.
    held: Option<Command>,
    /// A Unix time a day ahead.
    tomorrow: i64,
}

impl Script {
    pub fn new(dialect: Dialect, seed: u64, options: Options) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().expect("it is after 1970").as_secs() as i64;
        let (rng, versions) = (Rng::with_seed(seed), Versions::default());
        Self { rng, options, versions, dialect, seed, round: 0, held: None, tomorrow: now + 86_400 }
    }

    pub fn next_round(&mut self) {
        self.round += 1;
        self.held = None;
        self.versions = Versions::default();
    }

    pub fn batch(&mut self) -> Vec<Command> {
        let mut batch = vec![self.held.take().unwrap_or_else(|| self.command())];
        let length = if matches!(batch[0].sending, Sending::Alone | Sending::Last) { 1 } else { self.rng.usize(1..=8) };
        while batch.len() < length && self.held.is_none() {
            match self.command() {
                command if command.sending == Sending::Pipelined => batch.push(command),
                command => self.held = Some(command),
            }
        }
        batch
    }

    fn command(&mut self) -> Command {
        match (self.dialect, self.options.malformed && self.one_in(8)) {
            (Dialect::Text, false) => text::valid(self),
            (Dialect::Text, true) => text::malformed(self),
            (Dialect::Meta, false) => meta::valid(self),
            (Dialect::Meta, true) => meta::malformed(self),
            (Dialect::Binary, false) => binary::valid(self),
            (Dialect::Binary, true) => binary::malformed(self),
        }
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// A key's number and its name, which ends with that number. Key 0 is as long as a key can be.
    pub fn key(&mut self) -> (usize, String) {
        let number = self.rng.usize(..KEYS);
        let name = format!("{:?}:{}:{}:{number}", self.dialect, self.seed, self.round);
        (number, if number == 0 { format!("{name:_>250}") } else { name })
    }

    pub fn value(&mut self) -> Vec<u8> {
        match self.rng.u32(..20) {
            0..6 => self.rng.u32(..1200).to_string().into(),
            6..9 => {
                self.pick(&["", "0", "18446744073709551615", "18446744073709551616", "7 ", " 7", "-1", "+3"]).into()
            }
            9 => self.pick(&["a\r\nb", "END\r\n", "\0\n", "1x", "12 monkeys", "007"]).into(),
            10 => (0..self.rng.usize(3900..13_000)).map(|at| (at % 251) as u8).collect(),
            _ => (0..self.rng.usize(1..40)).map(|_| self.rng.lowercase() as u8).collect(),
        }
    }

    pub fn client_flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 77, u32::MAX])
    }

    pub fn delta(&mut self) -> u64 {
        self.pick(&[0, 1, 1, 9, 1000, u64::MAX])
    }

    /// An expiry time that no test lives to see.
    pub fn long_ttl(&mut self) -> i64 {
        self.pick(&[0, 0, 2000, 9000, 2_592_000, self.tomorrow])
    }

    pub fn ttl(&mut self) -> i64 {
        if self.one_in(10) { self.pick(&[-1, 2_592_001]) } else { self.long_ttl() }
    }

    /// A CAS value for each side: most often the key's last seen, else an older one or one that never was.
    pub fn cas(&mut self, key: usize) -> [u64; 2] {
        let (age, never) = (self.pick(&[0, 0, 0, 1, 2, usize::MAX]), self.pick(&[1, u64::MAX]));
        self.versions.of(key).iter().rev().nth(age).copied().unwrap_or([never; 2])
    }
}
