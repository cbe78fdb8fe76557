//! From a client's bytes to messages.

pub(crate) mod binary;
mod meta;
mod server;
mod text;
mod words;

use std::borrow::Cow;
use std::ops::Range;

use crate::{Get, MAX_GET_LINE, MAX_LINE, Message, Op, Request, Style, TextReply, item_fits};
pub(crate) use words::Words;

/// One connection's place in its input. It is `Copy`, so a caller can decode ahead and step back.
#[derive(Clone, Copy, Debug)]
pub struct Decoder {
    item_limit: usize,
    /// Settled by the first byte, as in memcached.
    binary: Option<bool>,
    linked: bool,
    allows_shutdown: bool,
    state: State,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// At a command, of which this many bytes are known to hold no line feed.
    Command { searched: usize },
    /// At a store that takes this many bytes, not all of which are there yet.
    Store { length: usize },
    /// At a key of a multi-get. The keys take `keys` more bytes, and the line ends `tail` bytes later.
    Keys { get: Get, keys: usize, tail: usize },
    /// In a data block that is thrown away.
    Discard(usize),
}

const AT_COMMAND: State = State::Command { searched: 0 };

/// A message and the bytes that it took, or `None` if the input ends too soon.
type Decoded<'a> = Option<(Message<'a>, usize)>;

/// A command line, and the input that it starts.
#[derive(Clone, Copy)]
struct Line<'a> {
    input: &'a [u8],
    /// The line's length without its ending.
    text: usize,
    /// Its length with the ending.
    end: usize,
}

impl Decoder {
    pub fn new(item_limit: usize) -> Self {
        Self { item_limit, binary: None, linked: false, allows_shutdown: false, state: AT_COMMAND }
    }

    pub fn allow_shutdown(&mut self, allowed: bool) {
        self.allows_shutdown = allowed;
    }

    pub fn set_item_limit(&mut self, item_limit: usize) {
        self.item_limit = item_limit;
    }

    /// Whether the last message was the end of a command.
    pub fn between_commands(&self) -> bool {
        matches!(self.state, State::Command { .. } | State::Store { .. })
    }

    /// After [`Self::next`] has given `None`: whether it is waiting for a store's data.
    pub fn is_in_store(&self) -> bool {
        matches!(self.state, State::Store { .. })
    }

    /// After [`Self::next`] has given `None`: the most bytes that the unfinished command can take, if `held` have come.
    pub fn longest_command(&self, held: usize) -> usize {
        match self.state {
            State::Store { length } => length,
            _ if held > MAX_LINE => {
                if held < 64 << 10 {
                    64 << 10
                } else {
                    MAX_GET_LINE + 2
                }
            }
            _ => MAX_LINE + 2,
        }
    }

    /// Decodes the message at the start of `input`, and says how many bytes it took. After `None`, call again with
    /// the same bytes and more.
    #[inline]
    pub fn next<'a>(&mut self, input: &'a [u8]) -> Option<(Message<'a>, usize)> {
        let first = *input.first()?;
        match self.state {
            State::Keys { get, keys, tail } => Some(self.next_key(input, 0, get, keys, tail)),
            State::Discard(length) => {
                let taken = length.min(input.len());
                self.discard(length - taken);
                Some((Message::NOTHING, taken))
            }
            State::Store { .. } => {
                self.state = AT_COMMAND;
                self.next(input)
            }
            State::Command { .. } if *self.binary.get_or_insert(first == binary::MAGIC) => binary::decode(self, input),
            State::Command { searched } => self.next_line(input, searched),
        }
    }

    #[inline]
    fn next_line<'a>(&mut self, input: &'a [u8], searched: usize) -> Decoded<'a> {
        let found = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at);
        let length = found.unwrap_or(input.len());
        if length > MAX_LINE && (length > MAX_GET_LINE || !text::is_multi_get(&input[..MAX_LINE])) {
            return Some((Message::Close(Cow::Borrowed(b"CLIENT_ERROR line too long\r\n")), input.len()));
        }
        if found.is_none() {
            self.state = State::Command { searched: length };
            return None;
        }
        self.state = AT_COMMAND;
        let text = length - usize::from(input[..length].ends_with(b"\r"));
        text::decode(self, Line { input, text, end: length + 1 })
    }

    /// Yields the key at `input[start..]`. The `keys` bytes there start and end with a key.
    #[inline]
    fn next_key<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        get: Get,
        keys: usize,
        tail: usize,
    ) -> (Message<'a>, usize) {
        let mut words = Words::new(&input[start..start + keys]);
        let key = words.next().unwrap_or_default();
        let left = words.rest().len();
        let last = left == 0;
        self.state = if last { AT_COMMAND } else { State::Keys { get, keys: left, tail } };
        let style = Style::Text { reply: TextReply::Value { last }, noreply: false };
        let request = Request { key: key.into(), op: Op::Get(get), value: &[], style };
        (Message::Request(request), start + keys - left + if last { tail } else { 0 })
    }

    fn discard(&mut self, length: usize) {
        self.state = if length == 0 { AT_COMMAND } else { State::Discard(length) };
    }

    /// The data block that ends a store, if all of it is there.
    #[inline]
    fn block<'a>(&mut self, input: &'a [u8], range: Range<usize>) -> Option<&'a [u8]> {
        if input.len() < range.end {
            self.state = State::Store { length: range.end };
        }
        input.get(range)
    }

    /// Completes a text or meta store with the data block after its line. If the block is over the item limit,
    /// `removes` says whether the old value goes.
    #[inline]
    fn with_block<'a>(
        &mut self,
        line: Line<'a>,
        mut request: Request<'a>,
        length: usize,
        removes: bool,
    ) -> Decoded<'a> {
        if !item_fits(request.key.len(), length, self.item_limit) {
            self.discard(length + 2);
            request.op = Op::Oversized { removes };
            return Some((Message::Request(request), line.end));
        }
        let end = line.end + length + 2;
        let message = match self.block(line.input, line.end..end)?.strip_suffix(b"\r\n") {
            Some(value) => Message::Request(Request { value, ..request }),
            None if matches!(request.style, Style::Text { noreply: true, .. }) => Message::NOTHING,
            None => Message::line("CLIENT_ERROR bad data chunk\r\n"),
        };
        Some((message, end))
    }
}

const ERROR: &str = "ERROR\r\n";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument\r\n";
