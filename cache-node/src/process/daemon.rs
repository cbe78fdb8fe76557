//! `-d`. The program starts itself again in the background, and waits to hear on a pipe how that start went. So the
//! command returns when the node serves, or fails with the node's own error.

use std::env;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

/// Tells the second process that it is the daemon.
const MARK: &str = "CISTERN_IS_DAEMON";
/// Anything else on the pipe is an error's text.
const SERVING: u8 = 0;

pub fn is_this_process() -> bool {
    env::var_os(MARK).is_some()
}

/// As in memcached, the daemon's log is kept only if it is `verbose`.
pub fn launch(verbose: bool) -> Result<()> {
    let mut daemon = Command::new(env::current_exe()?)
        .args(env::args_os().skip(1))
        .env(MARK, "1")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(if verbose { Stdio::inherit() } else { Stdio::null() })
        .spawn()
        .context("cannot start the daemon")?;
    let mut pipe = daemon.stdout.take().expect("the output is piped");
    let mut said = Vec::new();
    (&mut pipe).take(1).read_to_end(&mut said)?;
    if said == [SERVING] {
        return Ok(());
    }
    pipe.read_to_end(&mut said)?;
    bail!("the daemon did not start ({}): {}", daemon.wait()?, String::from_utf8_lossy(&said))
}

/// Leaves the terminal, runs `start`, and tells the first process what came of it.
pub fn detach<T>(start: impl FnOnce() -> Result<T>) -> Result<T> {
    let started = rustix::process::setsid().context("cannot leave the terminal").and_then(|_| start());
    let news = started.as_ref().map_or_else(|error| format!("{error:#}").into_bytes(), |_| vec![SERVING]);
    // If the first process has been killed, there is no one to tell.
    let _ = io::stdout().write_all(&news).and_then(|()| io::stdout().flush());
    started
}
