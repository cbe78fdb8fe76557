//! memcached's flags that the node does not honour. Most tune parts that it lacks, and are logged. One that guards
//! the cache is refused, since the node would otherwise serve without the guard.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use clap::Args;

use super::values;

pub const SLABS: &str = "the node sizes and moves its slabs by itself";
pub const NO_WATCH: &str = "the node has no watch command";

const NOT_NEEDED: &str = "Taken from memcached, and not needed";
const REFUSED: &str = "Refused";

#[derive(Clone, Debug, Args)]
pub struct Foreign {
    #[arg(short = 'f', long, value_name = "FACTOR", value_parser = growth_factor, help_heading = NOT_NEEDED)]
    slab_growth_factor: Option<f64>,
    #[arg(short = 'n', long, value_name = "BYTES", value_parser = values::within(1, u32::MAX),
          help_heading = NOT_NEEDED)]
    slab_min_size: Option<u32>,
    #[arg(short = 'R', long, value_name = "COUNT", value_parser = values::within(1, u32::MAX),
          help_heading = NOT_NEEDED)]
    max_reqs_per_event: Option<u32>,
    #[arg(short = 'N', long, value_name = "COUNT", value_parser = values::within(1, u32::MAX),
          help_heading = NOT_NEEDED)]
    napi_ids: Option<u32>,
    #[arg(short = 'L', long, help_heading = NOT_NEEDED)]
    enable_largepages: bool,
    #[arg(short = 'C', long, help_heading = NOT_NEEDED)]
    disable_cas: bool,
    #[arg(short = 'W', long, help_heading = NOT_NEEDED)]
    disable_watch: bool,
    /// Use cistern-router --password-file
    #[arg(short = 'S', long, help_heading = REFUSED)]
    enable_sasl: bool,
    /// Use cistern-router --password-file
    #[arg(short = 'Y', long, alias = "a", value_name = "FILE", help_heading = REFUSED)]
    auth_file: Option<OsString>,
    /// Use --tls-cert, or cistern-router --tls-cert
    #[arg(short = 'Z', long, help_heading = REFUSED)]
    enable_ssl: bool,
    /// memcached skips the arguments that belong to no flag.
    #[arg(hide = true)]
    strays: Vec<OsString>,
}

fn growth_factor(text: &str) -> Result<f64> {
    let factor = values::fraction(text);
    ensure!(factor > 1.0, "give a number above 1");
    Ok(factor)
}

pub fn not_needed(flag: &str, reason: &str) -> String {
    format!("{flag} is not needed here: {reason}")
}

impl Foreign {
    pub fn check(&self) -> Result<()> {
        for (given, flag) in [(self.enable_sasl, "-S (--enable-sasl)"), (self.auth_file.is_some(), "-Y (--auth-file)")]
        {
            ensure!(
                !given,
                "{flag} is refused, since the node checks no passwords and would serve anyone: \
                 use cistern-router --password-file in front of it"
            );
        }
        ensure!(
            !self.enable_ssl,
            "-Z (--enable-ssl) is refused, since the node would serve in plaintext: use cistern-router --tls-cert \
             for clients, and --tls-cert, --tls-key and --tls-client-ca here for mutual TLS"
        );
        Ok(())
    }

    pub fn remarks(&self) -> Vec<String> {
        let flags = [
            (self.slab_growth_factor.is_some(), "-f", SLABS),
            (self.slab_min_size.is_some(), "-n", SLABS),
            (self.max_reqs_per_event.is_some(), "-R", "a connection's turn ends after one read"),
            (self.napi_ids.is_some(), "-N", "connections are dealt to the threads in turn"),
            (self.enable_largepages, "-L", "the node always asks for huge pages"),
            (self.disable_cas, "-C", "leases are CAS values, so every item has one"),
            (self.disable_watch, "-W", NO_WATCH),
        ];
        let flags = flags.into_iter().filter(|(given, ..)| *given).map(|(_, flag, reason)| not_needed(flag, reason));
        flags
            .chain(self.strays.iter().map(|word| format!("the argument {word:?} belongs to no flag, and is skipped")))
            .collect()
    }
}
