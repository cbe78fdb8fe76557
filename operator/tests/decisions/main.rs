//! The decisions, fed with observations and a clock, and no cluster.

mod changes;
mod clusters;
mod repairs;
mod scene;
mod warmups;
