//! Errands: invalidations that a router asks its peers to deliver, because it cannot reach the node itself.

use serde::{Deserialize, Serialize};

use crate::SlotId;

/// It stands in its owner's [`Presence`](crate::Presence) until a peer reports that it has run it. Running it twice, or
/// late, removes more than was needed and does no other harm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Errand {
    pub id: u64,
    pub slot: SlotId,
    /// The owner and sequence of a link that the node must close first, since a write may still be on its way there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fence: Option<(u64, u64)>,
    /// The delay of each `flush_all` to send before the keys.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub flushes: Vec<u32>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<Invalidation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Invalidation {
    #[serde(with = "in_base64")]
    pub key: Box<[u8]>,
    #[serde(default, skip_serializing_if = "Effect::is_delete")]
    pub effect: Effect,
    /// Seconds for which adds of the key are to fail.
    #[serde(default, skip_serializing_if = "crate::map::is_zero")]
    pub hold_off: u32,
}

/// What a missed write does to the item when it is repaid. TTLs are Unix times, or 0 for never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Effect {
    #[default]
    Delete,
    /// `md I`: it is kept as stale, with a new TTL if there is one.
    MarkStale(Option<u32>),
    Touch(u32),
}

impl Effect {
    fn is_delete(&self) -> bool {
        *self == Self::Delete
    }
}

mod in_base64 {
    use base64::{Engine, prelude::BASE64_STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(key: &[u8], out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&BASE64_STANDARD.encode(key))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(input: D) -> Result<Box<[u8]>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(input)?).map(Vec::into_boxed_slice).map_err(D::Error::custom)
    }
}
