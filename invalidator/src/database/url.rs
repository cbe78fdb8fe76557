//! Where the database is, and how to log in.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use cistern_client::wire::{read_authorities, read_secret};
use percent_encoding::percent_decode_str;
use rustls::RootCertStore;

use super::Error;
use crate::config::Config;

const DEFAULT_PORT: u16 = 3306;

/// The files are read at each connection, so rotated ones need no restart.
pub struct Database {
    pub(super) url: Url,
    user_file: Option<PathBuf>,
    password_file: Option<PathBuf>,
    tls: bool,
    ca: Option<PathBuf>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Url {
    pub host: String,
    pub port: u16,
    user: String,
    password: String,
}

/// No error repeats the URL, which may hold a password.
fn parse(text: &str) -> Result<Url> {
    let rest =
        text.strip_prefix("mysql://").or(text.strip_prefix("mariadb://")).context("it must start with mysql://")?;
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    ensure!(!rest.contains('?'), "it takes no options after ?; for TLS use --database-tls");
    // The log covers every schema, so a path means nothing.
    let authority = rest.split('/').next().unwrap_or_default();
    let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|port| *port > 0).context("its port is not valid")?),
        None => (authority, DEFAULT_PORT),
    };
    ensure!(!host.is_empty(), "it has no host");
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    Ok(Url { host: host.trim_matches(['[', ']']).to_owned(), port, user: decode(user), password: decode(password) })
}

impl Database {
    pub fn new(config: &Config) -> Result<Self> {
        let url = parse(&config.database).context("--database is not a valid URL")?;
        ensure!(
            !url.user.is_empty() || config.database_user_file.is_some(),
            "there is no database user: put one in --database, or give --database-user-file"
        );
        Ok(Self {
            url,
            user_file: config.database_user_file.clone(),
            password_file: config.database_password_file.clone(),
            tls: config.database_tls,
            ca: config.database_ca.clone(),
        })
    }

    pub(super) fn credentials(&self) -> Result<(String, String), Error> {
        let read = |file: &Option<PathBuf>, given: &String| file.as_deref().map_or(Ok(given.clone()), read_secret);
        Ok((read(&self.user_file, &self.url.user)?, read(&self.password_file, &self.url.password)?))
    }

    /// `None` without TLS.
    pub(super) fn authorities(&self) -> Result<Option<RootCertStore>, Error> {
        Ok(match &self.ca {
            Some(path) => Some(read_authorities(path)?),
            None => self.tls.then(|| RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_a_host_a_port_and_credentials() {
        for (text, host, port, user, password) in [
            ("mysql://db", "db", 3306, "", ""),
            ("mysql://ada:p%40ss:@w@db:3307/shop", "db", 3307, "ada", "p@ss:@w"),
            ("mariadb://ada@[::1]", "::1", 3306, "ada", ""),
            ("mysql://[::1]:9/", "::1", 9, "", ""),
        ] {
            assert_eq!(
                parse(text).unwrap(),
                Url { host: host.into(), port, user: user.into(), password: password.into() }
            );
        }
    }

    #[test]
    fn the_error_for_a_bad_url_does_not_show_its_password() {
        for text in ["postgres://a:secret@db", "mysql://a:secret@", "mysql://a:secret", "mysql://a:secret@db?ssl=1"] {
            assert!(!format!("{:#}", parse(text).unwrap_err()).contains("secret"), "{text}");
        }
    }
}
