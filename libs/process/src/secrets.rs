//! Passwords and tokens, one on each line of a file, so that an old and a new one can both be good for a while.

use std::path::Path;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use crate::reload::{File, Reloaded};

const LONGEST: usize = 1024;

/// Digests are compared, so the time taken tells nothing of a secret's length either.
pub struct Secrets(Reloaded<Vec<[u8; 32]>>);

impl Secrets {
    pub fn watch(path: &Path) -> Result<Self> {
        Reloaded::watch([path], parse).map(Self)
    }

    pub fn admit(&self, offered: &[u8]) -> bool {
        let offered = Sha256::digest(offered);
        self.0.current().iter().fold(Choice::from(0), |found, known| found | known[..].ct_eq(&offered[..])).into()
    }
}

fn parse([File { path, bytes }]: &[File; 1]) -> Result<Vec<[u8; 32]>> {
    let lines = bytes.split(|byte| *byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    let secrets: Vec<_> = lines.filter(|line| !line.trim_ascii().is_empty()).collect();
    ensure!(!secrets.is_empty(), "{} is empty", path.display());
    ensure!(secrets.iter().all(|line| line.len() <= LONGEST), "{} has a line over {LONGEST} bytes", path.display());
    Ok(secrets.into_iter().map(|secret| Sha256::digest(secret).into()).collect())
}
