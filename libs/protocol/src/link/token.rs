//! A stock memcached's lease token is a CAS value, and its first ones are the tokens that `lease-get` reserves. Those
//! are handed out with the top bit set, which no count of memcached's reaches.

use crate::{VOID_TOKEN, WAIT_TOKEN};

const ESCAPE: u64 = 1 << 63;

fn is_reserved(token: u64) -> bool {
    matches!(token, WAIT_TOKEN | VOID_TOKEN)
}

pub(super) fn from_cas(cas: u64) -> u64 {
    if is_reserved(cas) { cas | ESCAPE } else { cas }
}

pub(super) fn to_cas(token: u64) -> u64 {
    if is_reserved(token ^ ESCAPE) { token ^ ESCAPE } else { token }
}
