//! Which part of a key is hashed.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Trim {
    Nothing,
    /// The client chooses a server first, and then puts this before the key. A key without it is hashed whole.
    Prefix(Vec<u8>),
    /// twemproxy's hash tag: only what lies between these two bytes, if anything does.
    Tag([u8; 2]),
}

impl Trim {
    pub fn apply<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        match self {
            Self::Nothing => key,
            Self::Prefix(prefix) => key.strip_prefix(prefix.as_slice()).unwrap_or(key),
            Self::Tag([open, close]) => between(key, *open, *close).unwrap_or(key),
        }
    }
}

/// Only the first opening byte counts, so `a{}{b}` has no tag.
fn between(key: &[u8], open: u8, close: u8) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|byte| *byte == open)? + 1..];
    let tag = &rest[..rest.iter().position(|byte| *byte == close)?];
    (!tag.is_empty()).then_some(tag)
}
