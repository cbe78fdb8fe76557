//! The commands that need no cluster. The kind suite tests the others.

mod check;
mod dev;

use std::path::{Path, PathBuf};

fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)
}
