//! Values that follow the files they are made from.
//!
//! The files' contents are compared, on a thread of their own. That sees a swapped symlink as well as a rewrite, and
//! keeps a slow disk away from the threads that serve.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tracing::{info, warn};

const INTERVAL: Duration = Duration::from_millis(500);

#[derive(PartialEq)]
pub(crate) struct File {
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path: path.to_owned(), bytes })
    }
}

/// The last good value that some files gave.
pub struct Reloaded<T>(Arc<Mutex<Arc<T>>>);

impl<T: Send + Sync + 'static> Reloaded<T> {
    /// Fails if the files are of no use now. The errors of `parse` are logged, so they must not quote a file.
    pub(crate) fn watch<const N: usize>(paths: [&Path; N], parse: fn(&[File; N]) -> Result<T>) -> Result<Self> {
        let paths = paths.map(Path::to_owned);
        let mut good = read(&paths)?;
        let value = Arc::new(Mutex::new(Arc::new(parse(&good)?)));
        let watched = Arc::downgrade(&value);
        let mut complaint = None;
        thread::Builder::new().name("reload".into()).spawn(move || {
            while let Some(value) = watched.upgrade() {
                let reloaded = read(&paths).and_then(|files| {
                    if files != good {
                        *value.lock() = Arc::new(parse(&files)?);
                        good = files;
                        info!(files = ?paths, "reloaded");
                    }
                    Ok(())
                });
                let error = reloaded.err().map(|error| format!("{error:#}"));
                if error.is_some() && error != complaint {
                    warn!(error, "cannot reload; keeping the last good contents");
                }
                complaint = error;
                thread::sleep(INTERVAL);
            }
        })?;
        Ok(Self(value))
    }

    pub fn current(&self) -> Arc<T> {
        self.0.lock().clone()
    }
}

fn read<const N: usize>(paths: &[PathBuf; N]) -> Result<[File; N]> {
    let mut files = paths.clone().map(|path| File { path, bytes: Vec::new() });
    for file in &mut files {
        *file = File::read(&file.path)?;
    }
    Ok(files)
}
