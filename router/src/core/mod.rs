//! The protocol: debts, errands, outages, the copy chain, fencing and deadlines. It knows no socket, thread or wall
//! clock, only a [`Host`](crate::host::Host). `docs/consistency.md` follows a delete through it.
//!
//! Each module imports only those below it.
//!
//! | Module | Holds |
//! | --- | --- |
//! | `duties` | What the first engine does unasked: peers' errands, patrols, the guard, bulk copies, and the lookout on old servers |
//! | `contents` | What the nodes hold: their statistics summed, and their keys listed |
//! | `ops` | Clients' requests: reads, writes, copies, the gutter and deadlines |
//! | `recovery` | A slot in trouble: what it is owed, who delivers that, and when it serves again |
//! | `engine` | One thread's share of the protocol, kept in step with the world |
//! | `misses` | What each connection has missed, under transparent leases |
//! | `route` | From a key to its slots |
//! | `control` | Turns etcd's records into worlds, and the engines' reports into records |
//! | `state` | What the engines and the control loop share |
//!
//! Every time that it depends on is in [`cistern_servermap::timing`].

pub(crate) mod contents;
mod control;
mod duties;
mod engine;
mod misses;
pub(crate) mod ops;
mod recovery;
pub(crate) mod route;
mod state;

pub use control::{Standalone, follow};
pub use duties::run;
pub use engine::Engine;
pub use state::{Board, Settings, Stage};
