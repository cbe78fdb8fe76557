//! What a node gathers from single requests, for `report` to show.

pub mod prefixes;
pub mod sample;
