//! What the nodes hold. They are asked on connections of their own, so that a long answer holds up no request.
//!
//! An [`inquiry`] opens such a connection, and [`lines`] reads from it. The [`survey`] adds up the [`figures`] of a
//! cluster's [`holders`] for `stats`. A [`dump`] joins their [`listing`]s into one, which the bulk copy reads singly.
//! An old server that is being adopted tells of itself in its [`stats`].

mod dump;
mod figures;
mod holders;
pub mod inquiry;
mod lines;
mod listing;
mod stats;
mod survey;

pub use dump::{Dump, Form, Order, Setback};
pub use figures::Group;
pub use lines::Lines;
pub use listing::{Entry, Listing};
pub use stats::Stats;
pub use survey::{Findings, Survey};
