//! What the router asks of clients, and shows to nodes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cistern_process::reload::Reloaded;
use cistern_process::secrets::Secrets;
use cistern_process::tls;
use cistern_protocol::login;
use rustls::{ClientConfig, ServerConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::config::SecurityFiles;

/// How long a client has for its handshake, and then for its password. Until then it holds a connection for nothing.
pub const ENTRY_TIME: Duration = Duration::from_secs(5);
/// All that is read from a client that has given no password.
const ENTRY_BYTES: usize = 4 << 10;

pub struct Security {
    pub client_tls: Option<Reloaded<ServerConfig>>,
    pub passwords: Option<Secrets>,
    pub node_tls: Option<Reloaded<ClientConfig>>,
    adopt_secrets: Option<PathBuf>,
}

impl Security {
    pub fn load(files: &SecurityFiles) -> Result<Self> {
        let for_clients = files.tls_cert.as_deref().zip(files.tls_key.as_deref());
        let for_nodes = files.node_cert.as_deref().zip(files.node_key.as_deref()).zip(files.node_ca.as_deref());
        Ok(Self {
            client_tls: for_clients.map(|(cert, key)| tls::server(cert, key, None)).transpose()?,
            passwords: files.password_file.as_deref().map(Secrets::watch).transpose()?,
            node_tls: for_nodes.map(|((cert, key), ca)| tls::client(cert, key, ca)).transpose()?,
            adopt_secrets: files.adopt_secrets.clone(),
        })
    }

    /// The settings in the Secret of this name. The map names it, so it is read for each connection and not at the start.
    pub fn for_old_servers(&self, secret: &str) -> Result<Arc<ClientConfig>> {
        let folder = self.adopt_secrets.as_ref().context("it needs TLS, and this router has no --adopt-secrets")?;
        tls::client_from(&folder.join(secret))
    }
}

/// Answers a client until it gives a password. Returns what it has sent after that, or `None` if it is to go.
pub async fn await_password(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    passwords: &Secrets,
) -> io::Result<Option<Vec<u8>>> {
    let talk = async {
        let mut input = vec![0; ENTRY_BYTES];
        let (mut taken, mut filled) = (0, 0);
        loop {
            while let Some(step) = login::step(&input[taken..filled], |password| passwords.admit(password)) {
                stream.write_all(&step.reply).await?;
                stream.flush().await?;
                taken += step.length;
                if step.admitted {
                    return Ok(Some(input[taken..filled].to_vec()));
                }
            }
            if filled == ENTRY_BYTES {
                return Ok(None);
            }
            match stream.read(&mut input[filled..]).await? {
                0 => return Ok(None),
                length => filled += length,
            }
        }
    };
    timeout(ENTRY_TIME, talk).await.unwrap_or(Ok(None))
}
