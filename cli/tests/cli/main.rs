//! The commands that need no cluster. The kind suite tests the others.

mod adopt;
mod adopt_servers;
mod adoption;
mod adoption_fallbacks;
mod check;
mod dev;
mod dev_changes;
mod fleet;
mod rehearsal;

use std::path::{Path, PathBuf};

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}
