//! Writes the generated files into the repository.

use std::fs;
use std::path::Path;

fn main() -> std::io::Result<()> {
    for (path, contents) in cistern_crds::generate::files() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path);
        fs::create_dir_all(path.parent().expect("a file is in a folder"))?;
        fs::write(path, contents)?;
    }
    Ok(())
}
