//! An async look-aside client for Cistern.
//!
//! [`Client::get_or_fill`] reads a key, and on a miss runs your loader under a lease. [`Client::write`] wraps a
//! database write in its invalidations. Calls that are awaited together share one round trip, so a page's fetches
//! take as many round trips as their longest chain of dependencies.
//!
//! ```no_run
//! use cistern_client::{Client, Config, Fill, Source};
//!
//! # async fn name_from(_: Source, _: u64) -> std::io::Result<String> { Ok(String::new()) }
//! # async fn execute(_: String) -> std::io::Result<()> { Ok(()) }
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let cache = Client::new(Config::new("web-a.shop:11211"))?;
//! let name: String = cache.get_or_fill("user:1", Fill::for_seconds(600), |source| name_from(source, 1)).await?;
//! cache.write(&["user:1"], |comment| execute(format!("UPDATE users SET name = 'Ada' WHERE id = 1 {comment}"))).await?;
//! # Ok(()) }
//! ```
//!
//! A call joins the open *round*. The round's requests are sent under the sliding window, over [`wire`] to a router,
//! or for gets optionally over UDP to the nodes.
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod claim;
mod client;
mod config;
mod error;
mod fill;
mod key;
mod marker;
mod round;
#[cfg(feature = "udp")]
mod udp;
mod value;
mod window;
pub mod wire;
mod write;

pub use client::{Client, Stats};
pub use config::{Config, Role};
pub use error::Error;
pub use fill::{Fill, Source};
#[cfg(feature = "udp")]
pub use udp::{EtcdOptions, Udp};
pub use write::{WriteError, Written};
