//! The decisions, fed with observations and a clock, and no cluster.

mod adoptions;
mod changes;
mod clusters;
mod databases;
mod handovers;
mod hit_rates;
mod repairs;
mod routers;
mod scene;
mod upgrades;
mod warmups;
