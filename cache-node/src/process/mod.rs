//! What the flags ask of the process itself: its user, its limits, its pid file, and running in the background.

pub mod daemon;
mod pid_file;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::unistd::{self, Uid, User};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tracing::warn;

pub use pid_file::PidFile;

/// Does nothing unless the process is root's.
pub fn become_user(name: &str) -> Result<()> {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let user = User::from_name(name)?.context("there is no such user")?;
    if !user.uid.is_root() {
        match unistd::setgroups(&[]) {
            // A user namespace may forbid the call.
            Err(Errno::EPERM) => warn!("cannot leave the supplementary groups"),
            other => other?,
        }
        unistd::setgid(user.gid)?;
        unistd::setuid(user.uid)?;
    }
    Ok(())
}

pub fn allow_core_files() {
    let hard = getrlimit(Resource::Core).maximum;
    let raise = |limit| setrlimit(Resource::Core, Rlimit { current: limit, maximum: limit });
    if raise(None).is_err() && (hard == Some(0) || raise(hard).is_err()) {
        warn!("-r has no effect: the hard limit allows no core files");
    }
}
