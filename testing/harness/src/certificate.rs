//! Self-signed certificates, each of which is its own authority.

use std::net::IpAddr;
use std::process::Command;

use tempfile::TempDir;

use crate::tool;

pub struct Certificate {
    /// The path of the certificate, in PEM.
    pub file: String,
    /// The path of its private key.
    pub key: String,
    _folder: TempDir,
}

impl Certificate {
    pub fn new(address: IpAddr) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let path = |name| folder.path().join(name).display().to_string();
        let certificate = Self { file: path("certificate.pem"), key: path("key.pem"), _folder: folder };
        certificate.reissue(address);
        certificate
    }

    /// Replaces both files.
    pub fn reissue(&self, address: IpAddr) {
        let mut openssl = Command::new(tool("openssl"));
        openssl.args(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test".split(' '),
        );
        openssl.args(["-addext", "basicConstraints=CA:FALSE", "-addext", &format!("subjectAltName=IP:{address}")]);
        let output = openssl.args(["-out", &self.file, "-keyout", &self.key]).output().expect("openssl starts");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
}
