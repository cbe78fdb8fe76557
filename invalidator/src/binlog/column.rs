//! Column types: how long a value is in a row event, and how it is written in a key.

use mysql_common::binlog::decimal::{Decimal, decimal_bin_size};
use mysql_common::uuid::Uuid;

use super::{Bytes, hex};
use cistern_rules::Format;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Year,
    Decimal {
        precision: usize,
        scale: usize,
    },
    Float,
    Date,
    Enum,
    /// CHAR or BINARY, of this many bytes. The log leaves out its padding.
    Padded(usize),
    /// VARCHAR, TEXT and their binary kin.
    Text,
    /// MariaDB's compressed strings and MySQL's VECTOR. They have a character set, and no key can hold them.
    Opaque,
    Geometry,
    Json,
    Other,
}

#[derive(Clone, Copy)]
enum Size {
    Fixed(usize),
    /// The value follows a length of this many bytes.
    Prefixed(usize),
}

pub struct Column {
    pub kind: Kind,
    size: Size,
    pub name: String,
    pub unsigned: bool,
    pub binary: bool,
    /// An ENUM's values.
    pub choices: Vec<Vec<u8>>,
}

fn varying(longest: usize) -> Size {
    Size::Prefixed(if longest > 255 { 2 } else { 1 })
}

impl Column {
    /// Takes the type's parameters from `metadata`. `None` for an unknown type.
    pub fn new(code: u8, metadata: &mut Bytes<'_>) -> Option<Self> {
        use Size::{Fixed, Prefixed};
        let mut next = |length| metadata.number(length).map(|number| number as usize);
        let (kind, size) = match code {
            1 => (Kind::Integer, Fixed(1)),
            2 => (Kind::Integer, Fixed(2)),
            9 => (Kind::Integer, Fixed(3)),
            3 => (Kind::Integer, Fixed(4)),
            8 => (Kind::Integer, Fixed(8)),
            4 | 5 => (Kind::Float, Fixed(next(1)?)),
            13 => (Kind::Year, Fixed(1)),
            10 | 14 => (Kind::Date, Fixed(3)),
            // TIMESTAMP, TIME and DATETIME, in the old forms and then with fractions of a second.
            7 => (Kind::Other, Fixed(4)),
            11 => (Kind::Other, Fixed(3)),
            12 => (Kind::Other, Fixed(8)),
            17 => (Kind::Other, Fixed(4 + next(1)?.div_ceil(2))),
            19 => (Kind::Other, Fixed(3 + next(1)?.div_ceil(2))),
            18 => (Kind::Other, Fixed(5 + next(1)?.div_ceil(2))),
            // BIT: the odd bits, and then the whole bytes.
            16 => (Kind::Other, Fixed(next(1)?.div_ceil(8) + next(1)?)),
            15 | 253 => (Kind::Text, varying(next(2)?)),
            252 => (Kind::Text, Prefixed(next(1)?)),
            141 => (Kind::Opaque, varying(next(2)?)),
            140 => (Kind::Opaque, Prefixed(next(1)?)),
            245 => (Kind::Json, Prefixed(next(1)?)),
            242 => (Kind::Opaque, Prefixed(next(1)?)),
            255 => (Kind::Geometry, Prefixed(next(1)?)),
            // The hidden column behind MySQL's multi-valued index, with the parameters of its elements' type.
            20 => {
                let parameters = match next(1)? {
                    15 => 3,
                    246 => 2,
                    17..=19 => 1,
                    _ => 0,
                };
                next(parameters).map(|_| (Kind::Other, Prefixed(4)))?
            }
            246 => {
                let (precision, scale) = (next(1)?, next(1)?);
                (scale <= precision)
                    .then(|| (Kind::Decimal { precision, scale }, Fixed(decimal_bin_size(precision, scale))))?
            }
            // The real type, with two bits of a long CHAR's length folded in, and then the rest of the length.
            254 => match (next(1)?, next(1)?) {
                (247, length) => (Kind::Enum, Fixed(length)),
                (248, length) => (Kind::Other, Fixed(length)),
                (real, low) => {
                    let length = low | (!real & 0x30) << 4;
                    (Kind::Padded(length), varying(length))
                }
            },
            _ => return None,
        };
        Some(Self { kind, size, name: String::new(), unsigned: false, binary: false, choices: Vec::new() })
    }

    pub fn take_value<'a>(&self, row: &mut Bytes<'a>) -> Option<&'a [u8]> {
        match self.size {
            Size::Fixed(length) => row.take(length),
            Size::Prefixed(width) => row.prefixed(width),
        }
    }

    /// Why this column cannot be written in a key that way, if so.
    pub fn objection(&self, format: Format) -> Option<&'static str> {
        match (self.kind, format) {
            (Kind::Padded(_), Format::Plain) if self.binary => Some("is BINARY or UUID, so it needs :hex or :uuid"),
            (Kind::Padded(16), Format::Uuid) if self.binary => None,
            (_, Format::Uuid) => Some("is neither UUID nor BINARY(16)"),
            (Kind::Padded(_) | Kind::Text, _) => None,
            (_, Format::Hex) => Some("is not a string, so it takes no :hex"),
            (Kind::Integer | Kind::Year | Kind::Decimal { .. } | Kind::Date | Kind::Enum, _) => None,
            _ => Some("has a type that a key cannot hold"),
        }
    }

    /// Appends the value as `SELECT` shows it.
    pub fn write(&self, value: &[u8], format: Format, key: &mut Vec<u8>) -> Option<()> {
        let number = || Bytes(value).number(value.len());
        let text = match self.kind {
            Kind::Integer if self.unsigned => number()?.to_string(),
            Kind::Integer => {
                let spare = 64 - 8 * value.len();
                ((number()? << spare) as i64 >> spare).to_string()
            }
            Kind::Year => format!("{:04}", number().map(|year| if year == 0 { 0 } else { 1900 + year })?),
            Kind::Date => number().map(|date| format!("{:04}-{:02}-{:02}", date >> 9, date >> 5 & 15, date & 31))?,
            Kind::Decimal { precision, scale } => {
                // The crate writes every stored digit, leading zeros included.
                let digits = Decimal::read_bin(value, precision, scale, true).ok()?.to_string();
                let (sign, digits) = digits.split_at(usize::from(digits.starts_with('-')));
                let digits = digits.trim_start_matches('0');
                format!("{sign}{}{digits}", if digits.is_empty() || digits.starts_with('.') { "0" } else { "" })
            }
            Kind::Enum => {
                // Zero is the empty string that stands for an invalid choice.
                if let Some(index) = (number()? as usize).checked_sub(1) {
                    key.extend_from_slice(self.choices.get(index)?);
                }
                return Some(());
            }
            _ if format == Format::Plain => {
                key.extend_from_slice(value);
                return Some(());
            }
            kind => {
                let mut whole = value.to_vec();
                if let (Kind::Padded(length), true) = (kind, self.binary) {
                    whole.resize(length, 0);
                }
                if format == Format::Uuid { Uuid::from_slice(&whole).ok()?.to_string() } else { hex(&whole) }
            }
        };
        key.extend_from_slice(text.as_bytes());
        Some(())
    }
}
