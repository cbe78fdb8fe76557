//! From the binlog to keys. A [`Stream`] gives events, and a [`Decoder`] gathers their keys in a [`Batch`].

mod bytes;
mod column;
mod decoder;
mod event;
mod position;
mod rows;
mod statement;
mod stream;
mod table;
#[cfg(test)]
mod tests;

pub use bytes::{Bytes, hex};
pub use decoder::{Batch, Decoder, Invalidation};
pub use event::xid;
pub use position::Position;
pub use statement::Quoting;
pub use stream::{Stream, WHAT_TO_DO_ABOUT_A_GAP};
