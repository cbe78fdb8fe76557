//! The binary protocol's commands.

use crate::Mode;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opcode {
    Get { key: bool, touch: bool },
    Touch,
    Store(Mode),
    Delete,
    Count { decrement: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Unknown,
}

impl Opcode {
    /// The command, and whether it is the quiet form.
    pub(crate) fn from_byte(byte: u8) -> (Self, bool) {
        let command = match byte {
            0x00 | 0x09 => Self::Get { key: false, touch: false },
            0x0c | 0x0d => Self::Get { key: true, touch: false },
            0x1d | 0x1e => Self::Get { key: false, touch: true },
            0x23 | 0x24 => Self::Get { key: true, touch: true },
            0x1c => Self::Touch,
            0x01 | 0x11 => Self::Store(Mode::Set),
            0x02 | 0x12 => Self::Store(Mode::Add),
            0x03 | 0x13 => Self::Store(Mode::Replace),
            0x0e | 0x19 => Self::Store(Mode::Append),
            0x0f | 0x1a => Self::Store(Mode::Prepend),
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Count { decrement: false },
            0x06 | 0x16 => Self::Count { decrement: true },
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0a => Self::Noop,
            0x0b => Self::Version,
            0x10 => Self::Stat,
            _ => Self::Unknown,
        };
        (command, matches!(byte, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24))
    }
}
