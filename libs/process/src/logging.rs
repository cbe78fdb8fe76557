//! Logs go to standard error, one JSON object a line.

use tracing_subscriber::EnvFilter;

/// Starts logging at `info`, or at `debug` if `verbose`. `CISTERN_LOG` overrides both with a `tracing` filter.
pub fn init(verbose: bool) {
    let default = if verbose { "info,cistern=debug" } else { "info" };
    let filter = EnvFilter::try_from_env("CISTERN_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    tracing_subscriber::fmt().json().flatten_event(true).with_env_filter(filter).with_writer(std::io::stderr).init();
}
