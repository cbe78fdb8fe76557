//! What the decoder yields.

use std::borrow::Cow;

use crate::opcode::Opcode;
use crate::{Control, Op};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// An op on one key. A multi-get yields one for each key.
    Request(Request<'a>),
    /// A command to the server as a whole.
    Control(Control<'a>, Style<'a>),
    /// Input that needs only this reply, which may be empty.
    Reply(Cow<'static, [u8]>),
    /// Send these last bytes, then close the connection.
    Close(Cow<'static, [u8]>),
}

impl Message<'_> {
    pub(crate) const NOTHING: Self = Self::line("");

    pub(crate) const fn line(line: &'static str) -> Self {
        Self::Reply(Cow::Borrowed(line.as_bytes()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// One to 250 bytes. Owned only if it came in base64.
    pub key: Cow<'a, [u8]>,
    pub op: Op,
    /// The data block of a store.
    pub value: &'a [u8],
    pub style: Style<'a>,
}

/// How the client wants its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style<'a> {
    Text {
        reply: TextReply,
        noreply: bool,
    },
    Meta {
        /// The flags as written, which order the reply's flags.
        flags: &'a [u8],
        quiet: bool,
        base64: bool,
        /// The client is a router, which has said hello.
        linked: bool,
    },
    Binary {
        opcode: u8,
        opaque: u32,
    },
}

impl Style<'_> {
    pub(crate) const fn text(noreply: bool) -> Self {
        Self::Text { reply: TextReply::Word, noreply }
    }

    /// Whether the client expects no answer to a write that succeeds.
    pub fn is_quiet(&self) -> bool {
        match *self {
            Self::Text { noreply: quiet, .. } | Self::Meta { quiet, .. } => quiet,
            Self::Binary { opcode, .. } => Opcode::from_byte(opcode).1,
        }
    }

    /// Whether more keys of the same multi-get follow.
    pub fn continues(&self) -> bool {
        matches!(self, Self::Text { reply: TextReply::Value { last: false }, .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextReply {
    /// One word, such as `STORED`, or a counter.
    Word,
    /// A `VALUE` or `LVALUE` block, and `END` after the last key.
    Value { last: bool },
}
