//! `cistern dev` on a file that a test rewrites, and whose output it follows.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;

use cistern_harness::{Server, binary, eventually, free_address};
use tempfile::TempDir;

pub struct Rehearsal {
    dev: Server,
    folder: TempDir,
    /// How many lines of the output have been waited past.
    seen: usize,
}

impl Rehearsal {
    /// Returns once it is ready.
    pub fn start(manifests: &str, arguments: &[&str]) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        let file = folder.path().join("cache.yaml");
        fs::write(&file, manifests).unwrap();
        let own = ["dev", "--listen", &address.to_string(), "-f", file.to_str().unwrap()];
        let dev = Server::start(address, binary("cistern"), [&own, arguments].concat());
        let mut rehearsal = Self { dev, folder, seen: 0 };
        rehearsal.await_line("Press Ctrl-C to stop.");
        rehearsal
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("cache.yaml")
    }

    /// Saves as many editors do, by renaming a new file.
    pub fn rewrite(&self, manifests: &str) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, manifests).and_then(|()| fs::rename(&draft, self.file())).unwrap();
    }

    #[track_caller]
    pub fn replace(&self, old: &str, new: &str) {
        let manifests = fs::read_to_string(self.file()).unwrap();
        assert!(manifests.contains(old), "{old} is not in {manifests}");
        self.rewrite(&manifests.replace(old, new));
    }

    /// The next line that has `part` in it, on either output, after the one that was last waited for.
    #[track_caller]
    pub fn await_line(&mut self, part: &str) -> String {
        let (place, line) = eventually(&format!("dev prints {part:?}"), || {
            let log = self.dev.log();
            let mut lines = log.split_inclusive('\n').enumerate().skip(self.seen);
            let (place, line) = lines.find(|(_, line)| line.contains(part) && line.ends_with('\n'))?;
            Some((place, line.trim_end().to_owned()))
        });
        self.seen = place + 1;
        line
    }

    /// The process ids that have been printed for the pods whose names start with `pod`, the oldest first.
    pub fn process_ids(&self, pod: &str) -> Vec<i32> {
        let id = |line: &str| line.split_once(" pid ")?.1.split([' ', '.']).find_map(|word| word.parse().ok());
        self.dev.log().lines().filter(|line| line.contains(&format!(" {pod}"))).filter_map(id).collect()
    }
}

impl Deref for Rehearsal {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.dev
    }
}

impl DerefMut for Rehearsal {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.dev
    }
}
