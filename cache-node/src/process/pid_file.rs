//! `-P`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tracing::warn;

/// A file that holds this process's id until it is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// As in memcached, a file that cannot be written does not stop the node.
    pub fn write(path: &Path) -> Option<Self> {
        let written = replace(path).inspect_err(|error| warn!(%error, "cannot write the pid file {}", path.display()));
        written.ok().map(|()| Self(path.to_owned()))
    }
}

/// Goes by way of a new file, so that a reader never finds it empty and a link in its place is not followed.
fn replace(path: &Path) -> io::Result<()> {
    // Renaming over a device such as /dev/null would destroy it.
    if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file() && !found.is_symlink()) {
        return Err(io::Error::other("it is not a regular file"));
    }
    let draft = path.with_added_extension("tmp");
    // There is one only if an earlier process died here. If it stays, the next call says so.
    let _ = fs::remove_file(&draft);
    writeln!(File::create_new(&draft)?, "{}", std::process::id())?;
    fs::rename(draft, path)
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A successor may have written its own id already.
        let is_own = fs::read_to_string(&self.0).is_ok_and(|text| text.trim_end().parse() == Ok(std::process::id()));
        if is_own && let Err(error) = fs::remove_file(&self.0) {
            warn!(%error, "cannot remove the pid file {}", self.0.display());
        }
    }
}
