//! Load. [`closed`] saturates a server to measure its cost, and [`LookAside`] uses one as an application would.

pub mod closed;
mod look_aside;
mod popularity;
mod rounds;
mod work;

pub use look_aside::{Item, LookAside, Tally, paced};
pub use popularity::{Sizes, Zipf};
pub use rounds::{Rounds, Sample, Samples};
pub use work::{Command, Keys, Shape, Work};
