//! The memcached wire protocols, with no I/O.
//!
//! A [`Decoder`] turns a client's bytes, in the text, meta or binary dialect, into [`Message`]s. A [`Request`] says
//! what to do as an [`Op`], which is the same in every dialect, and how to answer as a [`Style`]. Whoever carries out
//! the op gets an [`Outcome`], and [`encode`] writes it in that style. A router carries out an op by sending it to a
//! node over the [`link`].
#![forbid(unsafe_code)]

mod control;
mod decode;
pub mod encode;
pub mod link;
pub mod login;
mod number;
mod op;
mod opcode;
mod outcome;
mod request;
mod transparent;
mod ttl;

pub use control::{Control, DumpFormat, Hello, Stamp, cachedump_arguments, is_word};
pub use decode::Decoder;
pub use number::{parse_counter, write as write_number};
pub use op::{Count, Delete, Fields, Get, Mode, Op, Step, Store, Timing, View};
pub use outcome::{Fault, Outcome, Payload, Status};
pub use request::{Message, Request, Style, TextReply};
pub use transparent::{Filler, MOST_CAUSED_MISSES, Reader, Role, Turn, Turns};
pub use ttl::Ttl;

/// The longest key, in bytes.
pub const MAX_KEY: usize = 250;

/// The longest command line, other than a multi-get's.
pub const MAX_LINE: usize = 2048;

/// The longest multi-get line.
pub const MAX_GET_LINE: usize = 2 << 20;

/// The lease token that means that another client holds the lease.
pub const WAIT_TOKEN: u64 = 1;

/// The token that a router gives when it reaches no node for the key. Its fill is never stored.
pub const VOID_TOKEN: u64 = 2;

/// The default for `-I`.
pub const DEFAULT_ITEM_LIMIT: usize = 1 << 20;

/// The memcached release whose protocol this is. Clients choose features by it, so `version` reports it.
pub const MEMCACHED_VERSION: &str = "1.6.38";

/// Whether an item is within `limit` by memcached's count, which adds its own 59-byte header.
pub fn item_fits(key_len: usize, value_len: usize, limit: usize) -> bool {
    key_len + value_len + 59 <= limit
}
