//! What the node asks of those who connect.

use anyhow::{Result, ensure};
use cistern_process::reload::Reloaded;
use cistern_process::secrets::Secrets;
use cistern_process::tls;
use rustls::ServerConfig;

use crate::config::{Config, Port};

pub struct Security {
    pub tls: Option<Reloaded<ServerConfig>>,
    pub control_tokens: Option<Secrets>,
}

impl Security {
    pub fn load(config: &Config) -> Result<Self> {
        let identity = config.tls_cert.as_deref().zip(config.tls_key.as_deref());
        ensure!(
            identity.is_none() || config.udp_port() == Port::Off,
            "-U cannot be used with --tls-cert: UDP has no TLS"
        );
        if identity.is_some() && config.control_token_file.is_none() {
            tracing::warn!("without --control-token-file, anyone can empty this node, with TLS or without");
        }
        Ok(Self {
            tls: identity.map(|(cert, key)| tls::server(cert, key, config.tls_client_ca.as_deref())).transpose()?,
            control_tokens: config.control_token_file.as_deref().map(Secrets::watch).transpose()?,
        })
    }
}
