mod process;

use anyhow::{Context, Result};
use cistern_node::config::Config;
use cistern_node::server::{Server, Sockets};
use process::{PidFile, daemon};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

fn main() -> Result<()> {
    let config = Config::from_command_line();
    if config.license {
        println!("cistern-node {} is licensed under {}.", env!("CARGO_PKG_VERSION"), env!("CARGO_PKG_LICENSE"));
        return Ok(());
    }
    config.check()?;
    cistern_process::logging::init(config.verbosity() > 0);
    let is_daemon = config.daemon && daemon::is_this_process();
    if !is_daemon {
        config.remarks().iter().for_each(|remark| tracing::warn!("{remark}"));
        if config.daemon {
            return daemon::launch(config.verbosity() > 0);
        }
    }
    // Caught before the memory file opens, so that an early signal still leaves it clean. memcached outlives a SIGHUP,
    // and service files send one to reload.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGUSR1, SIGHUP])?;
    let (server, _pid_file) = if is_daemon { daemon::detach(|| start(config)) } else { start(config) }?;
    if signals.forever().find(|signal| *signal != SIGHUP) == Some(SIGTERM) {
        // The kubelet may repeat its SIGTERM.
        server.linger(|| signals.pending().any(|signal| matches!(signal, SIGINT | SIGUSR1)));
    }
    server.stop()
}

fn start(config: Config) -> Result<(Server, Option<PidFile>)> {
    if config.enable_coredumps {
        process::allow_core_files();
    }
    let sockets = Sockets::bind(&config)?;
    if let Some(name) = &config.user {
        process::become_user(name).with_context(|| format!("cannot become the user {name}"))?;
    }
    let pid_file = config.pidfile.as_deref().and_then(PidFile::write);
    Ok((Server::start(config, sockets)?, pid_file))
}
