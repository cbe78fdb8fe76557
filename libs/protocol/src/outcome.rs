//! What came of an op.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Status {
    /// A hit, or a write that took effect.
    Done,
    #[default]
    Miss,
    NotStored,
    /// The CAS value did not match.
    Exists,
    Failed(Fault),
}

/// Why an op failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    NotANumber,
    TooLarge,
    OutOfMemory,
    /// The key's slot is out of service, and so is its gutter.
    NoNode,
    /// A slot missed the write, and the debt could not be recorded.
    DebtNotRecorded,
    /// The router reaches neither etcd nor most of its nodes.
    Isolated,
    /// The router's peers reach the node, and it does not.
    CutOff,
    /// The router's map is older than the other routers'. A node that answers so has not run the request.
    Outdated,
    /// The request's deadline has passed. A node that answers so has not run the request.
    Late,
    NoPool,
    UnknownRoute,
    NotBroadcastable,
    FlushDisabled,
    /// The node is a stock memcached, and the op needs a Cistern node.
    Unsupported,
    /// The node answered with an error that has no variant here.
    Refused,
}

impl Fault {
    /// The reply line, without its ending.
    pub fn line(self) -> &'static str {
        match self {
            Self::NotANumber => "CLIENT_ERROR cannot increment or decrement non-numeric value",
            Self::TooLarge => "SERVER_ERROR object too large for cache",
            Self::OutOfMemory => "SERVER_ERROR out of memory storing object",
            Self::NoNode => "SERVER_ERROR the key's cache node is down and no gutter can take its place",
            Self::DebtNotRecorded => "SERVER_ERROR the key's cache node is down and etcd did not record the debt",
            Self::Isolated => "SERVER_ERROR this router reaches neither etcd nor most of its cache nodes",
            Self::CutOff => "SERVER_ERROR this router cannot reach the key's cache node, though others can",
            Self::Outdated => "SERVER_ERROR this router's server map is out of date",
            Self::Late => "SERVER_ERROR the request's deadline has passed",
            Self::NoPool => "SERVER_ERROR no pool serves this key",
            Self::UnknownRoute => "SERVER_ERROR the routing prefix names no known region and cluster",
            Self::NotBroadcastable => "CLIENT_ERROR only a plain delete can be broadcast",
            Self::FlushDisabled => "CLIENT_ERROR flush_all not allowed",
            Self::Unsupported => "SERVER_ERROR the key's cache node does not support this command",
            Self::Refused => "SERVER_ERROR the key's cache node refused the command",
        }
    }

    /// Whether the key may still hold the value that the op meant to replace. A client that asked for no reply
    /// learns of such a fault by losing its connection.
    pub fn breaks_noreply(self) -> bool {
        !matches!(self, Self::NotANumber | Self::TooLarge | Self::OutOfMemory)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub status: Status,
    /// The item's CAS value, which is also the token of its lease.
    pub cas: u64,
    /// A counter's new value.
    pub number: u64,
    pub flags: u32,
    /// Seconds to live, or `None` for ever.
    pub ttl: Option<u32>,
    pub size: u32,
    /// Seconds since the item was last used.
    pub idle: u32,
    pub fetched: bool,
    /// This reader now holds the lease, or this count created the counter.
    pub won: bool,
    /// Another reader holds the lease.
    pub waiting: bool,
    pub stale: bool,
    /// The slab class, from 1.
    pub class: u8,
}

impl Outcome {
    /// Whether a read found a value, and not a lease to take or wait for.
    pub fn is_hit(&self) -> bool {
        self.status == Status::Done && !self.won && !self.waiting
    }
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, ..Self::default() }
    }
}

impl From<Fault> for Outcome {
    fn from(fault: Fault) -> Self {
        Status::Failed(fault).into()
    }
}

/// A value on its way into a reply. The store keeps large values in pieces, and this saves joining them first.
pub trait Payload {
    fn size(&self) -> usize;
    fn append_to(&self, out: &mut Vec<u8>);
}

impl Payload for [u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn append_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}
