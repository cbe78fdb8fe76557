//! Which keys are safe on the wire, and which in SQL.

use cistern_protocol::MAX_KEY;

use crate::Error;

pub fn check(key: &str) -> Result<(), Error> {
    let fits = (1..=MAX_KEY).contains(&key.len()) && key.bytes().all(|byte| byte > b' ' && byte != 0x7f);
    if fits { Ok(()) } else { Err(Error::Key(key.to_owned())) }
}

/// Whether a key can stand in an SQL comment as it is. This leaves out whatever could end the comment, and whatever a
/// driver could take for a quote or a `?` or `%s` placeholder.
pub fn is_inert(key: &str) -> bool {
    key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b":_-./|#=,+".contains(&byte))
}
