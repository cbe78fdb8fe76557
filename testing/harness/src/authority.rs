//! A certificate authority, and what it issues, laid out as Kubernetes mounts a TLS Secret.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::tool;

pub struct Authority(TempDir);

/// `tls.crt`, `tls.key` and the issuer's `ca.crt`, behind a symlink.
pub struct Credentials {
    folder: TempDir,
    name: String,
}

impl Authority {
    pub fn generate() -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        openssl(folder.path(), &format!("-subj /CN=authority-{} -out ca.crt -keyout ca.key", fastrand::u32(..)));
        Self(folder)
    }

    /// For use as both server and client. `name` is such as `DNS:cistern-node` or `IP:127.0.0.1`.
    pub fn issue(&self, name: &str) -> Credentials {
        let credentials = Credentials { folder: TempDir::new().expect("a temporary folder"), name: name.to_owned() };
        self.reissue(&credentials);
        credentials
    }

    /// Replaces all three files at once.
    pub fn reissue(&self, Credentials { folder, name }: &Credentials) {
        let (version, next) = (folder.path().join(fastrand::u64(..).to_string()), folder.path().join("next"));
        fs::create_dir(&version).expect("a folder can be made");
        let issuer = format!("-CA {0}/ca.crt -CAkey {0}/ca.key", self.0.path().display());
        let extensions = format!("-addext basicConstraints=CA:FALSE -addext subjectAltName={name}");
        openssl(&version, &format!("-subj /CN=test {issuer} {extensions} -out tls.crt -keyout tls.key"));
        fs::copy(self.0.path().join("ca.crt"), version.join("ca.crt"))
            .and_then(|_| symlink(&version, &next))
            .and_then(|()| fs::rename(&next, folder.path().join("data")))
            .expect("the files can be swapped");
    }
}

impl Credentials {
    pub fn path(&self, file: &str) -> String {
        format!("{}/data/{file}", self.folder.path().display())
    }

    /// Gives the certificate, the key and the authority to the flags of these names, as far as they go.
    pub fn flags(&self, names: &[&str]) -> Vec<String> {
        let flag = |(name, file)| format!("--{name}={}", self.path(file));
        names.iter().zip(["tls.crt", "tls.key", "ca.crt"]).map(flag).collect()
    }
}

fn openssl(folder: &Path, arguments: &str) {
    let fixed = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let mut command = Command::new(tool("openssl"));
    let output = command.current_dir(folder).args(fixed.split(' ')).args(arguments.split(' ')).output();
    let output = output.expect("openssl starts");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
