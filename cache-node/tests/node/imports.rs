//! The node's files import one way.

use std::fs;
use std::path::Path;

/// Each part may use only those after it.
const LAYERS: [&str; 11] = [
    "server/accept",
    "server/connection",
    "server/session",
    "report",
    "node",
    "links",
    "security",
    "watch",
    "config",
    "store",
    "process",
];
/// The same for the files of a part.
const FILES: [(&str, &[&str]); 3] = [
    ("server/accept", &["acceptor", "sockets"]),
    ("server/connection", &["worker", "udp", "stream", "room", "tls"]),
    ("server/session", &["serve", "control", "stats", "state", "walk"]),
];

fn text_of(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| text_of(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
    }
}

#[test]
fn no_file_of_the_server_is_in_a_circle_of_imports() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (place, layer) in LAYERS.into_iter().enumerate() {
        let text = text_of(&source.join(layer));
        for earlier in &LAYERS[..place] {
            assert!(!text.contains(&format!("crate::{}", earlier.replace('/', "::"))), "{layer} uses {earlier}");
        }
        assert!(layer.starts_with("server") || !text.contains("crate::server"), "{layer} uses the server");
    }
    for (layer, files) in FILES {
        assert_eq!(
            fs::read_dir(source.join(layer)).unwrap().count(),
            files.len() + 1,
            "a file of {layer} is not listed"
        );
        for (place, file) in files.iter().enumerate() {
            let text = text_of(&source.join(layer).join(file));
            for used in text.lines().filter_map(|line| line.strip_prefix("use super::")) {
                assert!(files[place + 1..].iter().any(|later| used.starts_with(later)), "{layer}/{file} uses {used}");
            }
        }
    }
}
