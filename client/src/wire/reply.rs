use cistern_protocol::MAX_LINE;

use crate::Error;

/// No node stores more than this.
const MAX_VALUE: usize = 1 << 30;
const MAX_ROUTE_LINES: usize = 64;

/// A stored value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// The client flags.
    pub flags: u32,
    /// The bytes.
    pub data: Vec<u8>,
}

/// The answer to one command for one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A `get` or `lease-get` found the key.
    Hit(Item),
    /// A `get` did not.
    Miss,
    /// A `lease-get` did not. This is its token, and the stale value or an empty one.
    Lease(u64, Item),
    /// The lines that answer `cistern route`.
    Route(Vec<String>),
    /// Any answer of one line, errors included.
    Line(String),
}

impl Reply {
    /// The first word of an answer of one line, if it is one of `codes`.
    pub fn code(&self, codes: &[&'static str]) -> Result<&'static str, Error> {
        let Self::Line(line) = self else { return Err(self.unexpected()) };
        let code = line.split(' ').next();
        codes.iter().copied().find(|known| Some(*known) == code).ok_or_else(|| self.unexpected())
    }

    pub(crate) fn unexpected(&self) -> Error {
        match self {
            Self::Line(line) => Error::Refused(line.clone()),
            _ => garbled(),
        }
    }
}

fn garbled() -> Error {
    Error::Connection("the answer is not in the memcached protocol".to_owned())
}

/// Takes a line from the front of `input`, if all of it is there.
fn line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a str>, Error> {
    let Some(end) = input.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
        return if input.len() < MAX_LINE { Ok(None) } else { Err(garbled()) };
    };
    let text = str::from_utf8(input[..end].trim_ascii_end()).map_err(|_| garbled())?;
    *input = &input[end + 1..];
    Ok(Some(text))
}

/// The reply at the start of `input` and its length, if all of it is there.
pub fn parse(input: &[u8]) -> Result<Option<(Reply, usize)>, Error> {
    let mut rest = input;
    let Some(head) = line(&mut rest)? else { return Ok(None) };
    let reply = match head.split_once(' ').unwrap_or((head, "")) {
        ("END", _) => Reply::Miss,
        (kind @ ("VALUE" | "LVALUE"), fields) => {
            let mut numbers = fields.split(' ').skip(1).map(|word| word.parse::<u64>().ok());
            let mut number = || numbers.next().flatten().ok_or_else(garbled);
            let token = (kind == "LVALUE").then(&mut number).transpose()?;
            let (flags, size) = (number()? as u32, number()? as usize);
            if size > MAX_VALUE {
                return Err(garbled());
            }
            let Some((block, after)) = rest.split_at_checked(size + b"\r\nEND\r\n".len()) else { return Ok(None) };
            let item = Item { flags, data: block.strip_suffix(b"\r\nEND\r\n").ok_or_else(garbled)?.to_vec() };
            rest = after;
            match token {
                Some(token) => Reply::Lease(token, item),
                None => Reply::Hit(item),
            }
        }
        ("ROUTE", _) => {
            let mut lines = vec![head.to_owned()];
            loop {
                match line(&mut rest)? {
                    None => return Ok(None),
                    Some("END") => break Reply::Route(lines),
                    Some(_) if lines.len() == MAX_ROUTE_LINES => return Err(garbled()),
                    Some(next) => lines.push(next.to_owned()),
                }
            }
        }
        _ => Reply::Line(head.to_owned()),
    };
    Ok(Some((reply, input.len() - rest.len())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_only_once_all_of_it_is_there() {
        let item = |flags, data: &str| Item { flags, data: data.into() };
        for (text, reply) in [
            ("END\r\n", Reply::Miss),
            ("VALUE k 8 5\r\nEND\r\n\r\nEND\r\n", Reply::Hit(item(8, "END\r\n"))),
            ("LVALUE k 77 0 0\r\n\r\nEND\r\n", Reply::Lease(77, item(0, ""))),
            ("ROUTE a\r\nROUTE b\r\nEND\r\n", Reply::Route(vec!["ROUTE a".into(), "ROUTE b".into()])),
            ("SERVER_ERROR no\r\n", Reply::Line("SERVER_ERROR no".into())),
        ] {
            (0..text.len()).for_each(|cut| assert_eq!(parse(&text.as_bytes()[..cut]), Ok(None), "{text:?} at {cut}"));
            assert_eq!(parse(format!("{text}HD\r\n").as_bytes()), Ok(Some((reply, text.len()))));
        }
    }

    #[test]
    fn what_is_not_a_reply_is_an_error() {
        let endless = "x".repeat(MAX_LINE);
        for text in ["VALUE k\r\n", "VALUE k 0 1\r\nab\r\nEND\r\n", "VALUE k 0 18446744073709551615\r\n", &endless] {
            assert_eq!(parse(text.as_bytes()), Err(garbled()), "{text:?}");
        }
    }
}
