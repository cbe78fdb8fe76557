//! Talks to MySQL or MariaDB.
//!
//! The client protocol is spoken here, since no driver crate can ask MariaDB for the text of the statements behind
//! row events while also taking its GTID events as they are.

mod connection;
mod login;
mod server;
mod settings;
mod url;
mod visibility;

pub use connection::Connection;
pub use server::{Flavor, Server};
pub use url::Database;
pub use visibility::Visibility;

const ACCESS_DENIED: [u16; 3] = [1044, 1045, 1698];
const PRIVILEGE_NEEDED: u16 = 1227;
const BINLOG_UNREADABLE: u16 = 1236;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Trying again may be enough.
    #[error("cannot follow the database: {0}")]
    Unavailable(String),
    /// Someone must change something, and the message says what.
    #[error("{0}")]
    Unsuitable(String),
    #[error("the database answered: {message} (error {code})")]
    Server { code: u16, message: String },
}

impl Error {
    fn from_server(code: u16, message: String) -> Self {
        match code {
            _ if ACCESS_DENIED.contains(&code) => {
                Self::Unsuitable(format!("the database refused the login: {message}. Check the user and the password"))
            }
            PRIVILEGE_NEEDED => Self::Unsuitable(format!(
                "the database user lacks a privilege: {message}. \
                 Run GRANT REPLICATION SLAVE, REPLICATION CLIENT ON *.* TO the user"
            )),
            _ => Self::Server { code, message },
        }
    }

    pub fn garbled(what: &str) -> Self {
        Self::Unavailable(format!("it sent {what} that cannot be read"))
    }

    /// Whether the stream stopped at half an event, which a crash leaves at the end of a file.
    pub fn is_torn_file(&self) -> bool {
        matches!(self, Self::Server { code: BINLOG_UNREADABLE, message } if message.contains("truncated in the middle"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl From<cistern_client::Error> for Error {
    fn from(error: cistern_client::Error) -> Self {
        Self::Unsuitable(error.to_string())
    }
}
