//! Each namespace's credentials. They are derived from one seed, so the operator never has to read a Secret.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::config::Config;

const SHORTEST_SEED: usize = 16;

/// The keys of the Secret that each namespace gets.
pub mod key {
    pub const NODE_TOKEN: &str = "node-token";
    pub const ETCD_PASSWORD: &str = "etcd-password";
    pub const ETCD_CA: &str = "etcd-ca.crt";
    pub const ETCD_CERT: &str = "etcd-tls.crt";
    pub const ETCD_KEY: &str = "etcd-tls.key";
}

#[derive(Clone)]
pub struct Credentials {
    namespace: String,
    seed: String,
}

pub fn read(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
}

impl Credentials {
    pub fn new(config: &Config, namespace: &str) -> Result<Self> {
        let seed = read(&config.seed_file)?.trim().to_owned();
        ensure!(
            seed.len() >= SHORTEST_SEED,
            "{} must hold at least {SHORTEST_SEED} random characters",
            config.seed_file.display()
        );
        Ok(Self { namespace: namespace.to_owned(), seed })
    }

    fn derive(&self, purpose: &str) -> String {
        let digest = Sha256::digest([purpose, &self.namespace, &self.seed].join("\0"));
        digest.iter().fold(String::new(), |mut text, byte| {
            let _ = write!(text, "{byte:02x}");
            text
        })
    }

    pub fn node_token(&self) -> String {
        self.derive(key::NODE_TOKEN)
    }

    /// The user that the operator makes for the namespace's routers and invalidators.
    pub fn managed_user(&self) -> (String, String) {
        (format!("cistern-{}", self.namespace), self.derive(key::ETCD_PASSWORD))
    }

    /// The user that they log in as, if any.
    pub fn etcd_user(&self, config: &Config) -> Option<String> {
        if config.etcd_manage_users { Some(self.managed_user().0) } else { config.etcd.etcd_user.clone() }
    }

    /// The Secret's contents. The files are read afresh, so rotated certificates reach every namespace.
    pub fn secret_data(&self, config: &Config) -> Result<BTreeMap<String, String>> {
        let etcd = &config.etcd;
        let files = [
            (key::ETCD_CA, &etcd.etcd_ca),
            (key::ETCD_CERT, &etcd.etcd_cert),
            (key::ETCD_KEY, &etcd.etcd_key),
            (key::ETCD_PASSWORD, &etcd.etcd_password_file),
        ];
        let mut data = BTreeMap::from([(key::NODE_TOKEN.to_owned(), self.node_token())]);
        for (name, path) in files.into_iter().filter_map(|(name, path)| Some((name, path.as_ref()?))) {
            data.insert(name.to_owned(), read(path)?);
        }
        if config.etcd_manage_users {
            data.insert(key::ETCD_PASSWORD.to_owned(), self.managed_user().1);
        }
        Ok(data)
    }
}
