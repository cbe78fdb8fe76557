//! Side keys, under which a stock memcached holds the records of transparent leases. The link removes a key's record
//! ahead of each write, so that a replayed debt does it just as a client's request does.

use std::cell::Cell;

use cistern_protocol::{Delete, Mode, Op, Store};
use cistern_servermap::hash::literal_hash;

use crate::host::Moment;

const PREFIX: &str = "cistern:miss:";
const SHARED_KEYS: u64 = 4096;

/// The settings of a stock memcached that its records depend on.
#[derive(Clone, Copy, Default)]
pub struct Traits {
    /// Its `-m`.
    pub bytes: u64,
    /// It runs with `-C`. No fill can then be checked and stored in one step, so its keys go without leases.
    pub lacks_cas: bool,
}

/// What bounds the records that one link makes.
#[derive(Default)]
pub struct Allowance {
    pub node: Cell<Traits>,
    /// Each record takes a slice of time, and the slices taken so far end then.
    pub booked_until: Cell<Moment>,
}

pub fn side_key(key: &[u8]) -> Vec<u8> {
    format!("{PREFIX}{:016x}", literal_hash(key)).into_bytes()
}

/// For the record that a key shares with others, when it cannot have its own.
pub fn shared_key(key: &[u8]) -> Vec<u8> {
    format!("{PREFIX}shared:{}", literal_hash(key) % SHARED_KEYS).into_bytes()
}

/// For the count of the misses that dropped sets have caused, which must outlast plain writes.
pub fn count_key(key: &[u8]) -> Vec<u8> {
    [&side_key(key)[..], b":caused"].concat()
}

pub fn is_side_key(key: &[u8]) -> bool {
    key.starts_with(PREFIX.as_bytes())
}

/// The side keys that go before the op, whatever comes of it.
pub(super) fn voided_by(key: &[u8], op: &Op, last_set_wins: bool) -> Vec<Vec<u8>> {
    match op {
        _ if is_side_key(key) => vec![],
        Op::Delete(Delete { compare: None, .. }) | Op::Oversized { removes: true } => {
            vec![side_key(key), shared_key(key), count_key(key)]
        }
        Op::Store(Store { mode: Mode::Add, .. }) => vec![],
        Op::Store(Store { compare: None, .. }) | Op::Count(_) if !last_set_wins => vec![side_key(key), shared_key(key)],
        _ => vec![],
    }
}
