use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::Error;

/// How to prove oneself to a router, and how to know it. The files are read at each connection, so rotated ones need
/// no restart.
#[derive(Clone, Debug, Default)]
pub struct Security {
    /// A file whose first line is the password of the user `cistern`.
    pub password_file: Option<PathBuf>,
    /// The certificates that vouch for the routers, in PEM. Setting this turns on TLS.
    pub ca: Option<PathBuf>,
}

impl Security {
    /// Fails if a file cannot be used.
    pub fn check(&self) -> Result<(), Error> {
        self.password_file.as_deref().map(read_secret).transpose()?;
        self.ca.as_deref().map(read_authorities).transpose().map(drop)
    }
}

/// A TCP stream, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Config(format!("cannot read {}: {cause}", path.display()))
}

/// A file's text without its last line ending.
pub fn read_secret(path: &Path) -> Result<String, Error> {
    let text = std::fs::read_to_string(path).map_err(|error| unreadable(path, error))?;
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}

/// The certificates in a PEM file.
pub fn read_authorities(path: &Path) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_file_iter(path).map_err(|error| unreadable(path, error))? {
        roots.add(certificate.map_err(|error| unreadable(path, error))?).map_err(|error| unreadable(path, error))?;
    }
    if roots.is_empty() { Err(unreadable(path, "it holds no PEM certificate")) } else { Ok(roots) }
}

/// Starts TLS, with a peer that `roots` vouch for as `host`.
pub async fn secure(socket: TcpStream, host: &str, roots: RootCertStore) -> io::Result<Box<dyn Stream>> {
    // The provider is named, so that the application's own choice of one does not matter.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, and the alternative is too slow to build")]
    let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(Arc::new(config)).connect(name, socket).await?))
}
