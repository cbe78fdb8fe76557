/// Why the cache could not do something.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key is not one that memcached's text protocol can carry.
    #[error("{0:?} is not a key: a key has 1 to 250 bytes, and no spaces or control characters")]
    Key(String),
    /// A setting, or a file that one names, is wrong.
    #[error("{0}")]
    Config(String),
    /// The connection could not be made, or broke.
    #[error("{0}")]
    Connection(String),
    /// No answer came in time.
    #[error("the router did not answer in time")]
    Timeout,
    /// The router answered with this error line.
    #[error("the router answered {0:?}")]
    Refused(String),
    /// A value could not be encoded, or is not of the type asked for.
    #[error("the value cannot be converted: {0}")]
    Value(String),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Connection(error.to_string())
    }
}
