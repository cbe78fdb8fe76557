//! What a request does to one key, whichever dialect asked for it.

use crate::{Filler, Reader, Ttl};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Get(Get),
    Store(Store),
    Delete(Delete),
    Count(Count),
    /// `me`: describe the item.
    Inspect,
    /// A store whose value is over the item limit. It fails, but a `set` still removes the value that it replaces.
    Oversized {
        removes: bool,
    },
}

impl Op {
    /// Whether a node that missed this op would hold something that it should not.
    pub fn is_write(&self) -> bool {
        match self {
            Self::Get(get) => get.timing.touch.is_some(),
            Self::Inspect => false,
            Self::Oversized { removes } => *removes,
            Self::Store(_) | Self::Delete(_) | Self::Count(_) => true,
        }
    }
}

/// What a reader sees of a key that holds no live value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum View {
    /// `get`: a miss.
    #[default]
    Plain,
    /// `mg`: the placeholders and stale values that meta commands made, with their flags.
    Meta,
    /// `lease-get`: a lease or an order to wait, and any stale value.
    Lease,
}

/// The parts of an [`Outcome`](crate::Outcome) that the client will be shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields(u8);

impl Fields {
    pub const NONE: Self = Self(0);
    pub const VALUE: Self = Self(1);
    pub const FLAGS: Self = Self(2);
    pub const CAS: Self = Self(4);
    pub const SIZE: Self = Self(8);
    pub const FETCHED: Self = Self(16);
    pub const IDLE: Self = Self(32);
    /// A value and its client flags.
    pub const ITEM: Self = Self::VALUE.with(Self::FLAGS);

    /// The meta flag that asks for each field.
    pub(crate) const LETTERS: [(u8, Self); 6] = [
        (b'v', Self::VALUE),
        (b'f', Self::FLAGS),
        (b'c', Self::CAS),
        (b's', Self::SIZE),
        (b'h', Self::FETCHED),
        (b'l', Self::IDLE),
    ];

    pub const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn has(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// One meta flag that reads or changes a TTL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// `t`
    Report,
    /// `T`
    Touch(Ttl),
    /// `N`: create a missing item with this TTL.
    Vivify(Ttl),
    /// `R`: win the lease if the item expires before this.
    Refresh(Ttl),
}

/// The TTL steps of a request. They take effect in the order that the client wrote them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timing {
    pub touch: Option<Ttl>,
    pub vivify: Option<Ttl>,
    pub refresh: Option<Ttl>,
    order: [u8; 4],
}

impl Timing {
    /// Adds a step at the end, or changes the TTL of one that is there.
    pub fn then(mut self, step: Step) -> Self {
        let letter = match step {
            Step::Report => b't',
            Step::Touch(ttl) => {
                self.touch = Some(ttl);
                b'T'
            }
            Step::Vivify(ttl) => {
                self.vivify = Some(ttl);
                b'N'
            }
            Step::Refresh(ttl) => {
                self.refresh = Some(ttl);
                b'R'
            }
        };
        if let Some(place) = self.order.iter_mut().find(|place| **place == 0 || **place == letter) {
            *place = letter;
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.order[0] == 0
    }

    pub fn steps(&self) -> impl Iterator<Item = Step> {
        self.order.iter().take_while(|letter| **letter != 0).filter_map(|letter| match letter {
            b'T' => self.touch.map(Step::Touch),
            b'N' => self.vivify.map(Step::Vivify),
            b'R' => self.refresh.map(Step::Refresh),
            _ => Some(Step::Report),
        })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Get {
    pub view: View,
    pub fields: Fields,
    /// Leave the item's recency alone.
    pub peek: bool,
    pub timing: Timing,
    /// The CAS value for a placeholder that this creates, or 0 for the next one.
    pub new_cas: u64,
    pub transparent: Option<Reader>,
    /// Reads nothing, and asks what has followed a miss. The answer is a miss with a new token, and with `won` if nothing
    /// has, `waiting` if a delete or a write has, and neither if the node cannot tell.
    pub inquiry: Option<Filler>,
}

impl Get {
    /// A plain read that leaves the item's recency alone.
    pub const fn peek(fields: Fields) -> Self {
        let timing = Timing { touch: None, vivify: None, refresh: None, order: [0; 4] };
        Self { view: View::Plain, fields, peek: true, timing, new_cas: 0, transparent: None, inquiry: None }
    }

    /// Whether a miss takes a lease.
    pub fn leases(&self) -> bool {
        self.view == View::Lease || self.timing.vivify.is_some()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    /// `lease-set`: store only while the lease in `compare` stands.
    Fill,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Store {
    pub mode: Mode,
    pub fields: Fields,
    pub flags: u32,
    pub ttl: Ttl,
    pub compare: Option<u64>,
    /// If `compare` is older than the item's CAS value, store the value as stale.
    pub invalidate: bool,
    /// An append or prepend creates a missing item, with `ttl`.
    pub vivify: bool,
    pub new_cas: u64,
    pub transparent: Option<Filler>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delete {
    pub compare: Option<u64>,
    /// Seconds for which adds of this key fail.
    pub hold_off: u32,
    /// Keep the item, marked as stale.
    pub invalidate: bool,
    /// The stale item's new TTL.
    pub ttl: Option<Ttl>,
    /// Keep the item, with an empty value.
    pub empty: bool,
    pub new_cas: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub decrement: bool,
    pub fields: Fields,
    pub delta: u64,
    /// The value of a counter that `timing.vivify` creates.
    pub initial: u64,
    pub timing: Timing,
    pub compare: Option<u64>,
    pub new_cas: u64,
}
