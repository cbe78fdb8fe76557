//! The control loop: it turns maps, debts and the peers' records into worlds, and the engines' reports into records.

mod digest;
mod peers;
mod session;
mod spare;
mod standalone;

pub use session::follow;
pub use standalone::Standalone;
