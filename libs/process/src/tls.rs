//! TLS settings from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use crate::reload::{File, Reloaded};

/// The name in every node's certificate. Their addresses change too often to be named.
pub const NODE_NAME: &str = "cistern-node";

/// For a server. With `client_ca`, it takes only clients with a certificate that those authorities vouch for.
pub fn server(cert: &Path, key: &Path, client_ca: Option<&Path>) -> Result<Reloaded<ServerConfig>> {
    let Some(ca) = client_ca else {
        return Reloaded::watch([cert, key], |[cert, key]| serving(cert, key, WebPkiClientVerifier::no_client_auth()));
    };
    Reloaded::watch([cert, key, ca], |[cert, key, ca]| {
        serving(cert, key, WebPkiClientVerifier::builder_with_provider(authorities(ca)?.into(), provider()).build()?)
    })
}

/// For a client that has a certificate of its own.
pub fn client(cert: &Path, key: &Path, ca: &Path) -> Result<Reloaded<ClientConfig>> {
    Reloaded::watch([cert, key, ca], |[cert, key, ca]| trusting(ca, Some((cert, key))))
}

/// For a client of servers that are not Cistern's. `folder` has a Secret's keys as files: `ca.crt`, and perhaps `tls.crt`
/// and `tls.key`. They are read at each call.
pub fn client_from(folder: &Path) -> Result<Arc<ClientConfig>> {
    let [ca, cert, key] = ["ca.crt", "tls.crt", "tls.key"].map(|name| folder.join(name));
    client_once(&ca, cert.exists().then_some((&cert, &key)))
}

/// For a client that does not follow its files. `identity` is its certificate and key.
pub fn client_once(ca: &Path, identity: Option<(&Path, &Path)>) -> Result<Arc<ClientConfig>> {
    let identity = identity.map(|(cert, key)| anyhow::Ok((File::read(cert)?, File::read(key)?))).transpose()?;
    Ok(trusting(&File::read(ca)?, identity.as_ref().map(|(cert, key)| (cert, key)))?.into())
}

/// For finding out whether a server speaks TLS: every handshake ends at its certificate.
pub fn trusting_nobody() -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.expect("ring has the default versions");
    builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth().into()
}

fn trusting(ca: &File, identity: Option<(&File, &File)>) -> Result<ClientConfig> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(authorities(ca)?);
    let Some((cert, key)) = identity else { return Ok(config.with_no_client_auth()) };
    config.with_client_auth_cert(certificates(cert)?, private_key(key)?).with_context(|| mismatch(cert, key))
}

fn serving(cert: &File, key: &File, clients: Arc<dyn ClientCertVerifier>) -> Result<ServerConfig> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients)
        .with_single_cert(certificates(cert)?, private_key(key)?)
        .with_context(|| mismatch(cert, key))?;
    // Connections last long, and some clients take a ticket on an idle socket for a reply.
    config.send_tls13_tickets = 0;
    Ok(config)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, and the alternative is too slow to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn mismatch(cert: &File, key: &File) -> String {
    format!("cannot use the certificate in {} with the key in {}", cert.path.display(), key.path.display())
}

/// The PEM parser's errors are dropped, here and for keys, since they can quote a line of a key.
fn certificates(file: &File) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(&file.bytes).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!found.is_empty(), "{} holds no PEM certificate, or a damaged one", file.path.display());
    Ok(found)
}

fn private_key(file: &File) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(&file.bytes)
        .map_err(|_| anyhow!("{} holds no unencrypted PEM private key", file.path.display()))
}

fn authorities(file: &File) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(file)? {
        roots.add(certificate).with_context(|| format!("cannot use a certificate in {}", file.path.display()))?;
    }
    Ok(roots)
}
